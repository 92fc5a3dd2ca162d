"""Algorithm 2: the response to a step, from sector to sector."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from backoff_fw.api import Array, OperatingPoint, SimulationError, Trajectory, show
from backoff_fw_cpwl.flow import LARGE, LOOKS, SHARES, Flow, Looks
from backoff_fw_cpwl.form import Sector
from backoff_fw_cpwl.plant import Plant

MOST_BLOCKS = 100_000
"""Blocks of looks within the horizon. Each sector takes one at least."""
_LATE_BLOCKS = 300
_MISS, _ROUGH_MISS = 1e-4, 2e-3
"""The largest miss, as a share of a value's swing, of looks that are close enough together."""
_BAND = 1e-13
"""A boundary counts as crossed once it is passed by this share of its argument's size. So a
trajectory that grazes it, or runs along it, cannot switch without end."""


class Leg(NamedTuple):
    """The plant is in `sector` from `time` on, and enters it with `rates`."""

    time: float
    sector: Sector
    rates: Array


class Span(NamedTuple):
    """A response is followed to the `horizon`, and on to the `end` unless it settles first."""

    horizon: float
    end: float


class Crossing(NamedTuple):
    time: float
    state: Array
    moves: Sector


class Response:
    """One simulation. States are held as moves from the operating point, with a 1 appended.

    A rough one stays in a sector until it is well outside, and then crosses every boundary that
    it has passed at once. So its cost does not grow with the number of boundaries.
    """

    def __init__(
        self,
        plant: Plant,
        point: OperatingPoint,
        disturbance: Array,
        span: Span,
        check_time: Callable[[], None],
        *,
        is_rough: bool = False,
    ) -> None:
        self._plant, self._point, self._disturbance = plant, point, disturbance
        (self._horizon, self._end), self._check_time = span, check_time
        self._is_rough, self._miss = is_rough, _ROUGH_MISS if is_rough else _MISS
        lines, constraints = plant.form.size, len(plant.layout.constraints)
        self._arguments, self._excess = slice(0, lines), slice(lines, lines + constraints)
        self._rest = slice(lines + constraints, None)
        self._times: list[Array] = []
        self._rows: list[Array] = []
        self._crests: list[tuple[float, Array]] = []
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
            self.legs.append(Leg(time, sector, generator.dot(state)))
            if not generator.size:
                return
            crossing = self._follow(Flow(generator, watched), sector, time, state)  # Step 2.
            if crossing is None:
                if self._ending == "settled" and _is_unstable(generator[:, :-1]):
                    raise self._failure("the plant rests on an unstable steady state", time)
                return
            time, state, orientation = crossing.time, crossing.state, sign  # Step 3.
            if self._is_rough:
                sector = self._plant.form.locate(along.dot(state))[0]
            else:
                sector = sector + crossing.moves
        raise self._failure("the unknowns have no solution, or more than one,", time)

    def _begin(self, watched: Array) -> None:
        self._first = watched[:, -1]
        sizes = abs(watched[:, :-1]) @ self._plant.sizes[: self._point.states.size]
        sizes += abs(self._first)
        self._band = _BAND * (sizes[self._arguments] + self._plant.form.widths)
        self._kink_band = self._band + self._plant.form.widths / 20
        self._swings = 1e-5 * sizes + 1e-300
        self._highest = self._first[self._excess]
        self._times.append(np.zeros(1))
        self._rows.append(self._first[None, self._excess.start :])

    def _follow(self, flow: Flow, sector: Sector, time: float, state: Array) -> Crossing | None:
        """Look ahead in ever longer steps, until the sector is left or the motion ends."""
        lower, upper = self._plant.form.bounds(sector)
        band = self._band
        if self._is_rough:
            band = np.where(np.isfinite(upper - lower), (upper - lower) / 2, self._kink_band)
        lower, upper = lower - band, upper + band
        # A crossing lands a trifle to either side of its boundary.
        entry = flow.watched[self._arguments].dot(state)
        bounds = np.minimum(lower, entry - self._band), np.maximum(upper, entry + self._band)
        rates, level = flow.rates(state), self._level
        if level is None:
            level = min(flow.short_level + 2, math.floor(math.log2(self._horizon / LOOKS)))
        while True:
            self._count_block(time)
            looks = flow.look(time, state, rates, level)
            look, share, moves = self._first_exit(looks, *bounds)
            values = looks.points[: 3 * look + 4 : 3]
            swings = np.maximum(self._swings, abs(values - self._first).max(axis=0))
            roughness = float((looks.misses[: look // 2 + 1] / swings).max())
            if not roughness <= self._miss and level > flow.short_level:
                level -= 1 if roughness < 10 * self._miss else 3
                continue
            if time + (look + share) * looks.step >= self._end:
                whole, share = divmod((self._end - time) / looks.step, 1)
                look, share = (int(whole), share) if whole < LOOKS else (LOOKS - 1, 1.0)
                time, state = self._end, flow.reach(looks, look, share, bits=52)[1]
            else:
                time, state = flow.reach(looks, look, share)
            self._keep(flow, looks, look, time, state)
            self._swings = swings
            growth = int(min(max(math.log2(self._miss / (2 * roughness + 1e-30)) / 4, 0), 3))
            if moves is not None and look < LOOKS // 4 and state.size > LARGE:
                # Where sectors are short, looks far ahead are wasted, and each octave is dear.
                growth = -1 if look < LOOKS // 16 and level > flow.short_level else 0
            longest = math.ceil(math.log2(max(time, self._horizon) / 8))
            self._level = level = min(level + growth, longest)
            if self._has_ended(looks, time, state, moves is None):
                return None
            if moves is not None:
                return Crossing(time, state, moves)
            rates, bounds = looks.rates, (lower, upper)

    def _first_exit(
        self, looks: Looks, lower: Array, upper: Array
    ) -> tuple[int, float, Sector | None]:
        """The step, and the share of it, at which the sector is left; and the way out.

        The control points also show an exit that is over before the next look.
        """
        points = looks.points[1:, self._arguments]
        suspect: Any = (points < lower) | (points > upper)
        steps = suspect.reshape(LOOKS, -1).any(axis=1).nonzero()[0]
        for look in steps.tolist():
            lines = suspect[3 * look : 3 * look + 3].any(axis=0).nonzero()[0]
            arguments = looks.between(look, lines)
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
            moves[lines] = np.where(above[last + 1] > 0, 1, -1) * (parts <= part + 1e-3)
            return look, (last + part) * float(SHARES[1]), moves
        return LOOKS - 1, 1.0, None

    def _keep(self, flow: Flow, looks: Looks, last: int, time: float, state: Array) -> None:
        """Keep the looks up to a time within step `last`, and the crests between them."""
        kept = slice(self._excess.start, None)
        rows = looks.points[3 : 3 * last + 4 : 3, kept].copy()
        times = looks.time + looks.step * np.arange(1, last + 2)
        times[-1], rows[-1] = time, flow.watched[kept].dot(state)
        self._times.append(times)
        self._rows.append(rows)
        self._highest = np.maximum(self._highest, rows[:, : self._highest.size].max(axis=0))
        if self._is_rough:
            return
        points = looks.points[: 3 * last + 4, self._excess]
        cresting = np.maximum(points[1::3], points[2::3]) > np.maximum(
            points[3::3], self._highest + 1e-12 * self._swings[self._excess]
        )
        for look, constraint in zip(*cresting.nonzero(), strict=True):
            crest, then = flow.crest(looks, int(look), self._excess.start + int(constraint))
            if crest < time:
                self._crests.append((crest, flow.watched[kept].dot(then)))

    def _count_block(self, time: float) -> None:
        self._check_time()
        if time >= self._horizon:
            self._late_blocks += 1
        elif (blocks := self._blocks + 1) > MOST_BLOCKS:
            raise self._failure(f"the limit of {MOST_BLOCKS} sectors and steps is reached", time)
        else:
            self._blocks = blocks

    def _has_ended(self, looks: Looks, end: float, state: Array, stays: bool) -> bool:
        sizes = self._plant.sizes[: state.size - 1]
        if stays and not np.all(abs(state[:-1]) < 1e30 * sizes):
            raise self._failure("the states grow without bound", end)
        if end < self._horizon:
            return False
        rates = abs(np.diff(looks.states[LOOKS // 2 :, :-1], axis=0)).max(axis=0) / looks.step
        reach = self._swings[self._rest][: sizes.size] + 0.01 * sizes
        self._restless = rates * end > 1e-9 * reach
        if stays and not self._restless.any():
            return True
        if end >= self._end:
            self._restless = rates * end > 1e-2 * reach
            if self._restless.any():
                self._ending = "moving" if self._end > self._horizon else "horizon"
            return True
        if self._late_blocks > _LATE_BLOCKS + self._blocks:
            self._ending = "oscillating"
        return self._ending != "settled"

    def _trajectory(self) -> Trajectory:
        point = self._point
        times = np.concatenate([*self._times, [time for time, _ in self._crests]])
        times, order = np.unique(times, return_index=True)
        rows = np.vstack([*self._rows, *(row for _, row in self._crests)])[order]
        if not point.states.size:
            times = np.array([math.inf])
        excess, rest = np.split(rows, [self._highest.size], axis=1)
        states, unknowns = np.split(rest + point.rest, [point.states.size], axis=1)
        labels = self._plant.layout.states.labels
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
        layout = self._plant.layout
        when = f"at time {time:.6g} {layout.time_unit}".strip()
        under = show(layout.disturbances.by_name(self._disturbance)) or "no disturbance"
        return SimulationError(f"{cause} {when}, under {under}", self._disturbance)


def _is_unstable(slopes: Array) -> bool:
    poles = np.linalg.eigvals(slopes)
    return bool(poles.real.max() > 1e-9 * abs(poles).max())
