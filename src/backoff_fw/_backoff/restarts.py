"""Where else to start, before a local optimum or a local conflict becomes the answer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from backoff_fw._arrays import Array, distinct
from backoff_fw._backoff.iterate import Iterate
from backoff_fw._backoff.nominal import NominalSearch, warn_of_local_optima
from backoff_fw._backoff.resting_loops import within_reach
from backoff_fw._backoff.survey import Sample
from backoff_fw._backoff.switch_limits import switching_scenarios
from backoff_fw._backoff.verification import Verification, excess_scales
from backoff_fw._backoff.worst_point import WorstPoint, cost_under
from backoff_fw._errors import SimulationError, SolverError, StudyError, TimeLimitError
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.records import Candidate, WorstCase

Found: TypeAlias = tuple[Candidate, Verification | None]

_MAX_RESTARTS = 4  # Each is a whole back-off.
_SCENARIOS = 4  # The tightest worst cases. Others seldom change which samples look promising.
_MOST_BETTER = 64  # Samples with a better objective that are simulated. Usually few have one.
# Before no point is called safe: the samples of a survey with few decisions and with many, and how
# many of those are simulated.
_SAMPLES, _SIMULATED = (256, 32), (128, 8)
_NOISE = 1e-3  # Of a violation or its scale: the error of a rough simulation.


def with_restarts(
    context: Context,
    nominal: NominalSearch,
    first: Callable[[], Found],
    find: Callable[[Context, Array], Found],
) -> Found:
    """The `first` answer with its check; or a better one, from elsewhere in the decisions' ranges.

    Only the warnings of the one that is given are kept.
    """
    with context._run.warnings_apart() as warnings:
        best, check = first()
    cases = check.worst_cases if check else best.worst_cases
    is_local = best.status == "solved" or (best.status == "infeasible" and not best.proven)
    if is_local and best.point and cases:
        context.progress("Looking over the whole range of the decisions")
        screen = _Screen(context, nominal, best.point, cases)
        try:
            for better in _better_answers(context, nominal, find, screen, check is not None):
                (best, check), warnings = better
        except TimeLimitError:
            if check is None:
                raise
            context.warn("The time limit ended the look for better local optima.")
    for warning in warnings:
        context.warn(warning)
    return best, check


def _better_answers(
    context: Context,
    nominal: NominalSearch,
    find: Callable[[Context, Array], Found],
    screen: _Screen,
    is_safe: bool,
) -> Iterator[tuple[Found, list[str]]]:
    """Each beats the one before, and comes with its warnings."""
    starts = screen.for_a_better_point() if is_safe else screen.for_a_safe_point()
    optima, tried = [screen.point.objective] * is_safe, set[bytes]()
    for _ in range(_MAX_RESTARTS):
        if (start := next((s for s in starts if s.tobytes() not in tried), None)) is None:
            break
        tried.add(start.tobytes())
        try:
            with context._run.warnings_apart() as warnings:
                other, check = find(context, start)
        except (StudyError, SolverError):  # Such a fault of this start leaves the first answer.
            continue
        if other.status != "solved" or other.point is None or check is None:
            context.check_time()
        elif all(nominal.differ(other.point.objective, known) for known in optima):
            optima.append(other.point.objective)
            optima.sort(reverse=bool(context.model.layout.maximize))
            if optima[0] == other.point.objective:
                yield (other, check), warnings
                screen = _Screen(context, nominal, other.point, check.worst_cases)
                starts = screen.for_a_better_point()
    if len(optima) > 1 and len(nominal.optima) == 1:
        warn_of_local_optima(context, "safe", optima)


class _Screen:
    """The survey under the worst cases of an answer at `point`, on the true model."""

    def __init__(
        self,
        context: Context,
        nominal: NominalSearch,
        point: OperatingPoint,
        cases: tuple[WorstCase, ...],
    ) -> None:
        context = context.with_part("simulator", "cvodes", tolerance=_NOISE / 10)
        self._context = context.with_part("analyzer", "eigenvalues")
        self._nominal, self._survey, self.point = nominal, nominal.survey, point
        excess = np.array([case.excess for case in cases])
        self._scales = excess_scales(self._context.simulator.algebra, point, abs(excess))
        tightest = [cases[row].disturbance for row in np.argsort(-excess / self._scales)]
        self._scenarios = distinct(tightest)[:_SCENARIOS]
        searching = self._context.with_part("searcher", "gradient")
        with suppress(SimulationError):  # A level limit has no worst case that tells.
            self._scenarios += switching_scenarios(searching, point, [])
        self._least = float(np.max(excess / self._scales))

    def for_a_better_point(self) -> Iterator[Array]:
        """Other nominal optima, and samples that beat the point and are not just beyond it."""
        sense, objective = self._context.model.layout.sense, self.point.objective

        def is_better(cost: float) -> bool:
            return cost < sense * objective and self._nominal.differ(cost, sense * objective)

        yield from within_reach(self._context.model.layout, self.point)
        yield from (p.decisions for p in self._nominal.optima[1:] if is_better(sense * p.objective))
        samples = [s for s in self._survey.samples if is_better(s.cost) and s.excess.max() <= 0]
        case = self.point.case if isinstance(self.point, WorstPoint) else None
        if case and case.disturbance.ndim == 1:
            cost = cost_under(self._context.model, case.disturbance)
            samples = [sample._replace(cost=cost(sample.decisions)) for sample in samples]
            samples = [sample for sample in samples if is_better(sample.cost)]
        yield from self._promising(sorted(samples, key=lambda sample: sample.cost)[:_MOST_BETTER])

    def for_a_safe_point(self) -> Iterator[Array]:
        """Other nominal optima, and samples that are less unsafe or lie in another valley."""
        yield from within_reach(self._context.model.layout, self.point)
        yield from (point.decisions for point in self._nominal.optima[1:])
        kind = 0 if self._survey.is_dense else 1
        self._survey.extend(_SAMPLES[kind])
        yield from self._promising(
            sorted(self._survey.samples, key=self._nominal.violation)[: _SIMULATED[kind]]
        )

    def _promising(self, samples: list[Sample]) -> Iterator[Array]:
        """A ridge on the way to the point shows another valley: the test of Ursem (1999)."""
        violations = {id(sample): max(self._violation(sample.decisions), 0) for sample in samples}
        ranked = sorted(samples, key=lambda sample: (violations[id(sample)], sample.cost))
        for sample in self._survey.basins(ranked):
            if (own := violations[id(sample)]) == np.inf:
                return
            middle = (sample.decisions + self.point.decisions) / 2
            clear = own + _NOISE * (1 + own)
            if own == 0 or clear < self._least or self._violation(middle) > clear:
                yield sample.decisions

    def _violation(self, decisions: Array) -> float:
        try:
            balanced = self._context.model.steady_states.balanced(decisions)
            return float(
                np.max(Iterate(self._context, balanced, self._scenarios).excess / self._scales)
            )
        except SimulationError:
            return np.inf
