"""The response of a large fit, which crosses many boundaries with one matrix exponential."""

from __future__ import annotations

import math
from bisect import bisect
from typing import Any, NamedTuple

import numpy as np

from backoff_fw.api import Array, Mask
from backoff_fw_cpwl.canonical_form import Sector
from backoff_fw_cpwl.flow import STEPS, ForcedFlow
from backoff_fw_cpwl.response import MAX_LEVELS, SectorResponse, SectorVisit

_MAX_SWEEPS, _FEW_SWEEPS = 6, 3  # With more than a few, a nearer sector's exponential is cheaper.
_CONTRACTION = 0.5  # Of the last change: while each is less, all the rest add up to no more.
_ROUNDING = 1e-13  # Of a rate's terms.
# The error must also die away with the motion in a block, or it would keep the plant from rest.
_OF_MOTION, _AT_REST = 0.01, 1e-9
_BEND = 0.3  # In roots of the tolerance: a parabola then finds a peak to about the tolerance.
_LEAST_SWING = 0.25  # Of the range of the fit, whose own error is a share of that range too.
_CHORD = 1 / 8  # Of the second difference: how far a chord is off.
_SHORT_BLOCK = STEPS // 4  # Fewer good steps than these waste most of a block.
_SHORTEST = 1e-10  # Of the time, or the fastest mode's. Such a step fails only if it is not finite.


class _Block(NamedTuple):
    """A column for each node. The errors have an entry for each step, in tolerances."""

    rows: Array
    rates: Array
    sectors: Sector
    sweeps: int
    sweep_errors: Array
    step_errors: Array


class RelaxedResponse(SectorResponse):
    """Algorithm 2 for a fit without unknowns, at a cost that no crossing adds to.

    It keeps one sector's exponential while the path runs on into others. What their equations
    differ by is a forcing, which each sweep over a block of steps takes from the path of the last
    one. That is the waveform relaxation of Lelarasmee, Ruehli and Sangiovanni-Vincentelli (1982).
    `tolerance` is a step's error, as a share of each value's swing.
    """

    def __init__(self, *arguments: Any, tolerance: float) -> None:
        self._tolerance = tolerance
        super().__init__(*arguments)

    def _run(self) -> None:
        self._columns, sector = self._dynamics.after_step(self._point, self._disturbance)
        assert sector is not None
        generator, watched = self._hold(sector)
        self._begin(watched)
        self._swings += _LEAST_SWING * abs(watched[:, :-1]) @ self._dynamics.ranges
        time, state, rates = 0.0, np.eye(watched.shape[1])[-1], generator[:, -1]
        self.visits.append(SectorVisit(time, sector, rates))
        if np.all(abs(rates) <= self._noise(state)):  # Nothing moves.
            self._times.append(np.array([self._horizon]))
            self._rows.append(self._rows[0])
            self._require_stable(generator, time)
            return
        level = min(self._flow.series_level, math.floor(math.log2(self._horizon / STEPS)))
        while True:
            self._count_block(time)
            block, step = self._relax(state, rates, level), 2.0**level
            count = _leading(np.maximum(block.sweep_errors, block.step_errors) <= 1)
            if count:
                time, nodes = self._keep_nodes(block, count, time, step)
                state, rates = nodes[-1], block.rates[:, count]
                if self._has_ended(nodes, step, time, state, stays=True):
                    break
            elif step < _SHORTEST * max(time, min(2.0**self._flow.series_level, self._horizon)):
                raise self._failure("the steps vanish", time)
            level = min(level + self._adapt(block, count), self._longest_level(time))
        self._require_stable(self._hold(self.visits[-1].sector)[0], time)
        self._add_peaks()

    def _hold(self, sector: Sector) -> tuple[Array, Array]:
        """Go on with the exponential of a sector, whose generator and watched values it returns."""
        generator, watched, _ = self._dynamics.reduced(sector, self._columns)
        self._held, self._flow = sector, ForcedFlow(generator[:, :-1])
        self._held_excess = watched[self._excess, :-1]
        return generator, watched

    def _noise(self, state: Array) -> Array:
        """The rounding in each rate."""
        terms = abs(self._flow.A).dot(self._dynamics.sizes + abs(state[:-1]))
        return np.asarray(_ROUNDING * terms)

    def _relax(self, state: Array, rates: Array, level: int) -> _Block:
        """Sweep until the path stands still. A node depends on no later one, which may diverge."""
        form, flow, size = self._dynamics.form, self._flow, rates.size
        swings = self._swings[self._excess.start :, None]
        noise = self._noise(state)[:, None]
        start, by_states = self._columns.dot(state)[:, None], self._columns[:, :-1]
        forcing = np.repeat(rates[:, None], STEPS + 1, axis=1)
        moves, change, settled = flow.advance(forcing, level), 0.0 * forcing, 0
        motion = float(np.nanmax(abs(moves) / swings[-size:], initial=0))
        allowed = swings * min(self._tolerance, _OF_MOTION * motion + _AT_REST)
        for sweep in range(1, _MAX_SWEEPS + 1):
            sectors, values = form.locate(start + by_states.dot(moves))
            rates, excess = values[form.size : form.size + size], values[form.size + size :]
            newer, enough = rates - flow.A.dot(moves), _CONTRACTION * change + noise
            path, change, forcing = moves, abs(newer - forcing), newer
            moves = flow.advance(forcing, level)
            # A stiff sector damps each change, also where the path has left it for a slack one.
            misses = np.maximum(abs(moves - path), (change > enough) * change * 2.0**level)
            sweep_errors = (misses / allowed[-size:]).max(axis=0)[1:]
            before, settled = settled, _leading(sweep_errors <= 1)
            if settled == STEPS or (sweep >= _FEW_SWEEPS and settled <= before):
                break
        rows = np.vstack([excess, state[:-1, None] + moves])
        # Between two nodes, what the held sector leaves out is taken to be straight.
        left_out = np.vstack([excess - self._held_excess.dot(path), flow.kick(forcing, level)])
        rows[: len(excess)] += self._held_excess.dot(moves - path)
        bends = abs(np.diff(rows, 2)) / (swings * _BEND * math.sqrt(self._tolerance))
        errors = np.maximum(abs(np.diff(left_out, 2)) / allowed, bends).max(axis=0) * _CHORD
        return _Block(rows, rates, sectors, sweep, sweep_errors, np.append(errors[0], errors))

    def _adapt(self, block: _Block, count: int) -> int:
        """Hold a nearer sector where the sweeps were slow, and say how often to double the step."""
        error = float(np.nan_to_num(block.step_errors[: count + 1].max(), nan=np.inf))
        doublings = int(np.clip(-math.log2(error + 1e-30) // 2, -MAX_LEVELS, MAX_LEVELS))
        # The next step ends in the sector ahead. A much shorter one may stop before it.
        sector = block.sectors[:, min(count + 1, STEPS) if count else 0]
        is_slow = block.sweeps > _FEW_SWEEPS or not block.sweep_errors.max() <= 1
        if is_slow and not np.array_equal(sector, self._held):
            self._hold(sector)
        elif count < _SHORT_BLOCK:
            doublings = min(doublings, -1)
        return doublings if count == STEPS else min(doublings, 0 if count else -2)

    def _keep_nodes(
        self, block: _Block, count: int, time: float, step: float
    ) -> tuple[float, Array]:
        """Keep some steps, up to the end. Returns the last time, and each node's `(x, 1)`."""
        count = min(count, math.ceil((self._end - time) / step))
        times, rows = time + step * np.arange(count + 1), block.rows[:, : count + 1].T.copy()
        nodes = np.column_stack([rows[:, self._highest.size :], np.ones(count + 1)])
        if times[-1] > self._end:
            rows[-1] += (rows[-2] - rows[-1]) * (times[-1] - self._end) / step
            times[-1] = self._end
        self._times.append(times[1:])
        self._rows.append(rows[1:])
        kept = slice(self._excess.start, None)
        reached = abs(rows - self._first[kept]).max(axis=0)
        self._swings[kept] = np.maximum(self._swings[kept], reached)
        for node in np.flatnonzero(np.diff(block.sectors[:, : count + 1]).any(axis=0)).tolist():
            sector, rates = block.sectors[:, node + 1].copy(), block.rates[:, node].copy()
            self.visits.append(SectorVisit(times[node : node + 2].mean(), sector, rates))
        return float(times[-1]), nodes

    def _add_peaks(self) -> None:
        """The top of the parabola through each constraint's highest node and its neighbours."""
        times, rows = np.concatenate(self._times), np.vstack(self._rows)
        for constraint, node in enumerate(rows[:, : self._highest.size].argmax(axis=0).tolist()):
            if 0 < node < times.size - 1 and not self._snap(constraint, times[node - 1 : node + 2]):
                before, now, after = times[node - 1 : node + 2]
                rise = (rows[node] - rows[node - 1]) / (now - before)
                bend = ((rows[node + 1] - rows[node]) / (after - now) - rise) / (after - before)
                top = (before + now - rise[constraint] / bend[constraint]) / 2
                if before < top < after:
                    chord = rise + (top - before) * bend
                    self._peaks.append((top, rows[node] + (top - now) * chord))

    def _snap(self, constraint: int, times: Array) -> bool:
        """Whether a kink in the constraint makes its peak. The crossing is then put at the peak."""
        form, visits = self._dynamics.form, self.visits
        first, last = (bisect(visits, time, key=lambda visit: visit.time) for time in times[::2])
        row = np.arange(len(self._columns)) == form.size + self._point.states.size + constraint
        for index in range(first, last):
            sector = visits[index - 1].sector
            sides = (visits[index].sector - sector) * form.is_kink
            if sides.any() and form.bends(sector, sides, 1.0 * row).min() < 0:
                visits[index] = visits[index]._replace(time=times[1])
                return True
        return False


def _leading(are_good: Mask) -> int:
    return int(np.append(are_good, False).argmin())
