"""The sizes and speeds of a plant near an operating point, from which tolerances follow."""

from typing import Any

import numpy as np
from attrs import frozen

from backoff_fw.api import Algebra, Array, OperatingPoint, finite
from backoff_fw_direct.eigenvalues import ZERO_RATE

_RESOLUTION = 1e-5  # Of a state's terms: the smallest swing that rounding lets one resolve.
_TAIL = 1e4  # Horizons for which a drift is followed. Implicit steps grow, so this is cheap.
# In slowest time constants: a horizon where the study has none, and where every mode is gone.
_HORIZON, _DECAYED = 10, 100
_ALIKE = 1.5  # Decades within which scales serve on, and no integrator is built anew.
_AT_REST = 1e-7  # Of its terms: a larger rate at the steady state is not the root's error.


@frozen(eq=False)
class PlantScales:
    """`floor` is the least swing of each state and unknown, and `first` the one to start with.

    A *swing* is how far a variable moves in a response: the unit in which it is integrated.
    `lags` say how long each state gathers a change in its rate, and `end` is the time by which
    every stable mode has died away. A `driven` plant moves even under the nominal disturbance, as
    one with a clock does.
    """

    floor: Array
    first: Array
    lags: Array
    fastest: float
    horizon: float
    end: float
    driven: bool

    def is_like(self, other: "PlantScales") -> bool:
        mine, theirs = (np.r_[s.first, s.fastest, s.end] for s in (self, other))
        return self.driven == other.driven and bool(np.all(abs(np.log10(mine / theirs)) < _ALIKE))


def measure_scales(algebra: Algebra, point: OperatingPoint, horizon: float | None) -> PlantScales:
    disturbances, size = algebra.layout.disturbances, point.states.size
    held = algebra.hold(point, disturbances.nominal)
    at = point.states, point.unknowns, held
    jacobian = abs(finite(algebra.slopes(*at, sparse=True)[0]))
    by_states, modes = jacobian[:, :size], algebra.poles(*at, sparse=True)
    dead_time = float(algebra.layout.dead_times.max(initial=0))
    poles = np.linalg.eigvals(finite(algebra.state_matrix(*at))) if dead_time else modes
    decays = abs(modes.real)[abs(modes.real) > ZERO_RATE * abs(modes).max()]
    slowest = max(1 / decays.min() if decays.size else 0.0, dead_time)
    horizon = horizon or _HORIZON * slowest or 1.0
    fastest = max(float(abs(poles).max()), 1 / horizon)
    widest = np.maximum(abs(disturbances.lower), abs(disturbances.upper))
    terms = jacobian @ abs(np.concatenate([point.states, algebra.hold(point, widest)]))
    # A state decays, or swings back through another.
    loops: Any = (by_states * by_states.T).max(axis=1)
    coupling = np.sqrt(loops if isinstance(loops, np.ndarray) else loops.toarray())
    lags = 1 / np.maximum(coupling, 1 / horizon)
    states = known = np.maximum(abs(point.states), terms * lags)
    # A state that rests at zero, behind others that do, takes its size from theirs.
    while (passed := np.where(states > 0, 0, by_states @ states * lags)).any():
        states = states + passed
    follows = abs(finite(algebra.unknowns_jacobian(*at, sparse=True)))
    unknowns = np.maximum(abs(point.unknowns), follows @ np.r_[states, algebra.hold(point, widest)])
    first = np.r_[states, unknowns]
    rates = algebra.evaluate(*at)[0]
    return PlantScales(
        floor=_RESOLUTION * np.r_[known, unknowns],
        first=np.where(first > 0, first, 1.0),
        lags=lags,
        fastest=fastest,
        horizon=horizon,
        end=max(_TAIL * horizon, min(_DECAYED * slowest, _TAIL**2 * horizon)),
        driven=bool(np.any(abs(rates) > _AT_REST * terms + 1e-300)),
    )
