"""A record by compiled explicit steps, for as long as those get on."""

from __future__ import annotations

from collections.abc import Generator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from backoff_fw.api import Array, Compiled, OperatingPoint, Signal, Trajectory, excess_scales
from backoff_fw_direct.ode_simulator import OdeSimulator
from backoff_fw_direct.replay.dormand_prince import REJECTED, SMOOTH, attempt
from backoff_fw_direct.replay.recent_past import ENTRY, IN_VIEW, NODES, TO_POWERS, RecentPast

_TRIES_IN_A_CALL = 128  # Python's share of the time is then small.
_VALUES_IN_A_STRETCH = 200_000  # Many for NumPy, yet within the processor's cache.
# An implicit integrator takes about so many instructions' time for one reading; and for a large
# plant, that of the fewest tries.
_WORK_OF_A_RESTART, _FEWEST_TRIES = 2_000_000, 100
_HARD_READINGS = 10  # In a row, each with all the tries that it may have, and the steps stall.
_STEPS_IF_DRIVEN = 200  # In a horizon, as a clock can bring on a pulse. Each has ten looks.
_ROUNDING = 1e-10  # Of a limit: a step in which it moves less holds no peak.
_LEAST_SPREAD = 1e-5  # Of a disturbance's size, so that rounding does not pass for motion.


class Place(NamedTuple):
    """The states and unknowns at some time after a reading."""

    reading: int
    after: float
    values: Array


def _in_a_row(one: Any, shelved: int) -> Compiled:
    """An `attempt` after another, each of which looks up its own leg and its view of the past."""
    width, lines = one.numel_in(1), one.numel_out(2) // ENTRY
    sizes = one.numel_in(0), width * _TRIES_IN_A_CALL, shelved, one.numel_in(3)
    given = [ca.MX.sym("given", size) for size in sizes]
    (carry, legs, shelves, fixed), rows, entries = map(ca.MX, given), [], []

    def span(places: Any, count: int) -> Any:
        return ca.vec(ca.repmat(ENTRY * places.T, count) + np.tile(np.c_[:count], lines))

    for _ in range(_TRIES_IN_A_CALL):
        leg, before = legs[carry[0] * width + np.arange(width)], carry
        views = shelves[span(carry[-2 * lines : -lines], ENTRY * IN_VIEW)] if lines else shelves
        carry, row, new = one(carry, leg, views, fixed)
        if lines:
            shelves.nz[span(before[-lines:], ENTRY)] = new
        rows.append(row)
        entries.append(new)
    return Compiled(given, [carry, ca.vertcat(*rows), ca.vertcat(*entries)])


class ExplicitSteps:
    """Of a plant whose variables have this `swing`, and were at their `start` before the record."""

    def __init__(
        self,
        simulator: OdeSimulator,
        point: OperatingPoint,
        signal: Signal,
        swing: Array,
        start: Array,
    ) -> None:
        self._context, self._point, self._signal = simulator.context, point, signal
        self._limit_sizes = excess_scales(simulator.algebra, point, np.zeros(1))
        spread = np.ptp(signal.values, axis=0) + _LEAST_SPREAD * abs(signal.values).max(axis=0)
        dead_times = simulator.model.layout.dead_times
        lines = point.states.size + np.flatnonzero(dead_times)
        sizes = swing, spread, self._limit_sizes, swing[lines]
        is_driven = point.states.size and simulator.scales.driven
        longest = simulator.scales.horizon / _STEPS_IF_DRIVEN if is_driven else np.inf
        longest = simulator.options.max_step or longest
        self._fixed = np.concatenate([point.decisions, point.rest, *sizes, [longest]])
        self.past = RecentPast(dead_times[dead_times > 0], start[lines], _TRIES_IN_A_CALL)
        algebra = simulator.lines.algebra if lines.size else simulator.algebra
        one = attempt(simulator.model, algebra, simulator.options.tolerance)
        self._tries_for_a_reading = max(_WORK_OF_A_RESTART // one.n_instructions(), _FEWEST_TRIES)
        self._tries = _in_a_row(one, self.past.size)

    def follow(self, place: Place) -> Generator[Trajectory, None, Place]:
        """To the end of the record; or to where the plant is stiff, chatters or gives no number."""
        reading, last = place.reading, self._signal.time.size - 1
        carry = np.r_[0, place.after, self._signal.time[-1], 0, place.values]
        credit = most = _HARD_READINGS * self._tries_for_a_reading
        while reading < last and credit > 0:
            first, blocks, legs = reading, list[Array](), self._legs(reading, _TRIES_IN_A_CALL)
            while reading < last and credit > 0:
                self._context.check_time()
                if reading - first + _TRIES_IN_A_CALL > len(legs):
                    legs = self._legs(first, 2 * len(legs))
                window = legs[reading - first :][:_TRIES_IN_A_CALL].ravel()
                shelves, places = self.past.shelves()
                given = np.concatenate([carry, places]), window, shelves, self._fixed
                following, rows, entries = self._tries(*given)
                carry, places = following[: carry.size], following[carry.size :]
                rows = rows.reshape(_TRIES_IN_A_CALL, -1)
                rows[:, 1] += reading
                is_kept = (rows[:, 0] != REJECTED) & (rows[:, 1] < last)
                blocks.append(rows[is_kept])
                self.past.advance(places, entries.reshape(len(rows), -1)[is_kept])
                passed, carry[0] = int(carry[0]), 0
                reading += passed
                credit = min(credit + passed * self._tries_for_a_reading - _TRIES_IN_A_CALL, most)
                if len(blocks) * rows.size > _VALUES_IN_A_STRETCH:
                    break
            if (rows := np.vstack(blocks)).size:
                yield self._trajectory(rows)
        return Place(reading, float(carry[1]), carry[4:])

    def _legs(self, first: int, count: int) -> Array:
        """Past the last reading they are level, and their steps are thrown away."""
        rows = np.minimum(np.arange(first, first + count + 1), self._signal.time.size - 1)
        lengths, values = np.diff(self._signal.time[rows]), self._signal.values[rows]
        lengths[lengths == 0] = lengths[0]
        slopes = np.diff(values, axis=0) / lengths[:, None]
        return np.column_stack([self._signal.time[rows[:-1]], lengths, values[:-1], slopes])

    def _trajectory(self, rows: Array) -> Trajectory:
        """With a row at each node, and wherever a limit peaks or is crossed between those."""
        began, step = self._signal.time[rows[:, 1].astype(int)] + rows[:, 2], rows[:, 3]
        nodes, total = rows[:, 4:].reshape(len(rows), NODES.size, -1), self._point.rest.size
        places = self._turns(nodes[..., total:], rows[:, 0] == SMOOTH)
        steps, shares = np.divmod(places, 2)
        steps = steps.astype(int)
        weights = np.vander(shares, NODES.size) @ TO_POWERS
        time = np.append(began[:, None] + step[:, None] * NODES[:-1], began[-1] + step[-1])
        values = np.vstack([nodes[:, :-1].reshape(time.size - 1, -1), nodes[-1, -1]])
        before = steps * (NODES.size - 1) + NODES[:-1].searchsorted(shares, "right")
        time = np.insert(time, before, began[steps] + shares * step[steps])
        values = np.insert(values, before, np.einsum("sn,snv->sv", weights, nodes[steps]), axis=0)
        states, unknowns, excess = np.hsplit(values, [self._point.states.size, total])
        return Trajectory(
            time=time,
            states=states,
            unknowns=unknowns,
            excess=excess,
            peak=excess.max(axis=0),
            peak_time=time[excess.argmax(axis=0)],
        )

    def _turns(self, excess: Array, is_smooth: Array) -> Array:
        """Twice the number of a step plus the share of it, for each peak and crossing of note."""
        from scipy.interpolate import PPoly

        by_node = np.ascontiguousarray(excess.swapaxes(0, 1))
        bend = abs(np.diff(by_node, 2, axis=0)).max(axis=0)  # Far more than lies between two nodes.
        low, high = by_node.min(axis=0), by_node.max(axis=0)
        counts = is_smooth[:, None] & (high - low > _ROUNDING * self._limit_sizes)
        turning = np.diff(by_node, axis=0)
        may_turn = (turning.min(axis=0) < bend) & (turning.max(axis=0) > -bend)
        may_peak = may_turn & (high + bend >= np.minimum(high.max(axis=0), 0))
        found = [np.zeros(0)]
        for order, wanted in enumerate([(low - bend <= 0) & (high + bend >= 0), may_peak]):
            steps, limits = np.nonzero(wanted & counts)
            if steps.size:
                curves = PPoly(TO_POWERS @ by_node[:, steps, limits], np.arange(steps.size + 1))
                roots = curves.derivative(order).roots(discontinuity=False, extrapolate=False)
                which, shares = np.divmod(roots[roots < steps.size], 1)
                found.append(2 * steps[which.astype(int)] + shares)
        return np.unique(np.concatenate(found))
