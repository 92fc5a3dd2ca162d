"""From a sample to the top of its hill, be that smooth or sharp."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from backoff_fw.api import Array
from backoff_fw_direct.kinks import KinksInBox
from backoff_fw_direct.peak_function import PeakFunction
from backoff_fw_direct.space_dilation import climb_within

_STEEPNESS = 100  # So that the first step goes to the corner that the gradient points at.
_MAX_WIDENINGS = 8  # Doublings of the radius, after which it spans the box.
_LBFGSB = {"maxfun": 40, "maxls": 5, "gtol": 1e-3}  # On a kink, its line search would not end.
_FIRST_STEP = 0.05  # Of the ranges. A shorter one would stay on a bent ridge, and crawl.
DIFFERENCE = 1e-4  # Of the ranges: about the root of the simulator's tolerance.


class LocalSearch:
    """Maximises one constraint's peak, to the `precision` as a share of its `spread`."""

    def __init__(self, function: PeakFunction, row: int, spread: float, precision: float) -> None:
        self._function, self._row = function, row
        self._spread, self._precision = spread, precision

    def maximize(self, start: int, radius: float) -> int:
        """The place of the top, from that of a sample."""
        shares = self._smoothly(start, radius)
        return self._function.run(
            shares if self._is_a_smooth_top(shares) else self._sharply(shares)
        )

    def follow(self, kinks: KinksInBox, start: int) -> None:
        """Go on along the kinks that a top lies on. Straight steps fall off one that is bent."""
        shares = self._function.shares[start]
        under, is_a_ridge = kinks.under(shares)
        if not under.size:
            return

        def value(at: Array) -> float:
            place = self._function.run(kinks.onto(under, at))
            return float(self._function.peaks[place][self._row])

        def on_the_kinks(at: Array) -> tuple[float, Array]:
            # Across a cusp the exact gradient is so steep that its error would hide the rest.
            steps = np.diag(np.where(at > 0.5, -DIFFERENCE, DIFFERENCE))
            return value(at), np.array([(value(at + s) - value(at)) / s.sum() for s in steps])

        value(shares)
        tolerance = self._precision * self._spread
        if is_a_ridge and self._may_rise(value, shares):
            top = climb_within(self._function.inside, on_the_kinks, shares, _FIRST_STEP, tolerance)
            if value(top) > self._function.peaks[start][self._row] + tolerance:
                self.maximize(self._function.run(kinks.onto(under, top)), _FIRST_STEP)

    def _sharply(self, shares: Array) -> Array:
        tolerance = self._precision * self._spread
        return climb_within(self._function.inside, self._at, shares, _FIRST_STEP, tolerance)

    def _may_rise(self, value: Callable[[Array], float], shares: Array) -> bool:
        """Whether a climb along the kinks is worth its start. In a box it soon ends by itself."""
        return True

    def _at(self, shares: Array) -> tuple[float, Array]:
        place = self._function.run(shares)
        return self._function.peaks[place][self._row], self._function.gradient(place, self._row)

    def _is_a_smooth_top(self, shares: Array) -> bool:
        """There the gradient has vanished: what is left to gain is about its square."""
        gradient = self._at(shares)[1]
        gradient = np.where(gradient > 0, shares < 1, shares > 0) * gradient
        return not abs(gradient).max() > self._precision**0.5 * self._spread

    def _smoothly(self, start: int, radius: float) -> Array:
        """L-BFGS-B within `radius` of a sample, so as not to leap to another hill, and onwards."""
        from scipy.optimize import minimize

        best = shares = self._function.shares[start]
        base = highest = self._function.peaks[start][self._row]
        factor = -_STEEPNESS * shares.size / self._spread

        def cost(at: Array) -> tuple[float, Array]:
            nonlocal best, highest
            value, gradient = self._at(at)
            if value >= highest:
                best, highest = at.copy(), value
            return factor * (value - base), factor * gradient

        gradient = self._function.gradient(start, self._row)
        if not gradient[np.where(gradient > 0, shares < 1, shares > 0)].any():
            return shares  # The gradient points out of the box, so L-BFGS-B would end here too.
        options = {**_LBFGSB, "ftol": self._precision}
        for _ in range(_MAX_WIDENINGS):
            lower, upper = np.maximum(shares - radius, 0), np.minimum(shares + radius, 1)
            bounds = list(zip(lower, upper, strict=True))
            shares = minimize(
                cost, shares, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            ).x
            if not np.any(((shares == lower) & (lower > 0)) | ((shares == upper) & (upper < 1))):
                break
            radius *= 2
        return best
