"""A record by the simulator's own integrator, which starts afresh at each reading."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator

import numpy as np
from attrs import evolve

from backoff_fw.api import Array, OperatingPoint, Signal, SimulationError, Trajectory
from backoff_fw_direct.ode_simulator import OdeSimulator
from backoff_fw_direct.pieces import Piece, joined
from backoff_fw_direct.replay.explicit import Place
from backoff_fw_direct.response import BreakdownError, Response, RunawayError
from backoff_fw_direct.scipy_simulator import Scipy

_PIECES_IN_A_STRETCH = 64
# A long gap is cut into pieces of some horizons, or an oscillation would use up `max_steps`.
_LONGEST_PIECE, _MOST_PIECES = 10, 100


class ImplicitSteps:
    """`before` is the plant up to the first reading, and holds the past of its dead times."""

    def __init__(self, simulator: OdeSimulator, signal: Signal, before: Response) -> None:
        self._first, self._signal, self._response = simulator, signal, before
        self._simulator = simulator
        self._others = self._stand_ins(before.point)

    def follow(self, place: Place, readings: int) -> Generator[Trajectory, None, Place]:
        """Over so many readings, or to the end of the record."""
        time, values = self._signal.time, place.values
        last = min(place.reading + readings, time.size - 1)
        pieces = list[Piece]()
        try:
            for reading in range(place.reading, last):
                now = time[reading] + place.after * (reading == place.reading)
                for piece in self._leg(reading, now, values):
                    pieces.append(piece)
                    values = piece.values[-1]
                if len(pieces) >= _PIECES_IN_A_STRETCH:
                    yield self._joined(pieces)
                    pieces = []
        except SimulationError:
            if pieces:  # What came before counts too.
                yield self._joined(pieces)
            raise
        if pieces:
            yield self._joined(pieces)
        return Place(last, 0.0, values)

    def _leg(self, reading: int, now: float, values: Array) -> Iterator[Piece]:
        """To the next reading, with a stop wherever a jump leaves a dead time."""
        time, levels = self._signal.time[reading:][:2], self._signal.values[reading:][:2]
        slope = (levels[1] - levels[0]) / (time[1] - time[0])
        longest = max(_LONGEST_PIECE * self._first.scales.horizon, (time[1] - now) / _MOST_PIECES)
        while now < time[1]:
            level = levels[0] + slope * (now - time[0])
            last = evolve(self._response, disturbance=level, slope=0 * slope, began=now)
            self._response = (last if now else self._response).then(values, 0, level, slope)
            left = time[1] - now
            length = self._response.next_arrival(left) or left
            yield (piece := self._piece(length := length / math.ceil(length / longest)))
            values, now = piece.values[-1], now + length if length < left else time[1]

    def _piece(self, length: float) -> Piece:
        first_error = None
        while True:
            try:
                return self._simulator.follow(self._response, length, may_end_early=False)
            except SimulationError as error:
                first_error = first_error or error
                is_numerical = error.left_domain or isinstance(error, BreakdownError | RunawayError)
                if not (is_numerical and (other := next(self._others, None))):
                    raise first_error from None
            self._simulator = other
            self._response = evolve(self._response, algebra=other.algebra, swing=other.swing)
            if past := self._response.past:
                past.lines = other.lines
                past.forget_after(self._response.began)

    def _stand_ins(self, point: OperatingPoint) -> Iterator[OdeSimulator]:
        """Those that take over from an integrator that gives up, as they do in a step response."""
        first = self._first
        if first.stand_in and (found := first.stand_in.at(point)):
            yield found[0]
        second = Scipy(first.context, first.options)
        second.calibrate(point)
        yield second

    def _joined(self, pieces: list[Piece]) -> Trajectory:
        constraints, noise = self._simulator.constraints, self._first.options.tolerance
        last = pieces[-1].path(constraints, noise, is_rough=False, is_cut=True)
        knots = np.array([piece.response.began for piece in pieces])
        if past := self._response.past:
            past.forget_before(knots[0] - past.dead_times.max())
        return joined(pieces[:-1], last, knots, constraints, noise, is_rough=False)
