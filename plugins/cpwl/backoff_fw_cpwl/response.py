"""Algorithm 2: the response to a step, from sector to sector."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from backoff_fw.api import Array, OperatingPoint, SimulationError, Trajectory, show
from backoff_fw_cpwl.flow import LOOKS, OCTAVES, SHARES, Flow, Looks
from backoff_fw_cpwl.form import Sector
from backoff_fw_cpwl.plant import Plant

MOST_BLOCKS = 100_000
"""Blocks of looks within the horizon. Each sector takes one at least."""
_LATE_BLOCKS = 300
_ROUGH, _SMOOTH = 1e-4, 1e-8
"""The roughness of looks that miss nothing, and of those between which a cubic is exact."""
_BAND = 1e-9
"""A boundary counts as crossed once it is passed by this share of its argument's range. So a
trajectory that grazes it, or runs along it, cannot switch without end."""


class Leg(NamedTuple):
    """The plant is in `sector` from `time` on."""

    time: float
    sector: Sector


class Span(NamedTuple):
    """A response is followed to the `horizon`, and on to the `end` unless it settles first."""

    horizon: float
    end: float


class Crossing(NamedTuple):
    time: float
    state: Array
    moves: Sector


class Response:
    """One simulation. States are held as moves from the operating point, with a 1 appended."""

    def __init__(
        self,
        plant: Plant,
        point: OperatingPoint,
        disturbance: Array,
        span: Span,
        check_time: Callable[[], None],
    ) -> None:
        self._plant, self._point, self._disturbance = plant, point, disturbance
        (self._horizon, self._end), self._check_time = span, check_time
        lines, constraints = plant.form.size, len(plant.layout.constraints)
        self._arguments, self._excess = slice(0, lines), slice(lines, lines + constraints)
        self._rest = slice(lines + constraints, None)
        self._times: list[Array] = []
        self._rows: list[Array] = []
        self._peak, self._peak_time = np.full(constraints, -np.inf), np.zeros(constraints)
        self._blocks = self._late_blocks = 0
        self._level: int | None = None
        self._ending: Literal["settled", "moving", "oscillating", "horizon"] = "settled"
        self._restless = np.zeros(point.states.size, dtype=bool)
        self.legs: list[Leg] = []
        with np.errstate(all="ignore"):
            self._run()
        self.trajectory = self._trajectory()

    def _run(self) -> None:
        along, sector = self._plant.after_step(self._point, self._disturbance)
        time, state, orientation = 0.0, np.append(np.zeros(self._point.states.size), 1.0), 0.0
        while sector is not None:
            generator, watched, sign = self._plant.reduced(sector, along)  # Step 1.
            if not sign or sign == -orientation:
                break
            if not self.legs:
                self._begin(watched)
            self.legs.append(Leg(time, sector))
            if not generator.size:
                return
            crossing = self._follow(Flow(generator, watched), sector, time, state)  # Step 2.
            if crossing is None:
                return
            time, state, orientation = crossing.time, crossing.state, sign  # Step 3.
            sector = sector + crossing.moves
        raise self._failure("the unknowns have no solution, or more than one,", time)

    def _begin(self, watched: Array) -> None:
        self._first = watched[:, -1]
        sizes = abs(watched[:, :-1]) @ self._plant.sizes[: self._point.states.size]
        widths = self._plant.form.widths
        self._band = _BAND * widths + 1e-14 * (sizes + abs(self._first))[self._arguments]
        self._scales = 1e-5 * (sizes + abs(self._first)) + 1e-300
        self._scales[self._arguments] += widths
        self._record(np.zeros(1), self._first[None])

    def _follow(self, flow: Flow, sector: Sector, time: float, state: Array) -> Crossing | None:
        """Look ahead in ever longer steps, until the sector is left or the motion ends."""
        lower, upper = self._plant.form.bounds(sector)
        self._lower, self._upper = lower - self._band, upper + self._band
        start, level = flow.start(state), self._level
        if level is None:
            level = min(flow.short_level + 2, math.floor(math.log2(self._horizon / LOOKS)))
        while True:
            self._count_block(time)
            looks = flow.look(time, start, level)
            moved = abs(looks.values - self._first).max(axis=0)
            # What lies past the next boundary never happens, and must not set the scale.
            roughness = looks.roughness(self._scales + np.minimum(moved, 1e3 * self._scales))
            if not roughness <= _ROUGH and level > flow.short_level:
                level -= 2 if roughness < 100 * _ROUGH else 4
                continue
            crossing = self._first_crossing(flow, looks, roughness)
            end = min(crossing.time if crossing else time + LOOKS * looks.step, self._end)
            self._take(flow, looks, end)
            self._level = level
            if end == self._end:
                self._record(
                    np.array([end]), (flow.watched @ flow.after(start[0], end - time))[None]
                )
            if self._has_ended(looks, end, crossing is None):
                return None
            if crossing:
                self._record(np.array([end]), (flow.watched @ crossing.state)[None])
                return crossing
            time, start = end, looks.motion[-2:]
            level += int(min(math.log2(_ROUGH / (2 * roughness + 1e-30)) / 4, 3))
            level = min(level, math.ceil(math.log2(max(time, self._horizon) / 8)))

    def _first_crossing(self, flow: Flow, looks: Looks, roughness: float) -> Crossing | None:
        """The first exit from the sector, also one that is over before the next look."""
        least, most = looks.hull(self._arguments)
        doubt = roughness * self._scales[self._arguments] if roughness > _SMOOTH else 0.0
        suspect = (least - doubt < self._lower) | (most + doubt > self._upper)
        for look in np.flatnonzero(suspect.any(axis=1)).tolist():
            if roughness > _SMOOTH and looks.level > flow.short_level - OCTAVES:
                closer = flow.zoom(looks, look)
                crossing = self._first_crossing(flow, closer, closer.roughness(self._scales))
            else:
                crossing = self._crossing_in_step(looks, look)
            if crossing:
                return crossing
        return None

    def _crossing_in_step(self, looks: Looks, look: int) -> Crossing | None:
        arguments = looks.between(look, self._arguments)
        outside = np.maximum(arguments - self._upper, self._lower - arguments)
        out = np.flatnonzero((outside[1:] > 0).any(axis=1))
        if not out.size:
            return None
        before, after = outside[out[0]], outside[out[0] + 1]
        leaving = after > 0
        part = max(float((before / np.minimum(before - after, -1e-300))[leaving].min()), 0.0)
        share = SHARES[out[0]] + part * SHARES[1]
        # At a corner, all the boundaries that have been reached are crossed at once.
        leaving = (after > before) & (before + part * (after - before) > -1.5 * self._band)
        leaving |= (after > 0) & (before > 0)
        upward = arguments[out[0] + 1] - self._upper > self._lower - arguments[out[0] + 1]
        moves = np.where(upward, 1, -1) * leaving
        return Crossing(looks.time + (look + share) * looks.step, looks.state(look, share), moves)

    def _take(self, flow: Flow, looks: Looks, end: float) -> None:
        """Keep the looks up to `end`, and the peaks between them."""
        count = min(int((end - looks.time) / looks.step + 1e-9), LOOKS)
        if count:
            values = looks.values[1 : count + 1]
            self._record(looks.time + looks.step * np.arange(1, count + 1), values)
            self._scales = np.maximum(self._scales, abs(values - self._first).max(axis=0))
        self._find_peaks(flow, looks, end, exact=False)

    def _find_peaks(self, flow: Flow, looks: Looks, end: float, exact: bool) -> None:
        most = looks.hull(self._excess)[1][: math.ceil((end - looks.time) / looks.step)]
        higher = most > self._peak + 1e-10 * self._scales[self._excess]
        higher &= most > looks.values[1 : len(most) + 1, self._excess]
        for look in np.flatnonzero(higher.any(axis=1)).tolist():
            if not exact:
                closer = flow.zoom(looks, look)
                smooth = closer.roughness(self._scales) <= _SMOOTH
                self._find_peaks(flow, closer, end, smooth or closer.level <= flow.short_level)
                continue
            times = looks.time + (look + SHARES) * looks.step
            self._note_peaks(times[times <= end], looks.between(look, self._excess)[times <= end])
        if exact:
            times = looks.time + looks.step * np.arange(LOOKS + 1)
            self._note_peaks(times[times <= end], looks.values[times <= end, self._excess])

    def _record(self, times: Array, values: Array) -> None:
        self._times.append(times)
        self._rows.append(values[:, self._excess.start :].copy())
        self._note_peaks(times, values[:, self._excess])

    def _note_peaks(self, times: Array, excess: Array) -> None:
        if times.size:
            most = excess.max(axis=0)
            higher = most > self._peak
            self._peak_time = np.where(higher, times[excess.argmax(axis=0)], self._peak_time)
            self._peak = np.where(higher, most, self._peak)

    def _count_block(self, time: float) -> None:
        self._check_time()
        if time >= self._horizon:
            self._late_blocks += 1
        elif (blocks := self._blocks + 1) > MOST_BLOCKS:
            raise self._failure(f"the limit of {MOST_BLOCKS} sectors and steps is reached", time)
        else:
            self._blocks = blocks

    def _has_ended(self, looks: Looks, end: float, stays: bool) -> bool:
        states = self._point.states.size
        if stays and not np.all(abs(looks.motion[-2, :-1]) < 1e30 * self._plant.sizes[:states]):
            raise self._failure("the states grow without bound", end)
        if end < self._horizon:
            return False
        rates = abs(looks.motion[LOOKS + 1 :: 2, :-1]).max(axis=0)
        reach = self._scales[self._rest][:states] + 0.01 * self._plant.sizes[:states]
        self._restless = rates * end > 1e-9 * reach
        if stays and not self._restless.any():
            return True
        if end == self._end:
            self._restless = rates * end > 1e-2 * reach
            if self._restless.any():
                self._ending = "moving" if end > self._horizon else "horizon"
            return True
        if self._late_blocks > _LATE_BLOCKS + self._blocks:
            self._ending = "oscillating"
        return self._ending != "settled"

    def _trajectory(self) -> Trajectory:
        point, constraints = self._point, self._peak.size
        times, rows = np.concatenate(self._times), np.vstack(self._rows)
        if not point.states.size:
            times, self._peak_time = np.array([math.inf]), np.full(constraints, math.inf)
        distinct = np.diff(times, prepend=-1.0) > 0
        excess, rest = np.split(rows[distinct], [constraints], axis=1)
        states, unknowns = np.split(rest + point.rest, [point.states.size], axis=1)
        labels = self._plant.layout.states.labels
        return Trajectory(
            time=times[distinct],
            states=states,
            unknowns=unknowns,
            excess=excess,
            peak=self._peak,
            peak_time=self._peak_time,
            ending=self._ending,
            restless=tuple(labels[index] for index in np.flatnonzero(self._restless)),
        )

    def _failure(self, cause: str, time: float) -> SimulationError:
        layout = self._plant.layout
        when = f"at time {time:.6g} {layout.time_unit}".strip()
        under = show(layout.disturbances.by_name(self._disturbance)) or "no disturbance"
        return SimulationError(f"{cause} {when}, under {under}", self._disturbance)
