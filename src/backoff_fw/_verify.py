"""Is this operating point of mine safe?"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._backoff.method import BackoffMethod
from backoff_fw._errors import Mistake, SolverError, StudyError, TimeLimitError, suggest
from backoff_fw._models.layout import Variables
from backoff_fw._plugins.method import Answer
from backoff_fw._plugins.preparation import prepare
from backoff_fw._plugins.records import Candidate
from backoff_fw._plugins.registry import Registry
from backoff_fw._result import Result
from backoff_fw._run import conclude
from backoff_fw._study.schema import Figures, TableReader
from backoff_fw._study.study import Study, as_study, located


def verify(
    study: Study | str | PathLike[str],
    decisions: Mapping[str, Any],
    *,
    registry: Registry | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Check an operating point, given as a value for each decision, and find its worst cases.

    The result is a back-off's, with the point under `backoff` and the verdict under `safe`.
    Its status is `solved` only for a safe point, and `infeasible` for an unsafe one.
    """
    study = as_study(study)
    context = prepare(study, registry or Registry(), progress)
    method = context._method
    if not isinstance(method, BackoffMethod):
        with located(study):
            raise StudyError.at("study.kind", "must be backoff: only that has a point to verify.")
    vector = _read_decisions(context.model.layout.decisions, decisions)

    def work() -> Answer:
        try:
            check = method.verify(vector)
        except TimeLimitError as error:
            return Answer("limit", {"safe": None}, str(error))
        except SolverError as error:
            return Answer("failed", {"safe": None}, str(error))
        answer = method.answer(None, Candidate(status="solved"), check)
        message = f"Cause: {check.failure}." if check.failure else ""
        status = "solved" if check.passed else "infeasible"
        return Answer(status, {"safe": check.passed, **answer.values}, message)  # type: ignore[arg-type]

    return conclude(context, work)


def _read_decisions(variables: Variables, given: Mapping[str, Any]) -> Array:
    reader = TableReader()
    values = reader.read_entries(Figures, given, "")
    for name in values.keys() - variables.spans.keys():
        reader.report(name, f"is no decision. {suggest(name, variables.spans)}")
    for variable in variables:
        name, size = variable.name, variable.size or 1
        if name not in values:
            reader.report(name, f"is missing. Give every decision, as in --at {name}=VALUE.")
        elif np.size(values[name]) not in (1, size):
            reader.report(name, f"has {np.size(values[name])} figures. Give one, or {size}.")
        elif np.any(
            (np.array(values[name]) < variable.lower) | (np.array(values[name]) > variable.upper)
        ):
            reader.report(
                name,
                f"is outside its range, {variable.lower} to {variable.upper}. Widen that first.",
            )
    if reader.mistakes:
        first = {mistake.key: mistake for mistake in reversed(reader.mistakes)}
        raise StudyError(*(Mistake(m.key, m.message, "the point") for m in first.values()))
    return variables.from_names(values)
