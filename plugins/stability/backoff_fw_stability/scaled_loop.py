"""A predictive loop in states and plans of like size, so that no tolerance depends on units."""

from __future__ import annotations

import numpy as np
from attrs import evolve
from scipy.sparse import csr_array

from backoff_fw.api import Array, PredictiveLoop
from backoff_fw.control import spectral_radius
from backoff_fw_stability.starts import Starts


def scaled_loop(loop: PredictiveLoop) -> PredictiveLoop:
    """The same loop, limits and signals. The units are powers of two, so no digit is lost."""
    both = np.exp2(np.round(np.log2(_units(loop))))
    state, plan = np.split(both, [len(loop.A)])
    per_state = 1 / state[:, None]
    return evolve(
        loop,
        A=per_state * loop.A * state,
        B=per_state * loop.B * plan,
        E=per_state * loop.E,
        hessian=plan[:, None] * loop.hessian * plan,
        cost_by_state=plan[:, None] * loop.cost_by_state * state,
        cost=loop.cost * plan,
        rows=loop.rows * plan,
        rows_by_state=loop.rows_by_state * state,
        signals={name: row * state for name, row in loop.signals.items()},
        gain_errors={name: per_state * error * both for name, error in loop.gain_errors.items()},
        steady_states=None if loop.steady_states is None else per_state * loop.steady_states,
    )


def _units(loop: PredictiveLoop) -> Array:
    """Of the states, and then of the plan, whose moves each cost as much as a start does."""
    starts, states = Starts(loop), len(loop.A)
    terms = sum(map(abs, loop.gain_errors.values()), abs(np.c_[loop.A, loop.B]))
    A = loop.A / max(1.0, spectral_radius(loop.A))  # The growth of an unstable plant is no size.
    by_starts = _peaks(A, terms[:, :states], np.c_[starts.forcing, starts.before])
    plan = 1 / np.sqrt(np.diag(loop.hessian))
    cost = (plan * (abs(loop.cost_by_state) @ by_starts + np.abs(loop.cost))).max() or 1.0
    plan = plan * cost
    by_moves = _peaks(A, terms[:, :states], loop.B * plan)
    state = np.maximum.reduce([by_starts, by_moves, terms[:, states:] @ plan])
    # A state that nothing moves takes the unit in which it would move the others by theirs.
    effects = np.r_[terms[:, :states], abs(loop.cost_by_state) * plan[:, None] / cost**2]
    while (idle := state == 0).any():
        known = np.r_[np.where(idle, np.inf, state), np.ones(plan.size)]
        strongest = (effects[:, idle] / known[:, None]).max(axis=0)
        state[idle] = 1 / np.where(strongest > 0, strongest, np.inf) if strongest.any() else 1.0
    return np.concatenate([state, plan])


def _peaks(A: Array, terms: Array, pulses: Array) -> Array:
    """The largest terms of each state after some pulses. Their sum may cancel to rounding."""
    step, sizes = csr_array(A), csr_array(terms)
    peaks = abs(pulses).max(axis=1, initial=0)
    for _ in range(len(A)):
        peaks = np.maximum(peaks, sizes @ abs(pulses).max(axis=1, initial=0))
        pulses = step @ pulses
    return np.asarray(peaks)
