"""The flexibility index as an answer of its own, where it may be above one."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array
from backoff_fw._backoff import result_keys
from backoff_fw._backoff.fixed_design import with_fixed_point
from backoff_fw._backoff.flexibility import SMALLEST_FACTOR, WHOLE, with_scaled_disturbances
from backoff_fw._backoff.nominal import NominalSearch
from backoff_fw._backoff.verification import Verification
from backoff_fw._errors import StudyError, TimeLimitError
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.method import Answer
from backoff_fw._plugins.records import Candidate

if TYPE_CHECKING:
    from backoff_fw._backoff.method import BackoffMethod

# The factor's upper ends, in turn. A wider range than is needed would cost digits, and lead far
# out of the model's domain. Beyond the last, no figure would mean anything.
_ENDS = (1.0, 10.0, 100.0, 1000.0)


class _Widest(NamedTuple):
    """The best point of a model whose factor may go up to `end`."""

    context: Context
    candidate: Candidate
    check: Verification | None
    end: float
    warnings: list[str]

    @property
    def reached(self) -> Array | None:
        """The decisions and the factor, if they are verified."""
        check = self.check
        return check.point.decisions if check and check.passed and check.point else None

    @property
    def is_at_its_end(self) -> bool:
        return self.reached is not None and bool(self.reached[-1] > WHOLE * self.end)


def index_answer(method: BackoffMethod) -> Answer:
    """For a study without an objective. It is `solved` if the stated ranges can be met."""
    context = method.context
    first = _widest(method, context, None, _ENDS[0])
    if first.reached is None:
        found = evolve(first.candidate, point=None, worst_cases=(), details={})
        return _with_index(context, method.answer(None, found, None), first)
    if not first.is_at_its_end:
        unsafe = method.answer(None, Candidate(status="infeasible"), None)
        return _with_index(context, unsafe, first)
    last = _wider(method, context, first.reached[:-1]) or first
    # A set that is scaled up need not hold the one that was stated.
    for widest in (last, first):
        assert widest.reached is not None
        context.tuning = widest.context.tuning
        if (check := method.verify(widest.reached[:-1])).passed:
            break
    return _with_index(context, method.answer(None, Candidate(status="solved"), check), last)


def beside_a_backoff(method: BackoffMethod, answer: Answer, safe: OperatingPoint) -> Answer:
    """The answer with the index of the most flexible design, which is at least the safe one's."""
    context = method.context
    if widest := _wider(method, context, safe.decisions):
        return _with_index(context, answer, widest)
    found = {"flexibility_index": 1.0, "flexibility_at_least": True}
    return evolve(answer, values={**answer.values, **found})


def of_a_point(method: BackoffMethod, answer: Answer, point: OperatingPoint) -> Answer:
    """The answer with the index of a given design."""
    fixed = method.context.with_model(with_fixed_point(method.context.model, point))
    widest = _widest(method, fixed, np.append(point.decisions, SMALLEST_FACTOR), _ENDS[0])
    if widest.is_at_its_end:
        widest = _wider(method, fixed, point.decisions) or widest
    return _with_index(method.context, answer, widest)


def _wider(method: BackoffMethod, context: Context, safe: Array) -> _Widest | None:
    """From decisions that bear the stated ranges. None if no wider range is verified."""
    start, best = np.append(safe, _ENDS[0]), None
    for end in _ENDS[1:]:
        try:
            found = _widest(method, context, start, end)
            cause = found.candidate.message or "no wider range passed its verification."
        except (TimeLimitError, StudyError) as error:  # Wider ranges may leave the model's domain.
            found, cause = None, str(error)
        if found is None or found.reached is None or found.reached[-1] < WHOLE * start[-1]:
            context.warn(f"The search for the flexibility index ended at {start[-1]:.4g}: {cause}")
            break
        start, best = found.reached, found
        if not found.is_at_its_end:
            break
    return best


def _widest(method: BackoffMethod, context: Context, start: Array | None, end: float) -> _Widest:
    scaled = context.with_model(with_scaled_disturbances(context.model, end))
    with context._run.warnings_apart() as warnings:
        search = NominalSearch(scaled)
        nominal = search.best()
        context.progress("Finding the flexibility index")
        if start is None and nominal.point:
            start = np.append(nominal.point.decisions[:-1], SMALLEST_FACTOR)
        candidate, check = nominal, None
        if start is not None:
            candidate, check = method._best(scaled, search, partial(method.find, scaled, start))
    return _Widest(scaled, candidate, check, end, [*warnings, *(check.warnings if check else ())])


def _with_index(context: Context, answer: Answer, widest: _Widest) -> Answer:
    for warning in widest.warnings:
        if warning not in context.warnings:
            context.warn(f"At the flexibility index: {warning}")
    found = result_keys.flexibility_values(context.model.layout, widest.candidate, widest.check)
    found["flexibility_at_least"] = widest.is_at_its_end
    return evolve(answer, values={**answer.values, **found})
