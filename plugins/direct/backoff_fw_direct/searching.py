"""Searches for the worst disturbance."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from attrs import frozen

from backoff_fw.api import (
    Array,
    Box,
    Context,
    OperatingPoint,
    Simulator,
    StudyError,
    Trajectory,
    WorstCase,
    WorstCaseSearcher,
    finite,
    option,
)

_MAX_CORNER_DISTURBANCES = 12
_FEW_DISTURBANCES = 4
_FEW_CONSTRAINTS = 4
_MAX_RIVALS = 4
# As shares of the spread that the disturbances give a constraint's peak:
_CLOSE = 0.2
_ROUGH_ERROR = 5e-3


class _Trials:
    """The disturbances tried at one point, as shares of the ranges that are not empty."""

    def __init__(self, simulator: Simulator, point: OperatingPoint, box: Box) -> None:
        self.simulator, self.point, self.box = simulator, point, box
        self.free = np.flatnonzero(box.width > 0)
        self.shares: list[Array] = []
        self.peaks: list[Array] = []
        self._times: list[Array] = []
        self._slopes: dict[tuple[int, int], Array] = {}
        self._places: dict[bytes, int] = {}

    def shares_of(self, disturbance: Array) -> Array:
        return np.clip((disturbance - self.box.lower)[self.free] / self.box.width[self.free], 0, 1)

    def disturbance(self, shares: Array) -> Array:
        full = np.zeros(self.box.nominal.size)
        full[self.free] = shares
        return self.box.at(full)

    def run(self, shares: Array) -> int:
        """The place of a trial, which is run unless it has been."""
        key = (shares + 0.0).tobytes()
        if key not in self._places:
            response: Trajectory = self.simulator.respond(self.point, self.disturbance(shares))
            self._places[key] = len(self.shares)
            self.shares.append(shares.copy())
            self.peaks.append(response.peak)
            self._times.append(response.peak_time)
        return self._places[key]

    def run_all(self, many: Iterable[Array]) -> list[int]:
        return [self.run(np.asarray(shares, dtype=float)) for shares in many]

    def slopes(self, place: int, row: int) -> Array:
        if (place, row) not in self._slopes:
            self.simulator.context.check_time()
            disturbance, time = self.disturbance(self.shares[place]), float(self._times[place][row])
            by_disturbances = self.simulator.gradient(self.point, disturbance, row, time)[1]
            self._slopes[place, row] = finite((by_disturbances * self.box.width)[self.free])
        return self._slopes[place, row]

    def worst_cases(self) -> tuple[WorstCase, ...]:
        return tuple(
            WorstCase(
                float(self.peaks[place][row]),
                float(self._times[place][row]),
                self.disturbance(self.shares[place]),
            )
            for row, place in enumerate(np.argmax(self.peaks, axis=0))
        )


class Corners(WorstCaseSearcher):
    """Every corner of the box. Enough only where each peak is convex in the disturbances."""

    name = "corners"

    def search(
        self, point: OperatingPoint, box: Box, starts: Sequence[Array] = ()
    ) -> tuple[WorstCase, ...]:
        trials = _Trials(self.context.simulator, point, box)
        if trials.free.size > _MAX_CORNER_DISTURBANCES:
            raise StudyError.at(
                "plugins.searcher",
                f"'corners' lists those of at most {_MAX_CORNER_DISTURBANCES} disturbances, and "
                f"the study has {trials.free.size}. Use the searcher 'gradient'.",
            )
        trials.run_all(map(trials.shares_of, (box.nominal, *starts)))
        trials.run_all(map(np.array, itertools.product((0, 1), repeat=trials.free.size)))
        return trials.worst_cases()


@frozen
class GradientOptions:
    samples: int | None = option(
        None,
        at_least=1,
        at_most=100_000,
        doc="Points inside the box; by default 48, or 8 above four disturbances.",
    )
    climbs: int = option(4, at_least=1, at_most=1000, doc="The most starts for each constraint.")
    corners: bool = option(
        True, doc="Whether to predict the worst corners, above four disturbances."
    )
    stream: int = option(0, at_least=0, doc="Another number draws other samples.")


class Gradient(WorstCaseSearcher):
    """Screens the box, then climbs from each hill that the samples show."""

    name = "gradient"
    provides = frozenset({"inner_worst_cases"})
    Options = GradientOptions

    def __init__(self, context: Context, options: GradientOptions) -> None:
        super().__init__(context, options)
        self._rng = context.rng(f"gradient search {options.stream}")

    def search(
        self, point: OperatingPoint, box: Box, starts: Sequence[Array] = ()
    ) -> tuple[WorstCase, ...]:
        simulator = self.context.simulator
        rough, exact = _Trials(simulator.rough, point, box), _Trials(simulator, point, box)
        rough.run_all(map(rough.shares_of, (box.nominal, *starts)))
        if rough.free.size:
            inside = self._screen(rough)
            samples, peaks = np.array(rough.shares), np.array(rough.peaks)
            for row in range(peaks.shape[1]):
                self.context.progress(f"Searching: limit {row + 1} of {peaks.shape[1]}")
                self._explore(rough, row, samples, peaks[:, row], inside)
        peaks = np.array(rough.peaks)
        cases = list(rough.worst_cases())
        close = np.flatnonzero(peaks.max(axis=0) > -_CLOSE * np.ptp(peaks, axis=0)).tolist()
        rows = range(len(cases)) if len(cases) <= _FEW_CONSTRAINTS else close
        if simulator.rough is not simulator and len(rows):
            for row in rows:
                _sharpen(exact, row, rough.shares, peaks[:, row])
            sharp = exact.worst_cases()
            for row in rows:
                cases[row] = sharp[row]
        return tuple(cases)

    def _screen(self, trials: _Trials) -> list[int]:
        """Run the corners that matter and a Latin hypercube. Returns the places of the latter."""
        size = trials.free.size
        if size <= _FEW_DISTURBANCES:
            trials.run_all(map(np.array, itertools.product((0, 1), repeat=size)))
        elif self.options.corners:
            # Each end alone tells which way it pushes each constraint.
            centre, pushes = trials.shares_of(trials.box.nominal), []
            for index in range(size):
                low, high = trials.run_all(
                    np.where(np.arange(size) == index, end, centre) for end in (0, 1)
                )
                pushes.append(trials.peaks[high] - trials.peaks[low])
            trials.run_all(np.transpose(pushes) > 0)
        count = self.options.samples or (48 if size <= _FEW_DISTURBANCES else 8)
        strata = self._rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
        return trials.run_all((strata + self._rng.random(strata.shape)) / count)

    def _explore(
        self, trials: _Trials, row: int, samples: Array, values: Array, inside: list[int]
    ) -> None:
        best, spread = int(np.argmax(values)), float(np.ptp(values))
        if spread <= 1e-12 * abs(values[best]):
            return
        size, is_far = samples.shape[1], values[best] < -spread / 2
        if is_far and len(trials.peaks[0]) > _FEW_CONSTRAINTS:
            # Far from its limit, only the foot of a narrow hill inside the box is worth a climb.
            is_foot = size <= _FEW_DISTURBANCES or np.sort(values)[-2] < values[best] - spread / 2
            if not (best in inside and is_foot):
                return
            exact = self.context.simulator.respond(trials.point, trials.disturbance(samples[best]))
            if exact.peak[row] < values[best] - spread / 4:
                trials.peaks[best] = exact.peak  # It was the rough simulator's noise.
                return
        if size <= _FEW_DISTURBANCES:
            hills, radius = _hills(samples, values), 2 * len(inside) ** (-1 / size)
        else:
            hills, radius = [best, *sorted(inside, key=lambda place: -values[place])[:1]], 1.0
        for place in list(dict.fromkeys(hills))[: self.options.climbs]:
            _climb(trials, row, place, spread, radius, precision=1e-3)


def _sharpen(exact: _Trials, row: int, shares: list[Array], rough: Array) -> None:
    """Run again, with every digit, each rough trial that could be a constraint's worst."""
    spread, best, rivals = float(np.ptp(rough)), -np.inf, 0
    for place in np.argsort(-rough, kind="stable")[: 4 * _MAX_RIVALS]:
        if rough[place] < best - _ROUGH_ERROR * spread or rivals == _MAX_RIVALS:
            break
        again = exact.run(shares[place])
        peak = exact.peaks[again][row]
        rivals += bool(abs(peak - rough[place]) <= _CLOSE * spread or not spread)
        best = max(best, peak)
    top = int(np.argmax([peak[row] for peak in exact.peaks]))
    if spread and _is_inside(exact.shares[top]):
        _climb(exact, row, top, spread, radius=0.05, precision=1e-8)


def _is_inside(shares: Array) -> bool:
    return bool(np.any((shares > 0) & (shares < 1)))


def _hills(samples: Array, values: Array) -> list[int]:
    """The samples that are no lower than their neighbours, highest first."""
    distances = abs(samples[:, None] - samples[None]).sum(axis=2)
    neighbours = np.argsort(distances, axis=1)[:, : 2 * samples.shape[1] + 1]
    tops = np.flatnonzero(values >= values[neighbours].max(axis=1))
    return [int(place) for place in tops[np.argsort(-values[tops])]]


def _climb(
    trials: _Trials, row: int, start: int, spread: float, radius: float, precision: float
) -> None:
    """Climb within `radius` of a trial, so as not to leap to another hill, and go on from there."""
    from scipy.optimize import minimize

    size, base = trials.free.size, trials.peaks[start][row]
    # Steep enough that the first step goes to the corner that the slopes point at.
    steepness = 100 * size / spread

    def descent(shares: Array) -> tuple[float, Array]:
        place = trials.run(shares)
        return -steepness * (trials.peaks[place][row] - base), -steepness * trials.slopes(
            place, row
        )

    shares = trials.shares[start]
    for _ in range(8):
        lower, upper = np.maximum(shares - radius, 0), np.minimum(shares + radius, 1)
        shares = minimize(
            descent,
            shares,
            jac=True,
            method="L-BFGS-B",
            bounds=list(zip(lower, upper, strict=True)),
            options={"maxfun": 40, "maxls": 5, "ftol": precision, "gtol": 1e-3},
        ).x
        if not np.any(((shares == lower) & (lower > 0)) | ((shares == upper) & (upper < 1))):
            return
        radius *= 2
