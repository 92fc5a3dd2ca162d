"""Run the cases, time them, and find where they disagree."""

from __future__ import annotations

import math
import re
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import groupby
from os import PathLike
from typing import Any, TypeAlias

from backoff_fw._comparisons.cases import Contender, plan
from backoff_fw._errors import StudyError
from backoff_fw._plugins.registry import Registry
from backoff_fw._report.comparison import outcome, who
from backoff_fw._result import RESULT_FORMAT, Result, date_now
from backoff_fw._run import run
from backoff_fw._study.study import Study, as_study

MAX_REPEATS = 1000  # More is a slip of the finger.
_NEAR_ZERO = 1e-7  # Objectives this close agree, where a share of their size says nothing.
# A solver is set for every class that it takes, so that some go unused is no news.
_IDLE_SOLVERS = re.compile(r"Not used: (solvers\.\w+(, )?)+\. ")

AnyStudy: TypeAlias = Study | str | PathLike[str]
RunEntry: TypeAlias = dict[str, Any]


def compare(
    studies: AnyStudy | Iterable[AnyStudy],
    solvers: Sequence[str] = (),
    *,
    methods: Sequence[str] = (),
    repeats: int = 3,
    tolerance: float = 1e-4,
    registry: Registry | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Run each study with each method and each solver, and flag the runs that disagree.

    A solver is set for every problem class that it takes. Objectives agree if they differ by at
    most `tolerance` of their size. Bad input or a missing solver raises `StudyError` before any
    work; a run that fails is a row like any other.
    """
    if not isinstance(repeats, int) or not 1 <= repeats <= MAX_REPEATS:
        raise StudyError.at("repeats", f"must be a whole number from 1 to {MAX_REPEATS}.")
    if not 0 <= tolerance < 1:
        raise StudyError.at("tolerance", "must be at least 0 and below 1, such as 1e-4.")
    started, registry = time.monotonic(), registry or Registry()
    listed = [studies] if isinstance(studies, Study | str | PathLike) else studies
    cases = plan([as_study(s) for s in listed], _names(solvers), _names(methods), registry)
    rows, warnings, provenance, units = [], [], {}, {}
    for place, case in enumerate(cases, 1):
        if progress:
            progress(
                f"Run {place} of {len(cases)}: {case.label}, {case.method} {case.solver or ''}"
            )
        repeated, result = _repeat(case, repeats, registry)
        row = repeated[0] | _times([each["seconds"] for each in repeated])
        rows.append(row)
        if not all(_agree(row, other, tolerance) for other in repeated):
            warnings.append(f"{case.label}: the repeats of {who(row)} differ from each other.")
        if result:
            provenance["versions"] = result["provenance"]["versions"]
            is_time = result["kind"] == "min_time"
            units[case.label] = result.get("time_unit" if is_time else "objective_unit", "")
            row |= {"files": result["files"]} if "files" in result else {}
            if case.solver and not row["used_for"]:
                warnings.append(_never_used(case, result))
            own = [w for w in result["warnings"] if not (case.solver and _IDLE_SOLVERS.match(w))]
            warnings += [f"{case.label}, {case.method}: {warning}" for warning in own]
    disagreements = _flag(rows, tolerance)
    answered = any(row["status"] in ("solved", "infeasible") for row in rows)
    provenance |= {"repeats": repeats, "tolerance": tolerance, "date": date_now()}
    return Result(
        {
            "format": RESULT_FORMAT,
            "kind": "comparison",
            "title": "Comparison on " + ", ".join(dict.fromkeys(case.label for case in cases)),
            "status": "solved" if answered else "failed",
            "message": "" if answered else "No run gave an answer.",
            "runs": rows,
            "units": units,
            "disagreements": disagreements,
            "warnings": list(dict.fromkeys(warnings)),
            "provenance": provenance | {"seconds": time.monotonic() - started},
        }
    )


def _names(given: Sequence[str]) -> list[str]:
    """Names from a list, or from text with commas."""
    texts = [given] if isinstance(given, str) else given
    return [name.strip() for text in texts for name in text.split(",") if name.strip()]


def _repeat(
    case: Contender, repeats: int, registry: Registry
) -> tuple[list[RunEntry], Result | None]:
    """A row for each repeat. What stops with an error is not tried again."""
    if case.refusal:
        return [_row(case, {"status": "refused", "message": case.refusal})], None
    rows: list[RunEntry] = []
    result = None
    for _ in range(repeats):
        started = time.perf_counter()
        try:
            result = run(case.study, registry=registry)
        except StudyError as error:
            return [*rows, _row(case, {"status": "refused", "message": str(error)})], None
        except Exception as error:
            message = f"{type(error).__name__}: {error}"
            return [*rows, _row(case, {"status": "failed", "message": message})], None
        rows.append(_row(case, result, time.perf_counter() - started))
    return rows, result


def _row(case: Contender, result: Mapping[str, Any], seconds: float | None = None) -> RunEntry:
    used = {
        problem_class: solver
        for problem_class, solver in result.get("provenance", {}).get("solvers", {}).items()
        if case.solver in (None, solver["name"]) and solver["solves"]
    }
    return {
        "study": case.label,
        "method": case.method,
        "solver": case.solver,
        "version": next((s["version"] for s in used.values() if case.solver), None),
        "used_for": sorted(used),
        "status": result["status"],
        "objective": (result.get("backoff") or {}).get("objective", result.get("index")),
        "verdict": result.get("verdict"),
        "residual": max((solver["residual"] for solver in used.values()), default=None),
        "violation": (result.get("verification") or {}).get("violation"),
        "solves": sum(solver["solves"] for solver in used.values()),
        "failures": sum(solver["failures"] for solver in used.values()),
        "seconds": seconds,
        "message": result.get("message", ""),
    }


def _times(seconds: Sequence[float | None]) -> RunEntry:
    known = [value for value in seconds if value is not None]
    return {
        "seconds": statistics.median(known) if known else None,
        "seconds_min": min(known, default=None),
        "seconds_max": max(known, default=None),
    }


def _never_used(case: Contender, result: Result) -> str:
    others = [
        f"its {name.upper()}s went to {solver['name']}"
        for name, solver in result["provenance"]["solvers"].items()
        if solver["solves"]
    ]
    cause = " and ".join(others) or "it needed no solver"
    return f"{case.label}: the method {case.method} never used {case.solver}, as {cause}."


def _agree(one: RunEntry, other: RunEntry, tolerance: float) -> bool:
    if (one["status"], one["verdict"]) != (other["status"], other["verdict"]):
        return False
    first, second = one["objective"], other["objective"]
    if first is None or second is None:
        return first is second
    return math.isclose(first, second, rel_tol=tolerance, abs_tol=min(tolerance, _NEAR_ZERO))


def _flag(rows: list[RunEntry], tolerance: float) -> list[str]:
    """Mark each run that differs from its study's most shared answer, and put it into words."""
    sentences = []
    for label, group in groupby(rows, key=lambda row: row["study"]):
        runs = list(group)
        ran = [row for row in runs if row["status"] != "refused"]

        def support(row: RunEntry, ran: list[RunEntry] = ran) -> tuple[bool, int]:
            return row["status"] == "solved", sum(_agree(row, other, tolerance) for other in ran)

        usual = max(ran or runs, key=support)
        for row in runs:
            row["disagrees"] = row["status"] != "refused" and not _agree(row, usual, tolerance)
            if row["disagrees"]:
                sentences.append(
                    f"{label}: {who(row)} gives {outcome(row)}, "
                    f"and {who(usual)} gives {outcome(usual)}."
                )
    return sentences
