"""A record from its start to its end: by explicit steps, and by implicit ones where those stall."""

from __future__ import annotations

from collections.abc import Generator, Iterator

import numpy as np
from attrs import evolve

from backoff_fw.api import Array, OperatingPoint, Signal, Trajectory
from backoff_fw_direct.ode_simulator import OdeSimulator
from backoff_fw_direct.replay.explicit import ExplicitSteps, Place
from backoff_fw_direct.replay.implicit import ImplicitSteps
from backoff_fw_direct.replay.start import settled_under

_MOST_UNKNOWNS = 30  # Newton's method is written out in each stage, and grows as their cube.
_HOPEFUL = 100  # Readings that explicit steps have passed, after which a stall is a new one.
_LOOKS = 32  # Between two readings, at a plant without states on which Newton's method stalls.


def stretches(
    simulator: OdeSimulator, point: OperatingPoint, signal: Signal
) -> Iterator[Trajectory]:
    """As `Simulator.replay`."""
    first, last = signal.values[0], signal.time.size - 1
    if point.states.size:
        simulator.calibrate(point)
    swing = simulator.swing if point.states.size else np.where(point.rest, abs(point.rest), 1)
    if (start := settled_under(simulator, point, first)) is None:
        simulator.context.warn(
            "no stable rest was found under the first readings, as with an integrator. So the "
            "plant starts at its operating point, and meets them as a step."
        )
    place = Place(0, 0.0, point.rest if start is None else start)
    if point.states.size:
        before = simulator.at_rest(point, first, place.values)
        before = before if start is None else evolve(before, disturbance=first)
        slowly = ImplicitSteps(simulator, signal, before).follow
    else:
        slowly = _StaticPlant(simulator, point, signal).follow
    if point.unknowns.size > _MOST_UNKNOWNS:
        yield from slowly(place, last)
        return
    explicit, readings = ExplicitSteps(simulator, point, signal, swing, place.values), 1
    if start is None:
        place = Place(0, 0.0, before.then(point.rest, 0, first).start)
    while place.reading < last:
        began, place = place.reading, (yield from explicit.follow(place))
        # Where they stall again and again, ever longer parts go without them.
        readings = 1 if place.reading - began > readings + _HOPEFUL else 2 * readings
        if simulator.has_delays and before.past and place.reading < last:
            explicit.past.copy_to(before.past)  # There is no way back.
            readings = last
        place = yield from slowly(place, readings)


class _StaticPlant:
    """One without states: its unknowns are followed along their branch."""

    def __init__(self, simulator: OdeSimulator, point: OperatingPoint, signal: Signal) -> None:
        self._simulator, self._point, self._signal = simulator, point, signal

    def follow(self, place: Place, readings: int) -> Generator[Trajectory, None, Place]:
        knots, unknowns = self._signal.time, place.values
        last = min(place.reading + readings, knots.size - 1)
        for reading in range(place.reading, last):
            self._simulator.context.check_time()
            now = knots[reading] + place.after * (reading == place.reading)
            yield (path := self._along(np.linspace(now, knots[reading + 1], _LOOKS + 1), unknowns))
            unknowns = path.unknowns[-1]
        return Place(last, 0.0, unknowns)

    def _along(self, time: Array, unknowns: Array) -> Trajectory:
        algebra, point, levels = self._simulator.algebra, self._point, self._signal.at(time)
        rows, excess, before = [unknowns], [], algebra.hold(point, levels[0])
        for now, level in zip(time, levels, strict=True):
            held = algebra.hold(point, level)
            if (found := algebra.after_jump(point.states, rows[-1], before, held)) is None:
                cause = "the unknowns have no solution"
                raise algebra.failure(point, level, point.states, rows[-1], now, cause)
            excess.append(algebra.evaluate(point.states, found, held)[2])
            if not np.isfinite(excess[-1]).all():
                raise algebra.failure(point, level, point.states, found, now, "")
            rows.append(found)
            before = held
        return Trajectory(
            time=time,
            states=np.zeros((time.size, 0)),
            unknowns=np.array(rows[1:]),
            excess=np.array(excess),
            peak=np.max(excess, axis=0),
            peak_time=time[np.argmax(excess, axis=0)],
        )
