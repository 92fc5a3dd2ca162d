"""What an approximation's optimum comes to on the true model, and when two of them agree."""

from __future__ import annotations

import numpy as np
from attrs import frozen

from backoff_fw._arrays import Array
from backoff_fw._backoff.verification import PASSING_VIOLATION
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.records import Candidate, WorstCase

SAFE = PASSING_VIOLATION / 4  # Leaves room for the error of the verification's own simulator.
_NEAR, _GAP_DOUBT = 0.01, 4  # A limit may bind within this share of its scale, plus so many gaps.
# Objectives agree within these shares of their size and of what safety costs. The third share, of
# what the decisions can do, is for where either is zero.
_OF_OBJECTIVE, _OF_BACKOFF, _OF_SPAN = 2e-4, 1e-2, 1e-6
_SAME_VIOLATION = 0.02  # Where no point is safe, the verdict matters more than the figure.
_WASTE, _PAD_COST = 0.1, 0.02  # What spare margins and a pad may cost, of a change that counts.
_PAD_OF_GAP = 0.1  # About how much further a gap moves on a new fit.


@frozen(eq=False, kw_only=True)
class Outcome:
    """An optimum of the approximation, with its point and worst cases as the true model has them.

    `gaps` are the true peaks less the approximate ones. `excess` is what is left to remove, and
    `cost` what the point would come to, by its prices, with every limit just met. `waste` is
    what its spare margins cost.
    """

    candidate: Candidate
    point: OperatingPoint
    gaps: Array
    excess: Array
    scales: Array
    cost: float
    waste: float
    is_exact: bool

    @property
    def is_safe(self) -> bool:
        return bool(np.all(self.excess <= SAFE * self.scales))

    @property
    def near_cases(self) -> dict[int, WorstCase]:
        """The worst cases of the constraints that could bind on another fit."""
        is_near = self.excess + _GAP_DOUBT * abs(self.gaps) > -_NEAR * self.scales
        return {row: case for row, case in enumerate(self.candidate.worst_cases) if is_near[row]}


@frozen
class Resolution:
    """Which changes are too small to be worth another round.

    `nominal` is the objective at the start, and `span` what the decisions can do to it.
    """

    nominal: float
    span: float

    def agree(self, before: Outcome | None, now: Outcome) -> bool:
        if before is None or before.candidate.status != now.candidate.status:
            return False
        if now.candidate.status == "infeasible":
            one, other = (np.max(o.excess / o.scales) for o in (before, now))
            return bool(abs(one - other) <= _SAME_VIOLATION * other)
        return abs(before.cost - now.cost) <= self.at(now)

    def is_tight(self, outcome: Outcome) -> bool:
        return outcome.waste <= _WASTE * self.at(outcome)

    def affordable_pad(self, outcome: Outcome) -> Array:
        """A margin for the gaps to change in, at a cost too small to be worth another round."""
        prices = outcome.candidate.prices
        if outcome.candidate.status != "solved" or prices is None or not prices.any():
            return 0.0 * outcome.gaps
        most = _PAD_COST * self._small_change(outcome) / prices.sum()
        return np.asarray(np.minimum(_PAD_OF_GAP * abs(outcome.gaps), most) * (prices > 0))

    def at(self, outcome: Outcome) -> float:
        """The change of the objective that is not worth another fit."""
        return max(self._small_change(outcome), _OF_SPAN * self.span)

    def _small_change(self, outcome: Outcome) -> float:
        objective = outcome.point.objective
        return min(_OF_OBJECTIVE * abs(objective), _OF_BACKOFF * abs(objective - self.nominal))
