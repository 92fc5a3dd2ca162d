"""Recourse, integer choices, a worst-case objective and the flexibility index, in words."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from backoff_fw._backoff.claim import saved_claim
from backoff_fw._backoff.gain_summary import amount
from backoff_fw._summary import Note, Table, show, with_unit

_MOST_VALUES, _MOST_NAMED = 8, 4  # Values and limits that fit a line.
_FATES = {
    "solved": "safe",
    "outdone": "worse even with no disturbance",
    "infeasible": "no safe point found",
    "no_steady_state": "no steady state found",
    "limit": "undecided: stopped at a limit",
    "failed": "undecided: failed",
}


def blocks(
    result: Mapping[str, Any], binding: Sequence[Mapping[str, Any]]
) -> Iterator[Table | Note]:
    """`binding` are the entries of the limits whose worst cases are worth showing."""
    point = result.get("backoff") or {}
    cases = {entry["name"]: entry for entry in binding}
    if case := point.get("worst_case"):
        cases["the objective"] = case
        yield Note(
            "Worst for the objective",
            f"{some_values(case['disturbance'])}. It is {amount(result, point['objective'], 6)} "
            f"there when settled, and {show(point['nominal_objective'])} under the nominal "
            "disturbance.",
        )
    rows: dict[tuple[str, str], list[str]] = {}
    for name, case in cases.items():
        if case.get("adjusted"):
            rows.setdefault(
                (some_values(case["disturbance"]), some_values(case["adjusted"])), []
            ).append(name)
    if rows:
        columns = ["worst for", "disturbance", "set to"]
        cells = [[some_names(names), *case] for case, names in rows.items()]
        yield Table("Adjustable decisions in the worst cases", columns, cells, _MOST_NAMED)
    if result.get("choices"):
        yield _choices(result)
    has_own_sentence = result.get("maximize", False) is None or result["status"] == "infeasible"
    if result.get("flexibility_index") is not None and ("safe" in result or not has_own_sentence):
        yield Note("Flexibility index", _index(result))
    if case := result.get("flexibility_case"):
        setting = f", with {some_values(case['adjusted'])}" if "adjusted" in case else ""
        yield Note("At the flexibility index", f"{some_values(case['disturbance'])}{setting}")


def _choices(result: Mapping[str, Any]) -> Table:
    entries, sense = result["choices"]["entries"], -1 if result.get("maximize") else 1
    keys = {"objective": sense, "flexibility_index": -1, "nominal_objective": sense}
    keys = {key: sign for key, sign in keys.items() if any(e[key] is not None for e in entries)}

    def rank(entry: Mapping[str, Any]) -> list[float]:
        return [math.inf if entry[key] is None else sign * entry[key] for key, sign in keys.items()]

    covered = "all" if result["choices"]["covered"] else "NOT all"
    unit = result.get("objective_unit") or ""
    names = [with_unit(key.replace("_", " "), unit * key.endswith("objective")) for key in keys]
    return Table(
        f"Choices, best first: {covered} {len(entries)} were covered",
        ["choice", *names, "outcome"],
        [
            [some_values(e["decisions"]), *(show(e[key], 5) for key in keys), _FATES[e["status"]]]
            for e in sorted(entries, key=rank)
        ],
        _MOST_NAMED,
    )


def index_headline(result: Mapping[str, Any]) -> str:
    """For a study without an objective."""
    verdict = "Verified safe" if result["status"] == "solved" else "NOT safe"
    verdict += f" against {saved_claim(result)}"
    return f"{verdict}, with a flexibility index of {_index(result)} {result['message']}".strip()


def _index(result: Mapping[str, Any]) -> str:
    index = result["flexibility_index"]
    figure = "at least " * bool(result.get("flexibility_at_least")) + show(round(index, 6), 4)
    share = "only that share of the" if index < 1 else "that many times the"
    who = (
        "this design"
        if "safe" in result or not result.get("flexibility_decisions")
        else "the most flexible design found"
    )
    held = f" Held by: {some_names(result['conflict'])}." if result.get("conflict") else ""
    return f"{figure}: {who} bears {share} disturbance ranges.{held}"


def some_values(values: Mapping[str, Any]) -> str:
    shown = dict(list(values.items())[:_MOST_VALUES])
    return (show(shown, 5) or "no disturbance") + (", ..." if len(values) > len(shown) else "")


def some_names(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
