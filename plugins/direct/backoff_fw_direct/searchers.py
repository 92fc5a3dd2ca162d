"""Searches for the worst disturbance."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import frozen

from backoff_fw.api import (
    Array,
    Box,
    Context,
    OperatingPoint,
    StudyError,
    WorstCase,
    WorstCaseSearcher,
    distinct,
    option,
)
from backoff_fw_direct.kinks import DisturbanceKinks, KinksInBox
from backoff_fw_direct.local_search import LocalSearch
from backoff_fw_direct.peak_function import PeakFunction
from backoff_fw_direct.set_samples import fitted, sample_set
from backoff_fw_direct.set_search import SetSearch
from backoff_fw_direct.signals.adjoint import AdjointFactory
from backoff_fw_direct.signals.search import SignalSearch

_MAX_CORNER_DISTURBANCES = 12  # Their 4096 corners are simulated in every round.
# Up to so many disturbances, every corner is tried and the samples are dense enough to show maxima.
_FEW_DISTURBANCES, _SAMPLES_FOR_FEW, _SAMPLES_FOR_MANY = 4, 48, 8
_FEW_CONSTRAINTS = 4  # With more, those far from their limit get less work.
# As shares of the spread that the disturbances give a constraint's peak:
_CLOSE = (
    0.2  # To the limit, so that it could bind; or to the exact peak, so that a rough one counts.
)
_FAR = 0.5  # From the limit; or above the other samples, so that one stands out.
_ROUGH_ERROR = 5e-3  # That of a rough peak.
_FLAT = 1e-12  # Of the peak: a spread that is rounding.
_MAX_RIVALS, _MAX_REPEATS = 4, 16  # Rough peaks that are confirmed exactly, and that are tried.
_ROUGH_PRECISION, _EXACT_PRECISION = 1e-3, 1e-8  # A local search ends within the simulator's error.
_EXACT_RADIUS = 0.05  # Of the ranges: the rough maximum is near the exact one.
_NEIGHBOURS_IN_A_SET = 2  # Among so few samples, more would lie on other hills.
_MAX_KINK_STARTS = 3  # The worst samples of so many constraints are moved onto the kinks.


class Corners(WorstCaseSearcher):
    """Every corner of the box. Enough only where each peak is convex in the disturbances."""

    name = "corners"

    def search(
        self, point: OperatingPoint, box: Box, starts: Sequence[Array] = ()
    ) -> tuple[WorstCase, ...]:
        if box.free.size > _MAX_CORNER_DISTURBANCES:
            raise StudyError.at(
                "plugins.searcher",
                f"'corners' lists those of at most {_MAX_CORNER_DISTURBANCES} disturbances, and "
                f"the study has {box.free.size}. Use the searcher 'gradient'.",
            )
        inside = [np.clip(start, box.lower, box.upper) for start in starts]
        tried = distinct([box.nominal, *inside, *box.corners()])
        return WorstCase.among(tried, *self.context.simulator.peaks(point, tried))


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
    stream: int = option(
        0, at_least=0, doc="Another number draws other samples, and climbs longer over signals."
    )
    glance: int = option(
        0, at_least=0, doc="Above zero, tries a signal or two on only so many limits, and no steps."
    )


class Gradient(WorstCaseSearcher):
    """Samples the box, then follows the gradient from each local maximum; then over signals."""

    name = "gradient"
    provides = frozenset({"inner_worst_cases", "motions", "uncertainty_sets"})
    Options = GradientOptions

    def __init__(self, context: Context, options: GradientOptions) -> None:
        super().__init__(context, options)
        self._rng = context.rng(f"gradient search {options.stream}")

    def search(
        self, point: OperatingPoint, box: Box, starts: Sequence[Array] = ()
    ) -> tuple[WorstCase, ...]:
        glance, keeps_moving = self.options.glance, box.having("any").any() and point.states.size
        if not keeps_moving or "sequences" in self.context.simulator.provides:
            return self._worst_steps(point, box, starts)
        if glance:
            return SignalSearch(self._adjoints, point, box, starts).glance(glance)
        steps = self._worst_steps(point, box, [w for w in starts if not box.is_signal(w)])
        known = [*(case.disturbance for case in steps), *filter(box.is_signal, starts)]
        signals = SignalSearch(self._adjoints, point, box, known).run(
            is_check=self.options.stream > 0
        )
        return tuple(a if a.excess >= b.excess else b for a, b in zip(steps, signals, strict=True))

    @cached_property
    def _adjoints(self) -> AdjointFactory:
        return AdjointFactory(self.context, self.context.simulator.algebra)

    def _worst_steps(
        self, point: OperatingPoint, box: Box, starts: Sequence[Array]
    ) -> tuple[WorstCase, ...]:
        simulator, box = self.context.simulator, fitted(box)
        rough, exact = (PeakFunction(s, point, box) for s in (simulator.rough, simulator))
        exact = rough if simulator.rough is simulator else exact
        kinks = KinksInBox(self._kinks, rough)
        rough.run_all(map(rough.shares_of, (box.nominal, *starts)))
        tops: list[list[int]] = [[] for _ in rough.peaks[0]]
        if rough.size:
            inside = self._sample(rough)
            inside += self._sample_kinks(rough, kinks) if self._kinks.count else []
            samples, peaks = np.array(rough.shares), np.array(rough.peaks)
            for row in range(peaks.shape[1]):
                self.context.progress(f"Searching: limit {row + 1} of {peaks.shape[1]}")
                tops[row] = self._multistart(rough, row, samples, peaks[:, row], inside)
        peaks, cases = np.array(rough.peaks), rough.worst_cases()
        close = np.flatnonzero(peaks.max(axis=0) > -_CLOSE * np.ptp(peaks, axis=0)).tolist()
        rows = range(len(cases)) if len(cases) <= _FEW_CONSTRAINTS else close
        if not rows:
            return cases
        for row in rows:
            _confirm(exact, row, rough.shares, peaks[:, row])
            _finish(exact, row, rough.shares, peaks[:, row], tops[row], kinks)
        confirmed = exact.worst_cases()
        return tuple(confirmed[row] if row in rows else case for row, case in enumerate(cases))

    @cached_property
    def _kinks(self) -> DisturbanceKinks:
        return DisturbanceKinks(self.context.simulator.algebra)

    def _sample_kinks(self, function: PeakFunction, kinks: KinksInBox) -> list[int]:
        samples, peaks = np.array(function.shares), np.array(function.peaks)
        spreads = np.ptp(peaks, axis=0)
        tightest = np.argsort(-peaks.max(axis=0) / np.where(spreads > 0, spreads, np.inf))
        worst = list(dict.fromkeys(peaks.argmax(axis=0)[tightest]))[:_MAX_KINK_STARTS]
        return function.run_all(
            shares
            for place in worst
            for shares in kinks.hidden_places(samples, samples[place], self._rng)
        )

    def _sample(self, function: PeakFunction) -> list[int]:
        """Run the corners that matter and a Latin hypercube. Returns the places of the latter."""
        size, cube = function.size, function.cube
        usual = _SAMPLES_FOR_FEW if size <= _FEW_DISTURBANCES else _SAMPLES_FOR_MANY
        count = self.options.samples or usual
        if function.box.uncertainty:
            is_small = size <= _FEW_DISTURBANCES
            return sample_set(function, self._rng, count, is_small, self.options.corners)
        if size <= _FEW_DISTURBANCES:
            function.run_all(cube.corners())
        elif self.options.corners:
            # One factor at a time: each end alone tells which way it pushes each constraint.
            alone = [np.where(one, end, cube.nominal) for one in np.eye(size) for end in (0, 1)]
            peaks = np.array([function.peaks[place] for place in function.run_all(alone)])
            function.run_all((peaks[1::2] > peaks[::2]).T)
        return function.run_all(cube.latin_hypercube(self._rng, count))

    def _multistart(
        self, function: PeakFunction, row: int, samples: Array, values: Array, inside: list[int]
    ) -> list[int]:
        """The tops of one constraint's peak, from its best samples. `values` has it for each."""
        best, spread = int(np.argmax(values)), float(np.ptp(values))
        if spread <= _FLAT * abs(values[best]):
            return []
        size, far = function.size, _FAR * spread
        search = _local_search(function, row, spread, _ROUGH_PRECISION)
        if values[best] < -far and len(function.peaks[0]) > _FEW_CONSTRAINTS:
            if function.box.uncertainty:  # On a curved edge no sample is the top.
                return [search.maximize(best, 1.0)]
            # Far from its limit, only the foot of a narrow inner maximum is worth a search.
            is_foot = size <= _FEW_DISTURBANCES or np.sort(values)[-2] < values[best] - far
            if not (best in inside and is_foot):
                return []
            disturbance = function.disturbance(samples[best])
            exact = self.context.simulator.respond(function.point, disturbance)
            if exact.peak[row] < values[best] - far / 2:
                function.peaks[best] = exact.peak  # It was the rough simulator's noise.
                return []
        if size <= _FEW_DISTURBANCES:
            # Twice the distance between neighbouring samples.
            starts = _local_maxima(samples, values, 2 * size)
            radius = 2 * len(inside) ** (-1 / size)
        else:
            starts, radius = [best, max(inside, key=lambda place: values[place])], 1.0
            if function.box.uncertainty:
                # A peak that is convex in the disturbances has tops on all sides of the set.
                starts += _local_maxima(samples, values, _NEIGHBOURS_IN_A_SET)
        starts = [*dict.fromkeys(starts)]
        return [search.maximize(place, radius) for place in starts[: self.options.climbs]]


def _local_search(function: PeakFunction, row: int, spread: float, precision: float) -> LocalSearch:
    kind = SetSearch if function.box.uncertainty else LocalSearch
    return kind(function, row, spread, precision)


def _confirm(exact: PeakFunction, row: int, shares: list[Array], rough: Array) -> None:
    """Run again, with every digit, each rough sample that could be a constraint's worst."""
    spread, best, rivals = float(np.ptp(rough)), -np.inf, 0
    for place in np.argsort(-rough, kind="stable")[:_MAX_REPEATS]:
        if rough[place] < best - _ROUGH_ERROR * spread or rivals == _MAX_RIVALS:
            break
        again = exact.run(shares[place])
        peak = exact.peaks[again][row]
        rivals += bool(abs(peak - rough[place]) <= _CLOSE * spread or not spread)
        best = max(best, peak)


def _finish(
    exact: PeakFunction,
    row: int,
    shares: list[Array],
    rough: Array,
    tops: list[int],
    kinks: KinksInBox,
) -> None:
    """Climb on, with every digit: from the worst, and from each other top that could pass it."""
    spread, done = float(np.ptp(rough)), list[Array]()
    if spread <= _FLAT * abs(rough.max()):
        return
    search = _local_search(exact, row, spread, _EXACT_PRECISION)
    rivals = [shares[top] for top in tops if rough[top] > rough.max() - _ROUGH_ERROR * spread]
    for start in (exact.shares[exact.highest(row)], *rivals):
        is_corner = np.isin(start, (0, 1)).all() and not exact.box.uncertainty
        if not (is_corner or any(abs(start - other).max() < _EXACT_RADIUS for other in done)):
            done += [start, exact.shares[search.maximize(exact.run(start), _EXACT_RADIUS)]]
    if done:
        search.follow(kinks, exact.highest(row))


def _local_maxima(samples: Array, values: Array, count: int) -> list[int]:
    """The samples that are no lower than their `count` neighbours, highest first."""
    distances = abs(samples[:, None] - samples[None]).sum(axis=2)
    neighbours = np.argsort(distances, axis=1)[:, : count + 1]
    tops = np.flatnonzero(values >= values[neighbours].max(axis=1))
    return [int(place) for place in tops[np.argsort(-values[tops])]]
