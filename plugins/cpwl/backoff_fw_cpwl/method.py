"""The method that chooses the four parts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from attrs import evolve

from backoff_fw.api import BackoffMethod, Note, Summary


class Cpwl(BackoffMethod):
    """Back-off on a canonical piecewise-linear fit (Figueroa and Desages, 2003)."""

    name = "cpwl"
    needs = BackoffMethod.needs | {"continuous_model"}
    features_used = BackoffMethod.features_used
    parts: ClassVar = {
        "approximator": "cpwl",
        "simulator": "sectors",
        "searcher": "sign_rule",
        "optimizer": "sector_walk",
        "analyzer": "eigenvalues",
    }

    @classmethod
    def summarize(cls, result: Mapping[str, Any]) -> Summary:
        summary, fit = super().summarize(result), result.get("approximation") or {}
        if "terms" not in fit:
            return summary
        text = "The model is linear, so it needed no fit."
        if fit["terms"]:
            terms = _counted(fit["terms"], "term")
            text = f"{terms}, with an error of {fit['error']:.1e} on unseen points."
        if "lps" in fit:
            lps, sectors = _counted(fit["lps"], "LP"), _counted(fit["sectors"], "sector")
            text += f" The walk took {lps} and visited {sectors}."
        if "gap" in fit and fit["terms"]:
            text += f" Its margins are off by at most {fit['gap']:.1e} of the limit."
        return evolve(summary, blocks=[*summary.blocks, Note("Fit", text)])


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
