"""Is this operating point of mine safe?"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Set
from os import PathLike
from typing import Any, cast

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._backoff.enumeration import at_choice, with_whole_numbers
from backoff_fw._backoff.fixed_design import with_fixed_design
from backoff_fw._backoff.flexibility_index import of_a_point
from backoff_fw._backoff.method import BackoffMethod
from backoff_fw._backoff.nominal import nominal_optimum
from backoff_fw._errors import Mistake, SolverError, StudyError, TimeLimitError, suggest
from backoff_fw._models.choices import whole_numbers
from backoff_fw._models.dependence import reaches
from backoff_fw._models.layout import Variables
from backoff_fw._plugins.method import Answer
from backoff_fw._plugins.preparation import prepare
from backoff_fw._plugins.records import Candidate
from backoff_fw._plugins.registry import Registry
from backoff_fw._result import Result
from backoff_fw._run import conclude
from backoff_fw._study.schema import Figures, TableReader
from backoff_fw._study.settings import BackoffSettings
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
    Its status is `solved` only for a safe point, and `infeasible` for an unsafe one. The value of
    an adjustable decision is its setting under the nominal disturbance. If none has a value, the
    best setting is taken.
    """
    study = as_study(study)
    context = prepare(study, registry or Registry(), progress)
    if not isinstance(context._method, BackoffMethod):
        with located(study):
            raise StudyError.at("study.kind", "must be backoff: only that has a point to verify.")
    variables = context.model.layout.decisions
    adjustable = {u.name for u in variables if u.adjustable}
    left_open = adjustable if adjustable.isdisjoint(decisions) else set()
    vector = read_decisions(variables, decisions, left_open)
    with located(study):
        method = cast(BackoffMethod, at_choice(context, vector)._method)

    def work() -> Answer:
        try:
            check = method.verify(_with_best_setting(method, vector) if left_open else vector)
        except TimeLimitError as error:
            return Answer("limit", {"safe": None}, str(error))
        except SolverError as error:
            return Answer("failed", {"safe": None}, str(error))
        answer = method.answer(None, Candidate(status="solved"), check)
        if check.point and context.settings_as(BackoffSettings).flexibility:
            answer = of_a_point(method, answer, check.point)
        answer = with_whole_numbers(answer, whole_numbers(variables, vector))
        message = f"Cause: {check.failure}." if check.failure else ""
        status = "solved" if check.passed else "infeasible"
        return Answer(status, {"safe": check.passed, **answer.values}, message)  # type: ignore[arg-type]

    return conclude(context, work)


def _with_best_setting(method: BackoffMethod, decisions: Array) -> Array:
    """The design with the best nominal setting; failing that, with the least unsafe one."""
    fixed = method.context.with_model(with_fixed_design(method.context.model, decisions))
    point = nominal_optimum(fixed).point
    start = point.decisions if point else decisions
    if (
        point is None
        or fixed.model.layout.states.size
        or reaches(fixed.model, "rest", ["dynamics", "residuals", "excess"]).any()
    ):
        point = method.find(fixed, start)[0].point  # It must be stable, and suit `steady()` too.
    return point.decisions if point else start


def read_decisions(variables: Variables, given: Mapping[str, Any], left_open: Set[str]) -> Array:
    reader = TableReader()
    values = reader.read_entries(Figures, given, "")
    for name in values.keys() - variables.spans.keys():
        reader.report(name, f"is no decision. {suggest(name, variables.spans)}")
    for variable in variables:
        name, size = variable.name, variable.size or 1
        if name in left_open:
            continue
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
        elif variable.integer and np.any(np.mod(values[name], 1)):
            reader.report(name, "is an integer decision. Give a whole number.")
    if reader.mistakes:
        first = {mistake.key: mistake for mistake in reversed(reader.mistakes)}
        raise StudyError(*(Mistake(m.key, m.message, "the point") for m in first.values()))
    return variables.from_names(values)
