"""A comparison in words, figures and CSV."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import groupby
from typing import Any

from backoff_fw._report.csv_text import csv_text
from backoff_fw._summary import Chart, Note, Series, Summary, Table, show

_COLUMNS = ("method", "solver", "status", "answer", "used for", "residual", "seconds", "spread", "")
_MEANING = (
    "The answer is the objective, the recovery time or the verdict. A solver is used for classes "
    "of problem: linear (lp), with whole numbers (milp), quadratic (qp) or nonlinear (nlp). Its "
    "residual is the largest error that a check of its solutions found. The seconds are the median "
    "of the repeats, and the spread their shortest and longest."
)


def summarize(result: Mapping[str, Any]) -> Summary:
    runs = result["runs"]
    blocks: list[Table | Note] = []
    for label, group in groupby(runs, key=lambda run: run["study"]):
        rows = [_cells(run) for run in group]
        unit = result.get("units", {}).get(label)
        columns = [f"{name} ({unit})" if unit and name == "answer" else name for name in _COLUMNS]
        blocks.append(Table(label, columns, rows, brief=len(rows), caption=_MEANING * (not blocks)))
    blocks += [Note("Disagreement", sentence) for sentence in result["disagreements"]]
    blocks += [
        Note(f"{run['study']}, {who(run)}", run["message"])
        for run in runs
        if run["status"] != "solved" and run["message"]
    ]
    return Summary(_headline(result), blocks)


def charts(result: Mapping[str, Any]) -> list[Chart]:
    """For each study, the times of its runs."""
    figures = []
    for label, group in groupby(result["runs"], key=lambda run: run["study"]):
        timed = [run for run in group if run["seconds"] is not None]
        places = list(range(len(timed)))
        ends = [run[key] for key in ("seconds_min", "seconds_max") for run in timed]
        series = [
            Series("median", [run["seconds"] for run in timed], places, "bars"),
            Series("shortest and longest", ends, places * 2, "points"),
        ]
        if timed:
            names = [who(run) for run in timed]
            figures.append(Chart(f"Time for {label}", "seconds", "", series, y_names=names))
    return figures


def runs_csv(result: Mapping[str, Any]) -> str:
    """A row for each run, with the keys of the result file as columns."""
    runs = [run | {"used_for": " ".join(run["used_for"])} for run in result["runs"]]
    return csv_text(list(runs[0]), [list(run.values()) for run in runs])


def who(run: Mapping[str, Any]) -> str:
    return f"{run['method']} with {run['solver']}" if run["solver"] else str(run["method"])


def outcome(run: Mapping[str, Any]) -> str:
    answer = _answer(run)
    if answer is None:
        return f"the status {run['status']}"
    return answer if run["status"] == "solved" else f"{answer} ({run['status']})"


def _answer(run: Mapping[str, Any]) -> str | None:
    return run["verdict"] or (None if run["objective"] is None else show(run["objective"], 9))


def _cells(run: Mapping[str, Any]) -> list[str | None]:
    shortest, median, longest = (show(run[f"seconds{end}"], 3) for end in ("_min", "", "_max"))
    return [
        run["method"],
        run["solver"],
        run["status"],
        _answer(run),
        ", ".join(run["used_for"]) or ("nothing" if run["seconds"] else None),
        show(run["residual"], 2),
        median,
        None if shortest == longest else f"{shortest} to {longest}",
        "disagrees" if run["disagrees"] else "",
    ]


def _headline(result: Mapping[str, Any]) -> str:
    if result["status"] != "solved":
        return str(result["message"])
    ran = [run for run in result["runs"] if run["status"] != "refused"]
    differing = len(result["disagreements"])
    if differing:
        verdict = f"{differing} of {len(ran)} runs {'disagrees' if differing == 1 else 'disagree'}."
    elif len(ran) == len({run["study"] for run in ran}):
        verdict = "No study had a second run to compare with."
    else:
        verdict = f"All {len(ran)} runs agree."
    counts = {
        "stopped at a limit": sum(run["status"] == "limit" for run in ran),
        "never used the solver": sum(
            bool(run["solver"] and run["seconds"] and not run["used_for"]) for run in ran
        ),
        "could not run": len(result["runs"]) - len(ran),
    }
    return verdict + "".join(f" {count} {what}." for what, count in counts.items() if count)
