"""A record by compiled explicit steps, for as long as those get on."""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple

import casadi as ca
import numpy as np

from backoff_fw.api import Array, Compiled, OperatingPoint, Signal, Trajectory, excess_scales
from backoff_fw_direct.ode_simulator import OdeSimulator
from backoff_fw_direct.replay.dormand_prince import NODES, REJECTED, SMOOTH, TO_POWERS, attempt

_TRIES_IN_A_CALL = 128  # Python's share of the time is then small.
_VALUES_IN_A_STRETCH = 200_000  # Many for NumPy, yet within the processor's cache.
# An implicit integrator takes about so many instructions' time for one reading; and for a large
# plant, that of the fewest tries.
_WORK_OF_A_RESTART, _FEWEST_TRIES = 500_000, 50
_HARD_READINGS = 10  # In a row, each with all the tries that it may have, and the steps stall.
_ROUNDING = 1e-10  # Of a limit: a step in which it moves less holds no peak.
_LEAST_SPREAD = 1e-5  # Of a disturbance's size, so that rounding does not pass for motion.


class Place(NamedTuple):
    """The states and unknowns at some time after a reading."""

    reading: int
    after: float
    values: Array


class ExplicitSteps:
    """Of a plant whose variables have this `swing`."""

    def __init__(
        self, simulator: OdeSimulator, point: OperatingPoint, signal: Signal, swing: Array
    ) -> None:
        self._context, self._point, self._signal = simulator.context, point, signal
        self._limit_sizes = excess_scales(simulator.algebra, point, np.zeros(1))
        spread = np.ptp(signal.values, axis=0) + _LEAST_SPREAD * abs(signal.values).max(axis=0)
        self._fixed = np.r_[point.decisions, point.rest, swing, spread, self._limit_sizes]
        one = attempt(simulator.model, simulator.algebra, simulator.options.tolerance)
        self._tries_for_a_reading = max(_WORK_OF_A_RESTART // one.n_instructions(), _FEWEST_TRIES)
        width = one.numel_in(1)
        sizes = one.numel_in(0), width * _TRIES_IN_A_CALL, one.numel_in(2)
        carry, legs, fixed = given = [ca.MX.sym("given", size) for size in sizes]
        rows = []
        for _ in range(_TRIES_IN_A_CALL):
            carry, row = one(carry, legs[carry[0] * width + np.arange(width)], fixed)
            rows.append(row)
        self._tries = Compiled(given, [carry, ca.vertcat(*rows)])

    def follow(self, place: Place) -> Generator[Trajectory, None, Place]:
        """To the end of the record; or to where the plant is stiff, chatters or gives no number."""
        reading, last = place.reading, self._signal.time.size - 1
        carry = np.r_[0, place.after, self._signal.time[-1], place.values]
        credit = most = _HARD_READINGS * self._tries_for_a_reading
        while reading < last and credit > 0:
            first, blocks, legs = reading, list[Array](), self._legs(reading, _TRIES_IN_A_CALL)
            while reading < last and credit > 0:
                self._context.check_time()
                if reading - first + _TRIES_IN_A_CALL > len(legs):
                    legs = self._legs(first, 2 * len(legs))
                window = legs[reading - first :][:_TRIES_IN_A_CALL].ravel()
                carry, rows = self._tries(carry, window, self._fixed)
                blocks.append(rows.reshape(_TRIES_IN_A_CALL, -1))
                blocks[-1][:, 1] += reading
                passed, carry[0] = int(carry[0]), 0
                reading += passed
                credit = min(credit + passed * self._tries_for_a_reading - _TRIES_IN_A_CALL, most)
                if len(blocks) * rows.size > _VALUES_IN_A_STRETCH:
                    break
            rows = np.vstack(blocks)
            if (rows := rows[(rows[:, 0] != REJECTED) & (rows[:, 1] < last)]).size:
                yield self._trajectory(rows)
        return Place(reading, float(carry[1]), carry[3:])

    def _legs(self, first: int, count: int) -> Array:
        """Past the last reading they are level, and their steps are thrown away."""
        rows = np.minimum(np.arange(first, first + count + 1), self._signal.time.size - 1)
        lengths, values = np.diff(self._signal.time[rows]), self._signal.values[rows]
        lengths[lengths == 0] = lengths[0]
        return np.column_stack([lengths, values[:-1], np.diff(values, axis=0) / lengths[:, None]])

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
