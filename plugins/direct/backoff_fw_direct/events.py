"""Kinks and jumps in the rates that an integrator has stepped over, or is caught on.

Its error estimate sees only the ends of a step. A relief may open and shut between those, and a
state may pass right through a narrow band or a table's spike.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw.api import Array, Mask, Model, finite
from backoff_fw_direct.crossings import Batched, Crossings
from backoff_fw_direct.kinks import kink_arguments
from backoff_fw_direct.response import Response

if TYPE_CHECKING:
    from backoff_fw_direct.ode_simulator import AcceptedSteps, OdeSimulator

_MISSED = 10  # In tolerances: what a step may leave out, as its dense output is no better.
_DIFFERENCE = 1e-4  # Of a step, for the slope of its dense output.
_MOST_STEPS = 800  # In all the parts of a segment, as in one that has no stop.
_MOST_RETRIES = 5  # Each ends earlier than the last, so that one has seldom missed anything.
_CHATTER_TURNS = 4  # Of a gap in one segment.
_NEAR_THE_SWITCH = 1e-2  # Of a swing. A wider oscillation is a limit cycle, and is followed.
_SLOW = 0.1  # Of `max_steps` in a horizon. A search needs hundreds of such responses.
_MIXED, _LASTING = 1e-4, 1e-3  # Of an equation's terms, and of the horizon: sliding, not passing.


class Events:
    """Those of a model with tables or conditions, as its equations are written."""

    def __init__(self, model: Model) -> None:
        s, values = model.symbolic()
        values = type(values)(*ca.substitute(list(values), [s.inputs], [0 * s.inputs]))
        variables = ca.vertcat(s.states, s.unknowns)
        symbols = variables, ca.vertcat(s.decisions, s.disturbances, s.rest)
        equations, moving = ca.vertcat(*values[:2]), ca.vertcat(variables, s.disturbances)
        self._crossings = Crossings(symbols, kink_arguments(equations, moving)[0])
        self._equations = Batched(symbols, equations)
        jumps, _ = kink_arguments(equations, variables, operations=(ca.OP_LT, ca.OP_LE))
        self.has_jumps = bool(jumps.numel())
        self._layout, self._limited = model.layout, _limited_switches(values, s.unknowns)
        self._limited &= model.layout.dead_times == 0  # A line differs from its signal anyway.

    @classmethod
    def of(cls, model: Model) -> Events | None:
        is_smooth = ca.vertcat(*model.symbolic()[1][:3]).is_smooth()
        return None if is_smooth and not model.layout.piecewise else cls(model)

    def integrate(
        self,
        owner: OdeSimulator,
        response: Response,
        start: Array,
        span: tuple[float, float],
        a_stable: bool,
    ) -> AcceptedSteps:
        """As the owner does, but with a stop within each event that it would step over."""
        parts, (now, end), count = [], span, 0
        while now < end and count < _MOST_STEPS:
            stop = end
            for retries_left in reversed(range(_MOST_RETRIES)):
                part = owner.integrate(response, start, (now, stop), a_stable)
                whole = evolve(
                    part, time=np.r_[now, part.time], values=np.vstack([start, part.values])
                )
                missed = (
                    retries_left and part.time.size and self._first_missed(owner, response, whole)
                )
                if not missed or not now < missed < stop:
                    break
                stop = missed
            parts.append(part)
            if stop not in part.time:
                self._refuse_chatter(owner, response, whole)
                break
            now, start, count = stop, part.values[-1], count + part.time.size
        return evolve(
            part,
            time=np.concatenate([part.time for part in parts]),
            values=np.vstack([part.values for part in parts]),
            interpolants=[piece for part in parts for piece in part.interpolants],
        )

    def _first_missed(
        self, owner: OdeSimulator, response: Response, steps: AcceptedSteps
    ) -> float | None:
        """The first time within a step at which the equations are not what it took them for."""
        time, size = steps.time, response.point.states.size
        dense, tolerance = owner.dense_output(response, steps), owner.options.tolerance
        at = self._crossings.times(time, steps.values, response.held_at, dense, tolerance)
        step = np.searchsorted(time, at).clip(1, time.size - 1)
        pairs = np.flatnonzero((step[1:] == step[:-1]) & (at[1:] > at[:-1]))
        if not pairs.size:  # One crossing alone shows at the end of its step.
            return None
        probes = np.r_[(at[pairs] + at[pairs + 1]) / 2, at[pairs + 1]]
        lengths, aside = (
            np.tile(np.diff(t)[k], 2) for t, k in ((at, pairs), (time, step[pairs] - 1))
        )
        aside *= _DIFFERENCE
        values, before, after = np.split(dense(np.r_[probes, probes - aside, probes + aside]), 3)
        rates, residuals = np.hsplit(self._equations(values, response.held_at(probes)), [size])
        slopes = (after - before)[:, :size] / (2 * aside[:, None])
        errors = abs(finite(rates - slopes)) * lengths[:, None] / response.swing[:size]
        is_missed = errors.max(axis=1) > _MISSED * tolerance
        if residuals.size:
            sizes = self._residual_sizes(response, steps.values)
            is_missed |= np.any(abs(residuals) > tolerance**0.5 * sizes, axis=1)
        return float(probes[is_missed].min()) if is_missed.any() else None

    def _refuse_chatter(
        self, owner: OdeSimulator, response: Response, steps: AcceptedSteps
    ) -> None:
        """Steps that go back and forth at a switch, and get nowhere."""
        pace = (steps.time[-1] - steps.time[0]) / steps.time.size
        if not self.has_jumps or pace * _SLOW * owner.options.max_steps > owner.scales.horizon:
            return
        gaps = self._crossings.arguments(steps.values, response.held_at(steps.time))
        moves = np.diff(gaps, axis=0)
        swings = np.diag(response.swing)[: response.point.states.size]
        spans = _moves(self._crossings.arguments, response, steps.values[-1], swings)
        is_near = abs(gaps).max(axis=0) <= _NEAR_THE_SWITCH * spans
        turns = np.count_nonzero(moves[1:] * moves[:-1] < 0, axis=0)
        if np.any(is_near & (turns > _CHATTER_TURNS)):
            cause = self._chatter("too fast to follow (give it a proportional band, with clip)")
            if owner.stand_in:  # On a ramp it may come to rest.
                raise response.gave_up(steps.time[-1], cause)
            raise response.failure(steps.values[-1], steps.time[-1], cause)

    def refuse_mixed_unknowns(
        self, owner: OdeSimulator, response: Response, steps: AcceptedSteps
    ) -> None:
        """A limit would see only the mean of an unknown that chatters."""
        if not self._limited.any():
            return
        size = response.point.states.size
        residuals = self._equations(steps.values, response.held_at(steps.time))[:, size:]
        sizes = self._residual_sizes(response, steps.values)
        is_mixed = np.max(abs(residuals) > _MIXED * sizes, 1, where=self._limited, initial=False)
        lasts = np.diff(steps.time)[is_mixed[1:] & is_mixed[:-1]].sum()
        if lasts > _LASTING * owner.scales.horizon:
            first = int(is_mixed.argmax())
            cause = self._chatter("in an unknown that a limit reads (make that a definition)")
            raise response.failure(steps.values[first], steps.time[first], cause)

    def _chatter(self, how: str) -> str:
        return f"a condition in {self._layout.piecewise_keys('jump') or 'the model'} chatters {how}"

    def _residual_sizes(self, response: Response, values: Array) -> Array:
        """What the swings of the unknowns do to their equations. A ramp inflates those."""
        size = response.point.states.size
        swing = np.minimum(response.swing, abs(values).max(axis=0))
        return _moves(self._equations, response, values[0], np.diag(swing)[size:])[size:]


def _moves(function: Batched, response: Response, row: Array, steps: Array) -> Array:
    """How far its values move in all, by each of some steps from a row."""
    found = function(np.vstack([row, row + steps]), response.held)
    return np.asarray(abs(finite(found - found[0])).sum(axis=0))


def _limited_switches(values: Any, unknowns: Any) -> Mask:
    """The equations of unknowns that hold a jump, and on which a limit depends at once."""
    reads, limited = (
        ca.DM(ca.jacobian_sparsity(column, unknowns), 1).full() > 0 for column in values[1:3]
    )
    rows = (reads & limited.any(axis=0)).any(axis=1)
    while (more := (reads & reads[rows].any(axis=0)).any(axis=1)).sum() > rows.sum():
        rows = more
    return np.asarray(rows & ~np.array([row.is_smooth() for row in ca.vertsplit(values[1])], bool))
