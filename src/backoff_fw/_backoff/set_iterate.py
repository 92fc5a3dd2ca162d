"""An iterate whose worst cases move with the decisions, along the edge of an uncertainty set."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Self

from backoff_fw._arrays import Array, finite
from backoff_fw._backoff.iterate import Iterate
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.disturbances import Box

_RESTLESS = 3  # A limit that so many scenarios have held has a worst case that keeps shifting.
_MAX_STEPS = 4  # One is exact where the peak is linear in the disturbances.
_NEGLIGIBLE = 1e-9  # Of what the disturbances do to a peak.


def is_curved(box: Box) -> bool:
    """Whether its set is no polytope, whose few vertices serve better as fixed scenarios."""
    return any(factor.program.bent.size for _, factor in box._factors)


class SetIterate(Iterate):
    """Fixed scenarios are tangents to a curved edge, and with many decisions hundreds are needed.

    So a limit gets one more scenario, its *follower*, which climbs anew at each point. The trust
    region then learns the curvature of the worst case, as it does that of any other rise.
    """

    def __init__(self, context: Context, decisions: Array, scenarios: Sequence[Array]) -> None:
        super().__init__(context, decisions, scenarios)
        self._followers: dict[int, int] = {}

    def moved(self, decisions: Array) -> Self:
        for row, count in Counter(row for _, row in self.gradients).items():
            worst = self.scenarios[self.worst_scenario(row)]
            if count >= _RESTLESS and row not in self._followers and worst.ndim == 1:
                self._followers[row] = len(self.scenarios)
                self.add([worst])
        new = super().moved(decisions)
        new._followers = dict(self._followers)
        for row, place in new._followers.items():
            new._climb(place, row)
        return new

    def _climb(self, place: int, row: int) -> None:
        """The conditional gradient method (Frank and Wolfe, 1956), for as long as it gains."""
        simulator, box = self.context.simulator, self.context.box
        for _ in range(_MAX_STEPS):
            here, time = self.scenarios[place], float(self.times[place, row])
            gradient = finite(simulator.gradient(self.point, here, row, time)[1])
            there = box.farthest(gradient)
            if gradient @ (there - here) <= _NEGLIGIBLE * abs(gradient @ (there - box.nominal)):
                return
            (peaks,), (times,) = simulator.peaks(self.point, [there])
            if not peaks[row] > self.peaks[place, row]:
                return
            self.scenarios[place], self.peaks[place], self.times[place] = there, peaks, times
