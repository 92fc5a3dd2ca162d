"""The method that chooses the four parts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from attrs import asdict, evolve

from backoff_fw.api import (
    Answer,
    Array,
    BackoffMethod,
    Candidate,
    Context,
    Note,
    Summary,
    TimeLimitError,
    Verification,
)
from backoff_fw_cpwl.approximator import FitOptions
from backoff_fw_cpwl.budget import CpwlSettings, is_spent

_UNFINISHED = "The search was cut short, so a better point may exist."
_FINE = 0.01  # The largest tolerance of the first fit, under a worst-case objective.


class Cpwl(BackoffMethod):
    """Back-off on a canonical piecewise-linear fit (Figueroa and Desages, 2003)."""

    name = "cpwl"
    Settings = CpwlSettings
    _stop = ""
    needs = BackoffMethod.needs | {"continuous_model", "equations"}
    features_used = frozenset(
        {*(BackoffMethod.features_used or ()), "worst_objective", "flexibility", "delays"}
    )
    parts: ClassVar = {
        "approximator": "cpwl",
        "simulator": "sectors",
        "searcher": "sign_rule",
        "optimizer": "sector_walk",
        "analyzer": "eigenvalues",
    }

    def run(self) -> Answer:
        answer = super().run()
        if self._stop and answer.status != "limit":
            self.context.warn(f"{_UNFINISHED} {self._stop}")
        return answer

    def find(self, context: Context, start: Array) -> tuple[Candidate, Verification | None]:
        if self._stop and context is not self.context:
            # The flexibility index is next, but an unfinished search cannot call a plant unsafe.
            raise TimeLimitError(self._stop)
        if self._stop:  # Another start would only make a fit that it may not use.
            return Candidate(status="limit", message=self._stop), None
        found, check = super().find(_finer_for_a_worst_objective(context), start)
        if not is_spent(context):
            return found, check
        self._stop = found.message
        return (evolve(found, message="") if found.status == "solved" else found), check

    @classmethod
    def summarize(cls, result: Mapping[str, Any]) -> Summary:
        summary, fit = super().summarize(result), result.get("approximation") or {}
        if "terms" not in fit:
            return summary
        text = "The model is linear, so it needed no fit."
        if fit["terms"]:
            terms = _counted(fit["terms"], "term")
            text = f"{terms}, with an error of {fit['error']:.1e} on unseen points."
        if "pade_order" in fit:
            text += f" Padé approximants up to order {fit['pade_order']} stood for the dead times."
        if "lps" in fit:
            lps, sectors = _counted(fit["lps"], "LP"), _counted(fit["sectors"], "sector")
            text += f" The walk took {lps} and visited {sectors}."
        if "gap" in fit and (fit["terms"] or "pade_order" in fit):
            text += f" Its margins are off by at most {fit['gap']:.1e} of the limit."
        return evolve(summary, blocks=[*summary.blocks, Note("Fit", text)])


def _finer_for_a_worst_objective(context: Context) -> Context:
    """Its optimum is often flat, where the ripples of two coarse fits could both hold the walk."""
    if not context.model.layout.worst_objective:
        return context
    part = context.approximator
    if not isinstance(part.options, FitOptions) or part.options.tolerance <= _FINE:
        return context
    if part.options.tolerance != FitOptions().tolerance:
        context.warn(
            f"plugins.approximator.tolerance was lowered to {_FINE:g}, as a worst-case objective "
            "needs a finer fit."
        )
    options = asdict(part.options) | {"tolerance": _FINE}
    return context.with_part("approximator", part.name, **options)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
