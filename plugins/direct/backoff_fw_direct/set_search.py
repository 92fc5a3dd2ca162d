"""From a sample to the top of its hill, without a step outside the uncertainty set."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from backoff_fw.api import Array
from backoff_fw_direct.bundle import Bundle
from backoff_fw_direct.local_search import DIFFERENCE, LocalSearch

_MAX_STEPS = 40  # A smooth top takes a few. Other methods go on from a sharp one.
_MAX_FAILURES = 3  # Steps in a row that lose, as they do across a kink.
_MOST_STRETCH = 100  # Where the ways to the farthest point do not shrink at all.
_QUICK = 0.8  # Ways that shrink by more of each move need no stretch, nor its projection.
_SHORTER = 0.1, 0.5  # The least and the most that is kept of a step that loses.


class SetSearch(LocalSearch):
    """The spectral projected gradient method of Birgin, Martínez and Raydan (2000).

    Where the peak shows no downward bend, the step has no end, and so goes to the set's farthest
    point along the gradient (Frank and Wolfe, 1956). That is the top if the peak is linear.
    """

    def _smoothly(self, start: int, radius: float) -> Array:
        function, length, failures = self._function, np.inf, 0
        shares, last = function.shares[start], None
        for _ in range(_MAX_STEPS):
            value, gradient = self._at(shares)
            if np.isinf(length):
                way = function.farthest(gradient) - shares
                aim, last = shares + _stretch(shares, way, last) * way, (shares, way)
            else:
                aim, last = function.inside(shares + length * gradient), None
            enough = self._precision * self._spread * min(length * self._spread, 1)
            if not gradient @ (aim - shares) > enough:  # A short step promises less.
                break
            # Within the radius, so as not to leap to another hill.
            aim = shares + (aim - shares) * radius / max(abs(aim - shares).max(), radius)
            place = function.run(aim)
            move, gain = function.shares[place] - shares, function.peaks[place][self._row] - value
            promised = gradient @ move
            if gain > 0:
                shares, radius, failures = function.shares[place], 2 * radius, 0
                bend = (gradient - self._at(shares)[1]) @ move
                length = float(move @ move / bend) if bend > 0 else np.inf
            elif promised > 0:
                share = np.clip(promised / (promised - gain) / 2, *_SHORTER)  # A parabola's top.
                length, failures = share * min(move @ move / promised, length), failures + 1
            else:  # The way there leaves a set that is not convex.
                length = _SHORTER[0] * min(radius / abs(gradient).max(), length)
                failures += 1
            if failures == _MAX_FAILURES:
                break
        return shares

    def _is_a_smooth_top(self, shares: Array) -> bool:
        """There a step along the gradient, brought back into the set, promises nothing."""
        gradient, tolerance = self._at(shares)[1], self._precision * self._spread
        if not gradient @ (self._function.farthest(gradient) - shares) > tolerance:
            return True  # No step at all does, which is quicker to see.
        move = self._function.inside(shares + gradient / self._spread) - shares
        return not gradient @ move > tolerance

    def _sharply(self, shares: Array) -> Array:
        """Cutting planes first: space dilation is slow where a kink meets a polytope's edge."""
        function = self._function
        bundle = Bundle(function, self._row, self._spread, self._precision)
        best, is_the_top = bundle.climb(function.run(shares))
        return function.shares[best] if is_the_top else super()._sharply(function.shares[best])

    def _may_rise(self, value: Callable[[Array], float], shares: Array) -> bool:
        """A budget's vertex lies on many kinks, and differences across its edges show no top."""
        steps = DIFFERENCE * np.eye(shares.size)
        needed = value(shares) + self._precision * self._spread
        return any(value(shares + step) > needed for step in (*steps, *-steps))


def _stretch(shares: Array, way: Array, last: tuple[Array, Array] | None) -> float:
    """The secant's factor on the way to the farthest point, which itself moves as it is neared."""
    if last is None:
        return 1.0
    move = shares - last[0]
    shrinking = float((last[1] - way) @ move / (move @ move))
    return 1.0 if shrinking > _QUICK else 1 / max(shrinking, 1 / _MOST_STRETCH)
