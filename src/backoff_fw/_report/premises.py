"""What a reader who has never seen the study needs beside its answer."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any

from backoff_fw._study.study import dotted_items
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
_ENDS = {"min": "at least", "max": "at most", "max_move": "a move in one sample of at most"}
_LONGEST_FORMULA = 200  # A longer one is left to the study at the report's foot.


def opening(result: Mapping[str, Any]) -> list[str]:
    """The question, the objective, and when and by what the result was made."""
    provenance = result.get("provenance") or {}
    question = _VERIFY if "safe" in result else _KINDS.get(result["kind"])
    if result.get("maximize", False) is None and "safe" not in result:
        question = _FLEXIBILITY
    if question and "confidence" in result:
        question += ", not always but for a share of the time"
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
    first, whose = result, ""
    if result["kind"] == "sweep":
        cases = [case for case in result["cases"] if "disturbances" in case["result"]]
        first = cases[0]["result"] if cases else {}
        if any(case["result"]["disturbances"] != first["disturbances"] for case in cases):
            whose = f" in the case \u201c{cases[0]['name']}\u201d"
    if first.get("disturbances") and first["kind"] != "replay":  # That sets them beside its data.
        inequalities = _written(result, "uncertainty") if first["kind"] == "backoff" else {}
        yield _disturbances(first, f"Disturbances{whose}", inequalities)
    if first.get("data"):
        yield _data(first["data"], f"Where the disturbances came from{whose}")
    yield _limits(result)


def _written(result: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    """A table of the study's model; nothing, where a sweep's cases change it."""
    study = (result.get("provenance") or {}).get("study") or {}
    if result["kind"] == "sweep":
        changed = [key for case in result["cases"] for key in case["values"]]
        for variant in study.get("variants", {}).values():
            changed += [key for key, _ in dotted_items(variant, depth=1)]
        if any(key == "model" or key.split(".")[:2] == ["model", name] for key in changed):
            return {}
    table = study.get("model", {}).get(name)
    return table if isinstance(table, Mapping) else {}


def _limits(result: Mapping[str, Any]) -> Table:
    """A back-off's own table has those on inputs and outputs. The other kinds keep only these."""
    is_backoff, rows = result.get("study_kind", result["kind"]) == "backoff", []
    if is_backoff or result["kind"] == "replay":
        rows += [[name, _formula(text)] for name, text in _written(result, "constraints").items()]
    if result.get("study_kind", result["kind"]) in ("min_time", "stability"):
        for name, entry in {**_written(result, "inputs"), **_written(result, "outputs")}.items():
            ends = [f"{words} {show(entry[key])}" for key, words in _ENDS.items() if key in entry]
            rows += [[name, ", ".join(ends)]] * bool(ends)
    return Table("Limits as the study states them", ["name", "what must hold"], rows)


def _formula(text: Any) -> str:
    words = " ".join(str(text).split())
    return words if len(words) <= _LONGEST_FORMULA else f"{words[:_LONGEST_FORMULA]} ..."


def _objective(result: Mapping[str, Any]) -> str:
    if result.get("study_kind", result["kind"]) not in ("backoff", "replay"):
        return ""
    table = _written(result, "objective")
    unit = f", in {table['unit']}" if table.get("unit") else ""
    aims = [f"{word} {_formula(table[word])}" for word in ("minimize", "maximize") if word in table]
    return f"The objective is to {aims[0]}{unit}" if aims else ""


def _disturbances(result: Mapping[str, Any], title: str, inequalities: Mapping[str, Any]) -> Table:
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
    caption = "What upsets the plant. The answer says nothing of anything wider or faster."
    if inequalities:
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


def _data(entries: list[Mapping[str, Any]], title: str) -> Table:
    rows = [
        [
            entry["disturbance"],
            f"{entry['column']} in {entry['file']}",
            f"{entry['first']} to {entry['last']}" if entry.get("first") is not None else None,
            entry["readings"],
            entry["left_out"],
            f"{show(100.0 * entry['coverage'])} %" if {"min", "max"} & {*entry["taken"]} else None,
            ", ".join(entry["taken"]) or "nothing",
        ]
        for entry in entries
    ]
    columns = ["disturbance", "source", "period", "good readings", "left out", "coverage", "taken"]
    caption = (
        "Coverage is the share of the good readings that the range holds. Figures that were not "
        "taken from the data were given in the study."
    )
    return Table(title, columns, rows, caption=caption)
