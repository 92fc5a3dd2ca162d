"""The method that chooses the four parts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from attrs import evolve

from backoff_fw.api import BackoffMethod, Note, Summary
from backoff_fw_cpwl.approximator import CpwlApproximator


class Cpwl(BackoffMethod):
    """Back-off on a canonical piecewise-linear fit (Figueroa and Desages, 2003)."""

    name = "cpwl"
    needs = BackoffMethod.needs | {"continuous_model"}
    parts: ClassVar = {
        "approximator": "cpwl",
        "simulator": "sectors",
        "searcher": "sign_rule",
        "optimizer": "sector_walk",
        "analyzer": "eigenvalues",
    }

    def check(self) -> None:
        super().check()
        if isinstance(approximator := self.context.approximator, CpwlApproximator):
            approximator.check()

    @classmethod
    def summarize(cls, result: Mapping[str, Any]) -> Summary:
        summary, fit = super().summarize(result), result.get("approximation") or {}
        if "terms" not in fit:
            return summary
        text = f"{fit['terms']} terms, with an error of {fit['error']:.1e} on unseen points."
        if "lps" in fit:
            text += f" The walk took {fit['lps']} LPs and visited {fit['sectors']} sectors."
        if "gap" in fit:
            text += f" Its margins were within {fit['gap']:.1e} of the limit from the true ones."
        return evolve(summary, blocks=[*summary.blocks, Note("Fit", text)])
