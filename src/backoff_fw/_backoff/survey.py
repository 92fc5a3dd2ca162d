"""Steady states over the whole range of the decisions, to tell a local search where to start."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._errors import SimulationError
from backoff_fw._plugins.context import Context

FEW_DECISIONS = 4  # Only so many dimensions can be sampled densely enough to show their basins.
_MAX_SLOW_FAILURES = 4  # To find no steady state takes a hundred times as long as to follow one.


class Sample(NamedTuple):
    """`cost` is the objective, to be minimised. `excess` is each constraint's at rest."""

    decisions: Array
    cost: float
    excess: Array


class Survey:
    """`samples` holds the decisions tried so far at which the plant has a steady state."""

    def __init__(self, context: Context) -> None:
        self._context, self._steady = context, context.model.steady_states
        self._ranges, self._rng = context.model.layout.decisions, context.rng("survey")
        self.is_dense = np.count_nonzero(self._ranges.lower < self._ranges.upper) <= FEW_DECISIONS
        self.samples: list[Sample] = []
        self.tried = 0

    def extend(self, count: int) -> None:
        """Sample on until `count` decisions have been tried, or the time is up."""
        steady, failures = self._steady, 0
        for decisions in self._ranges.spread(self._rng, max(count - self.tried, 0)):
            if self._context.seconds_left() <= 0:
                return
            self.tried += 1
            if failures >= _MAX_SLOW_FAILURES and not self._is_on_a_known_branch(decisions):
                continue
            try:
                sample = self.sample(steady.balanced(decisions))
            except SimulationError:
                failures += 1
                continue
            if np.isfinite([sample.cost, *sample.excess]).all():
                self.samples.append(sample)

    def sample(self, decisions: Array) -> Sample:
        point = self._steady.at(decisions)
        excess = self._steady._scores(self._steady.variables_of(point), decisions)[1]
        return Sample(decisions, self._context.model.layout.sense * point.objective, excess)

    def basins(self, ranked: Sequence[Sample]) -> list[Sample]:
        """Of samples in order from the best, those that are better than all their neighbours.

        This is the topographical method of Törn and Viitanen (1992). Distances go by rank, so that
        they also suit a range that was sampled by orders of magnitude.
        """
        if not ranked:
            return []
        values = np.array([sample.decisions for sample in ranked])
        places = np.column_stack([np.searchsorted(np.sort(v), v) for v in values.T])
        count = 2 * np.count_nonzero(places.any(axis=0)) + 2
        return [
            sample
            for rank, sample in enumerate(ranked)
            if np.argsort(np.linalg.norm(places - places[rank], axis=1))[:count].min() >= rank
        ]

    def _is_on_a_known_branch(self, decisions: Array) -> bool:
        anchor = self._steady._anchor
        follow = self._steady.roots.follow
        return bool(
            anchor and follow(anchor.root, anchor.decisions, decisions, jump=False) is not None
        )
