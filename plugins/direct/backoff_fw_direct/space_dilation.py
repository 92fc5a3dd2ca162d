"""The r-algorithm of Shor (1985), which climbs to the tip of a kink, a cusp or a ridge."""

from collections.abc import Callable

import numpy as np

from backoff_fw.api import Array, Mask

_DILATION = 3  # Of space, across each ridge. With more, the steps collapse in many dimensions.
_GROWTH = 1.4  # Of the step, along a line that goes on rising.
_STEPS_A_DIMENSION = 200  # A tip takes about 40.
_SHORTEST_MOVE = 1e-16  # Of the cube: rounding.


def climb(
    function: Callable[[Array], tuple[float, Array]], start: Array, step: float, tolerance: float
) -> Array:
    """A local maximum in the unit cube, to a `tolerance` in value, from values and gradients.

    Each line is followed until it falls. Space is then stretched along the jump of the gradient, so
    that later lines run along the ridge. The steps need not all gain.
    """
    point, (value, gradient) = start, function(start)
    best, highest, basis = start, value, np.eye(start.size)
    free, steepness = _may_move(start, gradient), abs(gradient).max()
    first, steps, quiet = gradient, 0, 0  # The line's first gradient, and its steps so far.
    for _ in range(_STEPS_A_DIMENSION * start.size):
        turned = basis.T @ (first * free)
        if not turned.any() or quiet > free.sum():
            break
        move = step * basis @ turned / np.linalg.norm(turned)
        inside = np.clip(point + move, 0, 1)
        reached, there = function(inside)
        free |= _may_move(inside, there)
        if reached > highest:
            best, highest = inside, reached
        # An exact penalty makes each face of the cube one more ridge.
        outside = point + move - inside
        reached -= steepness * abs(outside).sum()
        there = np.where(outside, -steepness * np.sign(outside), there)
        slope, jump = float(there @ move), basis.T @ ((there - first) * free)
        # No concave hill falls by more than its slope at the far end says.
        is_on_the_hill = reached >= value + min(slope, 0) - tolerance
        if is_on_the_hill:
            point, value, gradient = point + move, reached, there
        if slope < 0 or first @ move < tolerance / _STEPS_A_DIMENSION:
            is_done = first @ move - slope < tolerance or abs(move).max() < _SHORTEST_MOVE
            jump /= np.linalg.norm(jump) or 1
            basis += (1 / _DILATION - 1) * np.outer(basis @ jump, jump)
            first, steps, quiet = gradient, 0, quiet + 1 if is_done else 0
        elif is_on_the_hill and slope == 0:
            break  # A plateau.
        else:
            step *= (_GROWTH if steps else 1) if is_on_the_hill else 1 / _DILATION
            steps += 1
    return best


def climb_within(
    projection: Callable[[Array], Array],
    function: Callable[[Array], tuple[float, Array]],
    start: Array,
    step: float,
    tolerance: float,
) -> Array:
    """`climb` in a part of the cube, where alone the function is evaluated.

    Outside, the value is that of the nearest point. A penalty would make a ridge of the edge, and
    along a bent ridge the steps crawl.
    """

    def extended(at: Array) -> tuple[float, Array]:
        inside = projection(at)
        value, gradient = function(inside)
        if not (distance := float(np.linalg.norm(at - inside))):
            return value, gradient
        normal = (at - inside) / distance
        return value, gradient - max(float(gradient @ normal), 0) * normal

    return projection(climb(extended, start, step, tolerance))


def _may_move(point: Array, gradient: Array) -> Mask:
    """A coordinate on a face stays there, until some gradient points inwards."""
    return np.asarray(((point > 0) | (gradient > 0)) & ((point < 1) | (gradient < 0)))
