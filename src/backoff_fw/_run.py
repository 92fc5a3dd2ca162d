"""From a study to its result."""

from __future__ import annotations

import platform
import time
from collections.abc import Callable
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import attrs
import casadi
import numpy
import scipy

from backoff_fw._arrays import without_numerical_warnings
from backoff_fw._backoff.enumeration import best_answer
from backoff_fw._backoff.result_keys import disturbance_values
from backoff_fw._backoff.year import yearly_values
from backoff_fw._interrupts import passing_on_interrupts
from backoff_fw._plugins.context import Context, Run
from backoff_fw._plugins.method import Answer, answer_of
from backoff_fw._plugins.portable import portable
from backoff_fw._plugins.preparation import prepare
from backoff_fw._plugins.registry import Registry, loaded_entries
from backoff_fw._plugins.run_use import foresee_unused, note_unused, parts_that_ran
from backoff_fw._result import RESULT_FORMAT, Result, date_now
from backoff_fw._solvers.export import MpsExport
from backoff_fw._study.study import Study, as_study, located


def check(study: Study | str | PathLike[str], *, registry: Registry | None = None) -> Context:
    """Raise `StudyError` with all of a study's mistakes. Nothing is solved.

    The context that is returned holds the `warnings`, and the model and the parts, ready to be
    used on their own.
    """
    context = prepare(as_study(study), registry or Registry())
    foresee_unused(context._run)
    return context


def run(
    study: Study | str | PathLike[str],
    *,
    registry: Registry | None = None,
    progress: Callable[[str], None] | None = None,
    export: str | PathLike[str] | None = None,
) -> Result:
    """Answer a study. Bad input raises `StudyError`; any other outcome is in the status.

    `progress` is called now and then with a line of text: the stage, the work done and the best
    point so far. `export` is a folder for an MPS file of each LP, MILP and QP that is solved.
    """
    context = prepare(as_study(study), registry or Registry(), progress)
    if export is not None:
        context._run.export = MpsExport(Path(export))
    return conclude(context, lambda: best_answer(context))


@without_numerical_warnings()
def conclude(context: Context, work: Callable[[], Answer]) -> Result:
    """Do the work, and add what every result holds."""
    state = context._run
    with located(state.study), passing_on_interrupts():
        answer = answer_of(work)
    is_upset = "disturbances" in (state.method.features_used or ())
    ranges = {"disturbances": disturbance_values(context)} if is_upset else {}
    yearly = yearly_values(context, answer.values)
    note_unused(state, finished=answer.status in ("solved", "infeasible"))
    return Result(
        {
            "format": RESULT_FORMAT,
            "kind": state.method.kind,
            "title": state.study.tables.get("title", ""),
            "status": answer.status,
            "message": answer.message,
            "time_unit": context.model.layout.time_unit,
            **ranges,
            **answer.values,
            **yearly,
            **({"files": dict(context.model.files)} if context.model.files else {}),
            **({"data": state.study._data} if state.study._data else {}),
            "warnings": context.warnings + (state.export.warnings if state.export else []),
            "provenance": _provenance(state),
        }
    )


def _provenance(state: Run) -> dict[str, Any]:
    packages = {module.__name__: module.__version__ for module in (casadi, numpy, scipy)}
    entries = loaded_entries(state.registry)
    origins = {entry.component: f"{entry.origin} {entry.version}".strip() for entry in entries}
    return {
        "versions": {
            "backoff-fw": version("backoff-fw"),
            **packages,
            "python": platform.python_version(),
        },
        "method": state.method.name,
        "parts": {
            role: {"name": c.part.name, "origin": origins[c.part], **attrs.asdict(c.options)}
            for role, c in parts_that_ran(state).items()
        },
        "solvers": {
            problem_class: {
                "name": solver.backend.name,
                "version": solver.backend.version(),
                **attrs.asdict(solver.backend.options),
                **attrs.asdict(solver.tally),
            }
            for problem_class, solver in state.solvers_used.items()
            if solver.tally.solves
        },
        "seed": state.settings.seed,
        "study": portable(state.study, state.registry).tables,
        "counts": state.counts,
        "date": date_now(),
        "seconds": time.monotonic() - state.started,
    }
