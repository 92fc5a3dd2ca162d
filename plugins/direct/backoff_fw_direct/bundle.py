"""A climb by cutting planes (Kelley, 1960), to where kinks of a peak meet the edges of a set."""

from __future__ import annotations

import numpy as np

from backoff_fw.api import Array
from backoff_fw_direct.peak_function import PeakFunction

_STEPS_A_DIMENSION = 10  # Flat pieces take one step each, and bent ones a few.
_MAX_POINTS = 30  # Extreme points that one step may add. A polytope needs few.
_GOOD_ENOUGH = 0.7  # Of the most that the planes allow: a step need not be the very best.
# Shares of the set that a step may reach. Only a peak that bends upward needs less than the second.
_FIRST_REACH, _SHORT_REACH, _LEAST_REACH = 0.25, 0.05, 1e-3
_LP = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Bundle:
    """The tangent planes of one constraint's peak, in units of its `spread`.

    A step goes to the top of the lowest planes, within a copy of the set that is shrunk about the
    best point. The set is known only by its farthest points, which are added as they are needed.
    """

    def __init__(self, function: PeakFunction, row: int, spread: float, precision: float) -> None:
        self._function, self._row, self._spread, self._precision = function, row, spread, precision
        self._points: list[Array] = []

    def climb(self, best: int) -> tuple[int, bool]:
        """The place of the best sample, and whether the planes show it to be the top."""
        function, places, reach = self._function, [best], _FIRST_REACH
        for _ in range(_STEPS_A_DIMENSION * function.size):
            here = function.shares[best]
            gradients, offsets = self._planes(places, best)
            # A plane that passes below the best point is raised, so that it hides nothing.
            way, most = self._way(here, gradients, abs(offsets) / reach)
            if most <= self._precision:
                return best, True
            places.append(tried := function.run(here + reach * way))
            if function.peaks[tried][self._row] > function.peaks[best][self._row]:
                best, reach = tried, min(2 * reach, 1)
            elif reach > _SHORT_REACH or self._planes([tried], best)[1][0] < -self._precision:
                reach /= 2
            if reach < _LEAST_REACH or places.count(tried) > 2:
                break
        return best, False

    def _planes(self, places: list[int], best: int) -> tuple[Array, Array]:
        """Their gradients, and how far each passes above the `best` sample."""
        function, row = self._function, self._row
        gradients = np.array([function.gradient(place, row) for place in places])
        moves = function.shares[best] - np.array([function.shares[place] for place in places])
        drops = [function.peaks[place][row] - function.peaks[best][row] for place in places]
        return gradients / self._spread, (drops + np.vecdot(gradients, moves)) / self._spread

    def _way(self, here: Array, gradients: Array, offsets: Array) -> tuple[Array, float]:
        """A move within the set that raises the lowest plane, and a bound on what any can gain."""
        from scipy.optimize import linprog

        way, most = 0 * here, np.inf
        for _ in range(_MAX_POINTS):
            moves = np.array([here, *self._points]) - here
            found = linprog(
                np.r_[-1, np.zeros(len(moves))],
                np.column_stack([np.ones(offsets.size), -gradients @ moves.T]),
                offsets,
                [np.r_[0, np.ones(len(moves))]],
                [1],
                bounds=[(None, None), *[(0, None)] * len(moves)],
                options=_LP,
            )
            if not found.success:
                break
            way, weights = found.x[1:] @ moves, -found.ineqlin.marginals
            point = self._function.farthest(weights @ gradients)
            most = float(weights @ (offsets + gradients @ (point - here)))
            if most <= self._precision or found.x[0] >= _GOOD_ENOUGH * most:
                break
            self._points.append(point)
        return way, most
