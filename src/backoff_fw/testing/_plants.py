"""Small studies whose answers have closed forms."""

import math
from typing import Any

import numpy as np

from backoff_fw._arrays import Array

Tables = dict[str, Any]


def changed(study: Tables, **model: Any) -> Tables:
    """The study with some tables of its model replaced."""
    return {**study, "model": {**study["model"], **model}}


def lag(rate: str, **model: Any) -> Tables:
    """One state `x` below 2, a decision `u` to maximise, and a disturbance `w` from -0.2 to 0.5."""
    return {
        "study": {"horizon": 20},
        "model": {
            "decisions": {"u": {"min": 0.25, "max": 5, "guess": 1}},
            "disturbances": {"w": {"min": -0.2, "max": 0.5, "nominal": 0}},
            "states": {"x": {"guess": 1, "rate": rate}},
            "constraints": {"high": "x <= 2"},
            "objective": {"maximize": "u"},
            **model,
        },
    }


CURVED = lag("u + w - x^2")
"""Rests at the root of u, and goes to the root of u + w along a hyperbolic tangent."""

DRAINING = lag("sqrt(u + 6*w) - x")
"""At u = 1 its rate gives no number for w below -1/6."""


def curved_response(time: Array, w: float) -> Array:
    """The state of `CURVED` at u = 1, for w above zero."""
    end = math.sqrt(1 + w)
    return np.asarray(end * np.tanh(end * time + math.atanh(1 / end)))


LOOP = lag(
    "",
    disturbances={
        "a": {"min": -0.1, "max": 0.2, "nominal": 0},
        "b": {"min": 0.4, "max": 0.55, "nominal": 0.5},
    },
    states={
        "x": {"guess": 1, "rate": "v"},
        "v": {"guess": 0, "rate": "u + a - 2*(b - 0.5) - x - 0.6*v"},
    },
    constraints={"high": "x <= 2", "low": "x >= -1"},
    objective={"maximize": "3*u"},
)
"""A loop with damping 0.3. Each limit is worst at a mixed corner, at the first peak."""

_DAMPING = 0.3
_FREQUENCY = math.sqrt(1 - _DAMPING**2)
PEAK_TIME = math.pi / _FREQUENCY
PEAK = 1 + math.exp(-_DAMPING * PEAK_TIME)
"""The loop's highest response to a step of one."""
UP, DOWN = np.array([0.2, 0.4]), np.array([-0.1, 0.55])
UP.flags.writeable = DOWN.flags.writeable = False


def loop_step(disturbance: Array) -> float:
    return float(disturbance[0] - 2 * (disturbance[1] - 0.5))


def loop_states(time: Array, disturbance: Array) -> Array:
    """The states of `LOOP` at u = 1, a row for each time."""
    step, decay, angle = loop_step(disturbance), np.exp(-_DAMPING * time), _FREQUENCY * time
    rise = 1 - decay * (np.cos(angle) + _DAMPING / _FREQUENCY * np.sin(angle))
    return np.column_stack([1 + step * rise, step * decay * np.sin(angle) / _FREQUENCY])


def loop_peaks(u: float, disturbance: Array) -> Array:
    """The largest excess over each limit of `LOOP`."""
    reach = PEAK * loop_step(disturbance)
    return np.array([u + max(reach, 0) - 2, -1 - u - min(reach, 0)])


RINGING: Tables = {
    "study": {"method": "mpc", "horizon": 30},
    "model": {
        "kind": "state_space",
        "sample_time": 1,
        "states": ["x", "level"],
        "A": [[-0.5, 0], [0, 0.8]],
        "S": [[1.5], [0]],
        "B": [[0], [0.4]],
        "E": [[1], [1]],
        "decisions": {"u": {"min": 0, "max": 5, "guess": 1}},
        "inputs": {"trim": {"min": -1, "max": 1}},
        "disturbances": {"w": {"min": -0.1, "max": 0.1}},
        "constraints": {"high": "x <= 2"},
        "objective": {"maximize": "u"},
    },
}
"""Sampled. No input reaches `x`, so no tuning matters to it. It rests at u; a step lifts it by
0.1, and a disturbance that changes sign at each sample by 0.2."""


def ringing_response(sequence: Array, samples: int) -> Array:
    """`x` of `RINGING` at u = 1, from sample zero on. The last disturbance stays."""
    held = np.ravel(sequence)[np.minimum(np.arange(samples), np.size(sequence) - 1)]
    return np.append(1.0, 1 + np.convolve(held, (-0.5) ** np.arange(samples))[: samples - 1])
