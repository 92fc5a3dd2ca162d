"""What a reader who has never seen the study needs beside its answer."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any

from backoff_fw._summary import Table, show

_KINDS = {
    "backoff": "Back-off: the best operating point that keeps every limit under the disturbances",
    "min_time": "Minimum time: how soon any controller could recover from each event",
    "stability": "Stability of a predictive controller, also while its limits are active",
    "replay": "Replay: what recorded disturbances would have done to the limits",
    "sweep": "Sweep: one study in several cases, ranked",
    "comparison": "Comparison: the same problems under several methods or solvers",
}
_VERIFY = "Verification: whether a given operating point keeps every limit under the disturbances"
_FLEXIBILITY = "Flexibility: how much of the disturbances the plant can bear within its limits"
_MOTIONS = {
    "step": "one step from nominal",
    "any": "any signal",
    "constant": "unknown, but constant",
    "random": "random",
}
_LONGEST_FORMULA = 200  # A longer one is left to the study at the report's foot.


def opening(result: Mapping[str, Any]) -> list[str]:
    """The question, the objective, and when and by what the result was made."""
    provenance = result.get("provenance") or {}
    question = _VERIFY if "safe" in result else _KINDS.get(result["kind"])
    if result.get("maximize", False) is None and "safe" not in result:
        question = _FLEXIBILITY
    made = [
        f"on {provenance['date'][:16].replace('T', ' at ')} UTC" if "date" in provenance else "",
        f"by backoff-fw {v}" if (v := provenance.get("versions", {}).get("backoff-fw")) else "",
        f"with the method {provenance['method']}" if provenance.get("method") else "",
    ]
    sentences = [
        question,
        _objective(result),
        any(made) and " ".join(["Made", *filter(None, made)]),
    ]
    return [f"{sentence}." for sentence in sentences if sentence]


def tables(result: Mapping[str, Any]) -> Iterator[Table]:
    cases = [case["result"] for case in result["cases"]] if result["kind"] == "sweep" else [result]
    cases = [case for case in cases if case.get("disturbances")]
    if cases and result["kind"] != "replay":  # That sets the ranges beside its data.
        is_shared = all(case["disturbances"] == cases[0]["disturbances"] for case in cases)
        yield _disturbances(cases[0], "Disturbances" + " of the first case" * (not is_shared))
    if data := (cases[0] if cases else result).get("data"):
        yield _data(data)
    written = _model(result).get("constraints")
    if result["kind"] in ("backoff", "replay") and isinstance(written, Mapping):
        rows = [[name, _formula(text)] for name, text in written.items()]
        yield Table("Limits as the study states them", ["name", "what must hold"], rows)


def _model(result: Mapping[str, Any]) -> Mapping[str, Any]:
    return ((result.get("provenance") or {}).get("study") or {}).get("model") or {}


def _formula(text: Any) -> str:
    words = " ".join(str(text).split())
    return words if len(words) <= _LONGEST_FORMULA else f"{words[:_LONGEST_FORMULA]} ..."


def _objective(result: Mapping[str, Any]) -> str:
    table = _model(result).get("objective")
    if result.get("study_kind", result["kind"]) != "backoff" or not isinstance(table, Mapping):
        return ""
    unit = f", in {table['unit']}" if table.get("unit") else ""
    aims = [f"{word} {_formula(table[word])}" for word in ("minimize", "maximize") if word in table]
    return f"The objective is to {aims[0]}{unit}" if aims else ""


def _disturbances(result: Mapping[str, Any], title: str) -> Table:
    def cells(entry: Mapping[str, Any]) -> tuple[str, dict[str, str]]:
        is_ranged = entry.get("motion") != "random"
        return entry["name"].partition("[")[0], {
            "unit": entry["unit"],
            "nominal": show(entry["nominal"]) if "nominal" in entry else "",
            "lowest": show(entry["min"]) if is_ranged else "",
            "highest": show(entry["max"]) if is_ranged else "",
            "how it moves": _motion(entry, result.get("time_unit", "")),
        }

    rows = []
    for (_, row), alike in groupby(result["disturbances"], cells):
        first, *others = (entry["name"] for entry in alike)
        rows.append({"disturbance": f"{first} to {others[-1]}" if others else first, **row})
    columns = [column for column in rows[0] if any(row[column] for row in rows)]
    inequalities = _model(result).get("uncertainty") or {}
    caption = "The answer holds for these, and for nothing wider."
    if inequalities and result.get("kind") == "backoff":
        caption += f" Only values with {'; '.join(map(_formula, inequalities.values()))} can occur."
    return Table(title, columns, [[row[c] for c in columns] for row in rows], caption=caption)


def _motion(entry: Mapping[str, Any], time_unit: str) -> str:
    text = _MOTIONS.get(entry.get("motion") or "", "")
    if text and entry.get("max_rate"):
        rate = f"{show(entry['max_rate'], 4)} {entry['unit']}".strip()
        text += f", by at most {rate} per {time_unit or 'unit of time'}"
    if text and entry.get("std") is not None:
        deviation = f"{show(entry['std'], 4)} {entry['unit']}".strip()
        memory = f"{show(entry['correlation_time'], 4)} {time_unit}".strip()
        text += f", with a standard deviation of {deviation} and a correlation time of {memory}"
    return text


def _data(entries: list[Mapping[str, Any]]) -> Table:
    rows = [
        [
            entry["disturbance"],
            f"{entry['column']} in {entry['file']}",
            f"{entry['first']} to {entry['last']}" if entry.get("first") is not None else None,
            entry["readings"],
            entry["left_out"],
            f"{show(100.0 * entry['coverage'])} %" if entry.get("coverage") else None,
            ", ".join(entry["taken"]) or "nothing",
        ]
        for entry in entries
    ]
    columns = ["disturbance", "source", "period", "good readings", "left out", "coverage", "taken"]
    caption = (
        "Coverage is the share of the good readings that the range holds. Figures that were not "
        "taken from the data were given in the study."
    )
    return Table("Where the disturbances came from", columns, rows, caption=caption)
