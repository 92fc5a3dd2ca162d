"""The sizes and speeds of a plant near an operating point, from which tolerances follow."""

import numpy as np
from attrs import frozen

from backoff_fw.api import Algebra, Array, OperatingPoint, finite

# Relative to a state's terms, the smallest swing that rounding lets an integrator resolve.
_RESOLUTION = 1e-5
_TAIL = 1e4


@frozen(eq=False)
class Scales:
    """`floor` is the least scale for each state and unknown, and `first` the one to start with.

    `end` is the time by which every stable mode has died away. A `driven` plant moves even under
    the nominal disturbance, as one with a clock does.
    """

    floor: Array
    first: Array
    fastest: float
    horizon: float
    end: float
    driven: bool

    def is_like(self, other: "Scales") -> bool:
        mine, theirs = (np.r_[s.first, s.fastest, s.end] for s in (self, other))
        return self.driven == other.driven and bool(np.all(abs(np.log10(mine / theirs)) < 1.5))


def measure_scales(algebra: Algebra, point: OperatingPoint, horizon: float | None) -> Scales:
    disturbances, size = algebra.layout.disturbances, point.states.size
    held = algebra.hold(point, disturbances.nominal)
    slopes = algebra.slopes(point.states, point.unknowns, held)[0]
    slopes = finite(slopes)
    poles = np.linalg.eigvals(slopes[:, :size])
    decays = abs(poles.real)[abs(poles.real) > 1e-11 * abs(poles).max()]
    slowest = 1 / decays.min() if decays.size else 0.0
    horizon = horizon or 10 * slowest or 1.0
    fastest = max(float(abs(poles).max()), 1 / horizon)
    widest = np.maximum(abs(disturbances.lower), abs(disturbances.upper))
    terms = abs(slopes) @ abs(np.concatenate([point.states, algebra.hold(point, widest)]))
    # How long a state gathers an error in its rate: it decays, or swings back through another.
    coupling = np.sqrt(abs(slopes[:, :size] * slopes[:, :size].T)).max(axis=1)
    gathered = np.r_[terms / np.maximum(coupling, 1 / horizon), np.zeros(point.unknowns.size)]
    first = np.maximum(abs(point.rest), gathered)
    rates = algebra.evaluate(point.states, point.unknowns, held)[0]
    return Scales(
        floor=_RESOLUTION * first,
        first=np.where(first > 0, first, 1.0),
        fastest=fastest,
        horizon=horizon,
        end=max(_TAIL * horizon, min(100 * slowest, _TAIL**2 * horizon)),
        driven=bool(np.any(abs(rates) > 1e-7 * terms + 1e-300)),
    )
