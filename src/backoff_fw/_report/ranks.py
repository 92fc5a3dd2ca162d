"""What each kind of study is ranked by, and which figures stand beside the rank."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from attrs import frozen

_VERDICTS = ("stable", "no_instability_found", "at_risk", "unstable")
_DIGITS = 7  # Later ones differ by a solver's tolerance.


@frozen
class Ranking:
    """`figures` gives a result's columns. `score` names one, and `order` puts the best first."""

    score: str
    figures: Callable[[Mapping[str, Any]], dict[str, Any]]
    order: Callable[[Mapping[str, Any]], tuple[float | None, ...]]


def _objective(result: Mapping[str, Any], point: str) -> float | None:
    return (result.get(point) or {}).get("objective")


def _backoff_figures(result: Mapping[str, Any]) -> dict[str, Any]:
    # The best point of a case that is not solved is not known to be safe.
    solved = result.get("status") == "solved"
    return {
        "safe objective": _objective(result, "backoff") if solved else None,
        "nominal objective": _objective(result, "nominal"),
        "cost of safety": result.get("cost") if solved else None,
        "flexibility index": result.get("flexibility_index"),
    }


def _backoff_order(result: Mapping[str, Any]) -> tuple[float | None, ...]:
    objective, cost = _objective(result, "backoff"), result.get("cost") or 0.0
    if objective is None:
        index = result.get("flexibility_index")  # The answer of a study without an objective.
        return (None,) if index is None else (-index, 0.0)
    is_noise = cost < 10**-_DIGITS * abs(objective)
    return -objective if result.get("maximize") else objective, 0.0 if is_noise else cost


def _recovery_figures(result: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "recovery time": result.get("index") if result.get("status") == "solved" else None,
        "detection time": result.get("detection_time"),
        "identification time": result.get("identification_time"),
    }


def _largest(result: Mapping[str, Any], key: str) -> float | None:
    pieces = [*(result.get("active_sets") or ()), *(result.get("later_sets") or ())]
    values = (piece.get(key) for piece in pieces)
    return max((value for value in values if value is not None), default=None)


def _stability_figures(result: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "verdict": result.get("verdict"),
        "largest pole radius": _largest(result, "radius"),
        "largest mu": _largest(result, "mu"),
        "infeasible share": result.get("infeasible_share"),
    }


def _stability_order(result: Mapping[str, Any]) -> tuple[float | None, ...]:
    verdict = result.get("verdict")
    place = _VERDICTS.index(verdict) if verdict in _VERDICTS else None
    return place, result.get("infeasible_share"), _largest(result, "radius"), _largest(result, "mu")


_RANKINGS = {
    "backoff": Ranking("safe objective", _backoff_figures, _backoff_order),
    "min_time": Ranking("recovery time", _recovery_figures, lambda result: (result.get("index"),)),
    "stability": Ranking("largest pole radius", _stability_figures, _stability_order),
}
_BY_COST = Ranking("cost", lambda r: {"cost": r.get("cost")}, lambda r: (r.get("cost"),))


def ranking_of(kind: str) -> Ranking:
    """A kind that a plugin adds is ranked by the `cost` in its results."""
    return _RANKINGS.get(kind, _BY_COST)


def ranks(kind: str, results: Sequence[Mapping[str, Any]]) -> list[int | None]:
    """A rank for each solved result. Those that differ by a solver's tolerance share one."""
    order = ranking_of(kind).order
    scores = {
        index: tuple(
            math.inf if value is None else float(f"{value:.{_DIGITS}g}") for value in order(result)
        )
        for index, result in enumerate(results)
        if result.get("status") == "solved" and order(result)[0] is not None
    }
    places: dict[tuple[float, ...], int] = {}
    for place, score in enumerate(sorted(scores.values()), start=1):
        places.setdefault(score, place)
    return [places[scores[index]] if index in scores else None for index in range(len(results))]
