"""The response to a step, from sector to sector."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from backoff_fw.api import Array, OperatingPoint, SimulationError, Trajectory, show
from backoff_fw_cpwl.canonical_form import Sector
from backoff_fw_cpwl.dynamics import SectorDynamics
from backoff_fw_cpwl.flow import SHARES, STEPS, DenseOutput, Flow

_MAX_BLOCKS = 100_000  # Of steps, within the horizon. Each sector takes one at least.
_LATE_BLOCKS = 300  # A plant that takes this many more after the horizon than before oscillates.
_MISS = 1e-4  # Of a value's swing: how far a cubic over two steps may miss.
_LEAST_SWING = 1e-5  # Of a value's size, so that rounding does not shorten the steps.
MAX_LEVELS = 3  # The most halvings or doublings of a step at once, as misses predict poorly.
_FAR_MISS = 10  # Times the allowed miss: one halving is then unlikely to do.
_FIRST_LEVELS = 2  # The first step is this many doublings above the shortest.
_LONGEST_STEP = 1 / 8  # Of the horizon or the time so far, so that the rows still draw a curve.
_ALL_BITS = 52  # Of a float, so that the last row is at the very end.
# A boundary counts as crossed once it is passed by this share of its argument's size. So a
# trajectory that grazes it, or runs along it, cannot switch without end.
_BAND = 1e-13
_TOGETHER = 1e-3  # Of one of the `SHARES`: boundaries that are reached within it form a corner.
_SHORT_OF = (
    0.1  # Of the way to a boundary: an exit that stops further from it is the cubic's error.
)
_ROUNDING = 1e-12  # Of a constraint's swing: a lesser rise is no new peak.
_RUNAWAY = 1e30  # Times a state's size: beyond any plant, and short of an overflow.
# A state has settled, or is still moving at the end, if its rate would carry it this share of its
# reach in the time so far. The reach is its swing plus the third share of its size.
_SETTLED, _MOVING, _LEAST_REACH = 1e-9, 1e-2, 0.01
_UNSTABLE = 1e-9  # Of the fastest pole: a slower growth is an integrator's rounded zero.


class SectorVisit(NamedTuple):
    """The plant is in `sector` from `time` on, and enters it with `rates`."""

    time: float
    sector: Sector
    rates: Array


class TimeSpan(NamedTuple):
    """A response is followed to the `horizon`, and on to the `end` unless it settles first."""

    horizon: float
    end: float


class Crossing(NamedTuple):
    """An exit from a sector. `moves` says by how many segments each line changes."""

    time: float
    state: Array
    moves: Sector


class SectorResponse:
    """One simulation, by algorithm 2 of Figueroa and Desages (2003).

    States are held as moves from the operating point, with a 1 appended.
    """

    def __init__(
        self,
        dynamics: SectorDynamics,
        point: OperatingPoint,
        disturbance: Array,
        span: TimeSpan,
        on_block: Callable[[], None],
    ) -> None:
        self._dynamics, self._point, self._disturbance = dynamics, point, disturbance
        (self._horizon, self._end), self._on_block = span, on_block
        lines, constraints = dynamics.form.size, len(dynamics.layout.constraints)
        self._arguments, self._excess = slice(0, lines), slice(lines, lines + constraints)
        self._rest = slice(lines + constraints, None)
        self._times: list[Array] = []
        self._rows: list[Array] = []
        self._peaks: list[tuple[float, Array]] = []
        self._blocks = self._late_blocks = 0
        self._level: int | None = None
        self._ending: Literal["settled", "moving", "oscillating", "horizon"] = "settled"
        self._restless = np.zeros(point.states.size, dtype=bool)
        self.visits: list[SectorVisit] = []
        with np.errstate(all="ignore"):
            self._run()
        self.trajectory = self._trajectory()

    def _run(self) -> None:
        columns, sector = self._dynamics.after_step(self._point, self._disturbance)
        time, state, orientation = 0.0, np.append(np.zeros(self._point.states.size), 1.0), 0.0
        while sector is not None:
            generator, watched, sign = self._dynamics.reduced(sector, columns)  # Step 1.
            if not sign or sign == -orientation:
                break
            if not self.visits:
                self._begin(watched)
            self.visits.append(SectorVisit(time, sector, generator.dot(state)))
            if not generator.size:
                return
            crossing = self._follow(Flow(generator, watched), sector, time, state)  # Step 2.
            if crossing is None:
                self._require_stable(generator, time)
                return
            time, state, orientation = crossing.time, crossing.state, sign  # Step 3.
            sector = sector + crossing.moves
        raise self._failure("the unknowns have no solution, or more than one,", time)

    def _begin(self, watched: Array) -> None:
        self._first = watched[:, -1]
        sizes = abs(watched[:, :-1]) @ self._dynamics.sizes[: self._point.states.size]
        sizes += abs(self._first)
        self._band = _BAND * (sizes[self._arguments] + self._dynamics.form.widths)
        self._swings = _LEAST_SWING * sizes + 1e-300
        self._highest = self._first[self._excess]
        self._times.append(np.zeros(1))
        self._rows.append(self._first[None, self._excess.start :])

    def _follow(self, flow: Flow, sector: Sector, time: float, state: Array) -> Crossing | None:
        """Go ahead in ever longer steps, until the sector is left or the motion ends."""
        lower, upper = self._dynamics.form.bounds(sector)
        lower, upper = lower - self._band, upper + self._band
        rates, level = flow.rates(state), self._level
        if level is None:
            within_horizon = math.floor(math.log2(self._horizon / STEPS))
            level = min(flow.short_level + _FIRST_LEVELS, within_horizon)
        while True:
            self._count_block(time)
            # A crossing lands a trifle to either side of its boundary, and so may lie beyond the
            # far side of a thin sector, such as that of a steep switch.
            here = flow.watched[self._arguments].dot(state)
            bounds = np.minimum(lower, here - self._band), np.maximum(upper, here + self._band)
            block = flow.advance(time, state, rates, level)
            index, share, moves = self._first_exit(block, *bounds)
            values = block.points[: 3 * index + 4 : 3]
            swings = np.maximum(self._swings, abs(values - self._first).max(axis=0))
            roughness = float((block.misses[: index // 2 + 1] / swings).max())
            if not roughness <= _MISS and level > flow.short_level:
                level -= 1 if roughness < _FAR_MISS * _MISS else MAX_LEVELS
                continue
            if time + (index + share) * block.step >= self._end:
                whole, share = divmod((self._end - time) / block.step, 1)
                index, share = (int(whole), share) if whole < STEPS else (STEPS - 1, 1.0)
                time, state = self._end, flow.state_at(block, index, share, _ALL_BITS)[1]
            else:
                then, reached = flow.state_at(block, index, share)
                if moves is not None and level > flow.short_level:
                    there = flow.watched[self._arguments].dot(reached)
                    if _falls_short(here, there, moves, lower, upper):
                        level -= MAX_LEVELS
                        continue
                time, state = then, reached
            self._keep(flow, block, index, time, state)
            self._swings = swings
            # A cubic's miss grows with the fourth power of the step.
            doublings = math.log2(_MISS / (2 * roughness + 1e-30)) / 4
            growth = int(min(max(doublings, 0), MAX_LEVELS))
            self._level = level = min(level + growth, self._longest_level(time))
            if self._has_ended(block.states, block.step, time, state, moves is None):
                return None
            if moves is not None:
                return Crossing(time, state, moves)
            rates = block.rates

    def _first_exit(
        self, block: DenseOutput, lower: Array, upper: Array
    ) -> tuple[int, float, Sector | None]:
        """The step, and the share of it, at which the sector is left; and the way out.

        The control points also show an exit that is over before the next node.
        """
        points = block.points[1:, self._arguments]
        suspect: Any = (points < lower) | (points > upper)
        steps = suspect.reshape(STEPS, -1).any(axis=1).nonzero()[0]
        for index in steps.tolist():
            lines = suspect[3 * index : 3 * index + 3].any(axis=0).nonzero()[0]
            arguments = block.between(index, lines)
            above, below = arguments - upper[lines], lower[lines] - arguments
            outside = np.maximum(above, below)
            out = (outside[1:] > 0).nonzero()[0]
            if not out.size:
                continue
            last = int(out[0])
            before, after = outside[last], outside[last + 1]
            parts = np.where(
                after > 0, np.maximum(-before, 0) / abs(after - before).clip(1e-300), 2
            )
            part = float(parts.min())
            # At a corner, all the boundaries that are reached together are crossed at once.
            moves = np.zeros(lower.size, dtype=np.intp)
            moves[lines] = np.where(above[last + 1] > 0, 1, -1) * (parts <= part + _TOGETHER)
            return index, (last + part) * float(SHARES[1]), moves
        return STEPS - 1, 1.0, None

    def _keep(self, flow: Flow, block: DenseOutput, last: int, time: float, state: Array) -> None:
        """Keep the nodes up to a time within step `last`, and the peaks between them."""
        kept = slice(self._excess.start, None)
        rows = block.points[3 : 3 * last + 4 : 3, kept].copy()
        times = block.time + block.step * np.arange(1, last + 2)
        times[-1], rows[-1] = time, flow.watched[kept].dot(state)
        self._times.append(times)
        self._rows.append(rows)
        self._highest = np.maximum(self._highest, rows[:, : self._highest.size].max(axis=0))
        points = block.points[: 3 * last + 4, self._excess]
        is_peaking = np.maximum(points[1::3], points[2::3]) > np.maximum(
            points[3::3], self._highest + _ROUNDING * self._swings[self._excess]
        )
        for index, constraint in zip(*is_peaking.nonzero(), strict=True):
            peak_time, then = flow.peak(block, int(index), self._excess.start + int(constraint))
            if peak_time < time:
                self._peaks.append((peak_time, flow.watched[kept].dot(then)))

    def _longest_level(self, time: float) -> int:
        return math.ceil(math.log2(max(time, self._horizon) * _LONGEST_STEP))

    def _count_block(self, time: float) -> None:
        self._on_block()
        self._late_blocks += time >= self._horizon
        self._blocks += time < self._horizon
        if self._blocks > _MAX_BLOCKS:
            raise self._failure(f"the limit of {_MAX_BLOCKS} sectors and steps is reached", time)

    def _has_ended(self, nodes: Array, step: float, end: float, state: Array, stays: bool) -> bool:
        sizes = self._dynamics.sizes[: state.size - 1]
        if stays and not np.all(abs(state[:-1]) < _RUNAWAY * sizes):
            raise self._failure("the states grow without bound", end)
        if end < self._horizon:
            return False
        rates = abs(np.diff(nodes[(len(nodes) - 1) // 2 :, :-1], axis=0)).max(axis=0) / step
        reach = self._swings[self._rest][: sizes.size] + _LEAST_REACH * sizes
        self._restless = rates * end > _SETTLED * reach
        if stays and not self._restless.any():
            return True
        if end >= self._end:
            self._restless = rates * end > _MOVING * reach
            if self._restless.any():
                self._ending = "moving" if self._end > self._horizon else "horizon"
            return True
        if self._late_blocks > _LATE_BLOCKS + self._blocks:
            self._ending = "oscillating"
        return self._ending != "settled"

    def _require_stable(self, generator: Array, time: float) -> None:
        if self._ending == "settled":
            poles = np.linalg.eigvals(generator[:, :-1])
            if poles.real.max() > _UNSTABLE * abs(poles).max():
                raise self._failure("the plant rests on an unstable steady state", time)

    def _trajectory(self) -> Trajectory:
        point = self._point
        times = np.concatenate([*self._times, [time for time, _ in self._peaks]])
        times, order = np.unique(times, return_index=True)
        rows = np.vstack([*self._rows, *(row for _, row in self._peaks)])[order]
        if not point.states.size:
            times = np.array([math.inf])
        excess, rest = np.split(rows, [self._highest.size], axis=1)
        states, unknowns = np.split(rest + point.rest, [point.states.size], axis=1)
        labels = self._dynamics.layout.states.labels
        return Trajectory(
            time=times,
            states=states,
            unknowns=unknowns,
            excess=excess,
            peak=excess.max(axis=0),
            peak_time=times[excess.argmax(axis=0)],
            ending=self._ending,
            restless=tuple(labels[index] for index in np.flatnonzero(self._restless)),
        )

    def _failure(self, cause: str, time: float) -> SimulationError:
        layout = self._dynamics.layout
        when = f"at time {time:.6g} {layout.time_unit}".strip()
        under = show(layout.disturbances.by_name(self._disturbance)) or "no disturbance"
        return SimulationError(f"{cause} {when}, under {under}", self._disturbance)


def _falls_short(before: Array, after: Array, moves: Sector, lower: Array, upper: Array) -> bool:
    """Whether an exit is only the cubic's error, which is not small beside a thin sector."""
    line = moves.nonzero()[0][0]
    edge = upper[line] if moves[line] > 0 else lower[line]
    return bool(moves[line] * (edge - after[line]) > _SHORT_OF * abs(edge - before[line]))
