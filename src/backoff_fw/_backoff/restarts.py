"""Where else to start, before a local optimum or a local conflict becomes the answer."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from backoff_fw._arrays import Array, distinct
from backoff_fw._backoff.iterate import Iterate
from backoff_fw._backoff.nominal import NominalSearch
from backoff_fw._backoff.survey import Sample
from backoff_fw._backoff.verification import excess_scales
from backoff_fw._errors import SimulationError
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.records import WorstCase

_SCENARIOS = 4  # The tightest worst cases. Others seldom change which samples look promising.
_MOST_BETTER = 16  # Samples with a better objective that are simulated.
# Before no point is called safe: the samples of a survey with few decisions and with many, and how
# many of those are simulated.
_SAMPLES, _SIMULATED = (256, 32), (128, 8)
_NOISE = 1e-3  # Of a violation or its scale: the error of a rough simulation.


class Restarts:
    """Screens the survey under the worst cases of a first answer, at `point`, on the true model."""

    def __init__(
        self,
        context: Context,
        nominal: NominalSearch,
        point: OperatingPoint,
        cases: tuple[WorstCase, ...],
    ) -> None:
        context = context.with_part("simulator", "cvodes", tolerance=_NOISE / 10)
        self._context = context.with_part("analyzer", "eigenvalues")
        self._nominal, self._survey, self._point = nominal, nominal.survey, point
        excess = np.array([case.excess for case in cases])
        self._scales = excess_scales(self._context.simulator.algebra, point, abs(excess))
        tightest = [cases[row].disturbance for row in np.argsort(-excess / self._scales)]
        self._scenarios = distinct(tightest)[:_SCENARIOS]
        self._least = float(np.max(excess / self._scales))

    def for_a_better_point(self) -> Iterator[Array]:
        """Other nominal optima, and samples that beat the point and are not just beyond it."""
        sense, objective = self._context.model.layout.sense, self._point.objective

        def is_better(cost: float) -> bool:
            return cost < sense * objective and self._nominal.differ(cost, sense * objective)

        yield from (p.decisions for p in self._nominal.optima[1:] if is_better(sense * p.objective))
        samples = [s for s in self._survey.samples if is_better(s.cost) and s.excess.max() <= 0]
        yield from self._promising(sorted(samples, key=lambda sample: sample.cost)[:_MOST_BETTER])

    def for_a_safe_point(self) -> Iterator[Array]:
        """Other nominal optima, and samples that are less unsafe or lie in another valley."""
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
            middle = (sample.decisions + self._point.decisions) / 2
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
