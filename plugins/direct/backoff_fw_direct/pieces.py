"""A response to a signal, joined from the responses to its straight pieces."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from attrs import evolve, frozen

from backoff_fw.api import Array, Signal, Trajectory
from backoff_fw_direct.crossings import JUST_BEFORE, OfTime
from backoff_fw_direct.interpolation import LagrangeInterpolant
from backoff_fw_direct.path_constraints import PathConstraints, with_samples
from backoff_fw_direct.peaks import by_column, find_peaks
from backoff_fw_direct.response import Response

_MAY_PEAK = 0.2  # Of a constraint's range: far more than it can rise between two steps.


def straight_pieces(signal: Signal) -> Iterator[tuple[Array, Array, float]]:
    """The first values, the slope and the length of each but the last, which is level for ever."""
    lengths, changes = np.diff(signal.time), np.diff(signal.values, axis=0)
    for row in np.flatnonzero(lengths > 0):
        yield signal.values[row], changes[row] / lengths[row], float(lengths[row])


@frozen(eq=False)
class Piece:
    """The plant along one response, on that response's clock. `dense` fills in between the rows."""

    response: Response
    time: Array
    values: Array
    excess: Array
    dense: OfTime
    is_sampled: bool
    """Whether it has samples beside the integrator's steps, as a curved limit needs."""

    @classmethod
    def of(
        cls,
        response: Response,
        steps: tuple[Array, Array, OfTime],
        constraints: PathConstraints,
        horizon: float,
        finds_kinks: bool,
    ) -> Piece:
        time, values, dense = steps
        if is_sampled := not (constraints.are_affine and response.is_level):
            kinks = (
                constraints.kink_times(time, values, response.held_at, dense)
                if finds_kinks
                else time[:0]
            )
            time, values = with_samples(time, values, horizon, dense, kinks)
        excess = constraints(values, response.held_at(time))
        if not np.isfinite(excess).all():
            first = int(np.argmin(np.isfinite(excess).all(axis=1)))
            raise response.failure(values[first], time[first], "it diverges")
        return cls(response, time, values, excess, dense, is_sampled)

    def path(
        self, constraints: PathConstraints, noise: float, *, is_rough: bool, is_cut: bool = False
    ) -> Trajectory:
        """With its peaks. One that `is_cut` by the next piece may peak in its very last step."""

        def excess_at(times: Array) -> Array:
            return constraints(self.dense(times), self.response.held_at(times))

        time, excess = self.time, self.excess
        late = time[-1:] - JUST_BEFORE * (time[-1] - time[-2])
        if is_cut and time[-2] < late[0] < time[-1]:
            time, excess = np.insert(time, -1, late), np.insert(excess, -1, excess_at(late), axis=0)
        # A jump that leaves a dead time would throw a parabola off.
        is_quick = is_rough and (is_cut or not self.is_sampled) and not self.response.past
        between = by_column(excess_at)
        if isinstance(self.dense, LagrangeInterpolant) and not self.is_sampled:
            # An affine limit follows the same polynomials, so it needs none of the states.
            between = LagrangeInterpolant(self.time, self.excess).by_column
        return self._with(*find_peaks(time, excess, None if is_quick else between, noise))

    def _with(self, peak: Array, peak_time: Array) -> Trajectory:
        states, unknowns = np.hsplit(self.values, [self.response.point.states.size])
        return Trajectory(
            time=self.time,
            states=states,
            unknowns=unknowns,
            excess=self.excess,
            peak=peak,
            peak_time=peak_time,
        )


def joined(
    earlier: Sequence[Piece],
    last: Trajectory,
    knots: Array,
    constraints: PathConstraints,
    noise: float,
    *,
    is_rough: bool,
) -> Trajectory:
    """The pieces on one clock, each from its time in `knots`. Two rows stand at each of those."""
    excess = np.vstack([*(piece.excess for piece in earlier), last.excess])
    highest, spread = excess.max(axis=0), np.ptp(excess, axis=0)
    paths = [
        piece.path(constraints, noise, is_rough=is_rough, is_cut=True)
        if np.any(piece.excess.max(axis=0) > highest - _MAY_PEAK * spread)
        else piece._with(piece.excess.max(axis=0), piece.time[piece.excess.argmax(axis=0)])
        for piece in earlier
    ] + [last]

    def on_the_clock(place: int, times: Array) -> Array:
        if place == len(earlier):
            return np.asarray(knots[place] + times)
        start, end = knots[place : place + 2]
        is_inside = times < paths[place].time[-1]
        return np.asarray(np.where(is_inside, np.minimum(start + times, end), end))

    peaks = np.array([path.peak for path in paths])
    times = np.array([on_the_clock(place, path.peak_time) for place, path in enumerate(paths)])
    return evolve(
        last,
        time=np.concatenate([on_the_clock(place, path.time) for place, path in enumerate(paths)]),
        states=np.vstack([path.states for path in paths]),
        unknowns=np.vstack([path.unknowns for path in paths]),
        excess=excess,
        peak=peaks.max(axis=0),
        peak_time=times[peaks.argmax(axis=0), np.arange(peaks.shape[1])],
    )
