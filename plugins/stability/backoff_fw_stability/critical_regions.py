"""The relevant active sets: those that solve the first QP for some start.

The starts with a feasible QP form a convex set, which the sets' critical regions tile (Bemporad et
al., 2002). So a walk from any region across every facet meets them all, and only neighbours need
the three tests of Zafiriou and Chiou (1989, section 3.2). The walk replaces their tree search.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from backoff_fw.api import Array, LinearProblem, SolverError, TimeLimitError
from backoff_fw.control import ActiveSet, CriticalRegion
from backoff_fw_stability.polytope import THIN, TOLERANCE, Polytope
from backoff_fw_stability.switched_loop import SwitchedLoop

OUT_OF_TIME = "study.time_limit did not leave enough time"
_MAX_DIMENSION = 8  # A region is held as its vertices, whose number doubles with each range.
_TESTS_PER_SET, _SPARE_TESTS = 20, 2000  # Ends a walk among sets that nearly all fail the tests.
_STEP = 1e-6  # Over a facet, in the cube: far above rounding, and too short to skip a region.
_LEAST_SLACK = 1e-6  # Of a unit row. With a tenth of it, Test I takes a soft limit for a hard one.

_Facet = tuple[Polytope, Array]
"""A region, and the margin that is zero on the facet."""


class _EarlyStopError(Exception):
    """Says why the search cannot be completed."""


class RelevantSets:
    """`points` holds a start in each set's region, and `vertices` the regions with a volume."""

    def __init__(self, system: SwitchedLoop, max_sets: int) -> None:
        self.points: dict[ActiveSet, Array] = {}
        self.vertices: dict[ActiveSet, Array] = {}
        self.max_sets, self._system = max_sets, system
        self._queue: deque[tuple[ActiveSet, _Facet | None]] = deque()
        """The sets to test, each with the facet that led to it, if one did."""
        self._degenerate: set[ActiveSet] = set()
        self._tests = 0
        # Half of the time is kept for judging the sets that were found.
        self._reserve = system.context.seconds_left() / 2

    def search(self, seeds: Sequence[ActiveSet] = ()) -> str:
        """Find every relevant set, or say why the search stopped early.

        One seed would do. More guard against a facet that rounding has hidden.
        """
        system = self._system
        if system.starts.dimension > _MAX_DIMENSION:
            return f"more than {_MAX_DIMENSION} disturbances and steady inputs vary"
        slack = system.qp.directions[~system.qp.is_hard, len(system.loop.hessian) :]
        if abs(slack.diagonal()).min(initial=1) < _LEAST_SLACK:
            return "the weight of a soft limit is too large to compute with, so lower it"
        try:
            self._queue.extend((seed, None) for seed in [(), _roomiest_set(system), *seeds])
            self._walk()
        except _EarlyStopError as error:
            return str(error)
        except TimeLimitError:
            return OUT_OF_TIME
        return ""

    def _walk(self) -> None:
        system, loop = self._system, self._system.loop
        cube, tested = Polytope.cube(system.starts.dimension), set[ActiveSet]()
        # A start's mirror image then has the other side of each active limit, which is its twin.
        is_even = np.array_equal(loop.lower, -loop.upper) and not np.any(loop.cost)
        is_symmetric = is_even and system.starts.is_symmetric
        while self._queue:
            active, facet = self._queue.popleft()
            if active not in tested:
                image = tuple(sorted(limit ^ 1 for limit in active)) if is_symmetric else active
                tested |= {active, image}
                if region := system.qp.region(active):  # Test I.
                    self._test(region, image, cube)
            if facet and active in self._degenerate:
                self._step_over(*facet)

    def _count_test(self) -> None:
        self._tests += 1
        if self._tests > _TESTS_PER_SET * self.max_sets + _SPARE_TESTS:
            raise _EarlyStopError(f"the search made {self._tests} tests, all that max_sets allows")
        if self._system.context.seconds_left() < self._reserve:
            raise TimeLimitError

    def _test(self, region: CriticalRegion, image: ActiveSet, cube: Polytope) -> None:
        """Tests II and III, as one polytope. Unless it is empty, list it and go on from it."""
        self._count_test()
        system, dimension = self._system, cube.dimension
        margins = system.margins(region, system.first_excess)
        if (starts := cube.where(margins)) is None:
            return
        is_zero, is_flat = margins @ starts.vertices < THIN, starts.is_flat
        # A weakly active limit is only touched, with no multiplier, and changes nothing.
        if weak := region.indices[is_zero[region.indices].all(axis=1)].tolist():
            self._degenerate |= {region.active, image}
            if not is_flat:
                self._queue.append((_toggled(region.active, *weak), None))
            return
        mirror = np.r_[-np.ones(dimension), 1.0][:, None]
        found = {image: mirror * starts.vertices, region.active: starts.vertices}
        if len(self.points) + len(found) > self.max_sets:
            raise _EarlyStopError(f"the search stopped at its limit of {self.max_sets} sets")
        self.points |= {active: vertices.mean(axis=1) for active, vertices in found.items()}
        self.vertices |= {} if is_flat else found
        system.context.progress(f"{len(self.points)} active sets")
        for limit in np.flatnonzero(is_zero.any(axis=1)).tolist():
            is_facet = is_zero[limit].sum() >= dimension and abs(margins[limit]).max() > _STEP
            facet = (starts, margins[limit]) if is_facet else None
            self._queue.extend((active, facet) for active in self._across(region, limit))

    def _across(self, region: CriticalRegion, limit: int) -> Iterator[ActiveSet]:
        """The sets that may take over where a limit's margin reaches zero."""
        neighbor = _toggled(region.active, limit)
        if self._system.qp.region(neighbor):
            yield neighbor
        else:  # The added limit fails Test I, so it takes the place of an active one.
            for other in region.indices[region.relief[limit] > TOLERANCE]:
                yield _toggled(neighbor, int(other))

    def _step_over(self, starts: Polytope, margin: Array) -> None:
        """Where many limits meet in one facet, solve QPs just beyond it until it is covered.

        That happens at a limit of zero, and trying every combination of them would never end.
        """
        system, dimension = self._system, starts.dimension
        facet, outward = starts.cut(-margin @ starts.vertices), np.r_[-margin[:-1], 0][:, None]
        beyond = Polytope(facet.vertices + _STEP * outward / abs(margin).max(), facet.faces)
        sides = np.c_[np.r_[np.eye(dimension), -np.eye(dimension)], np.ones(2 * dimension)]
        parts = [beyond.where(sides) if facet.vertices.size else None]
        while parts and (part := parts.pop()):
            self._count_test()
            for active, _ in system.first_sets(part.center[:, None]):
                self._queue.append((active, None))
                for row in system.margins(system.region(active), system.first_excess):
                    values = row @ part.vertices
                    if values.min() < -THIN and values.max() > TOLERANCE:
                        parts.append(part.cut(-values))
                        part = part.cut(values)


def _toggled(active: ActiveSet, *limits: int) -> ActiveSet:
    """The set with these limits added, or dropped if it holds them."""
    return tuple(sorted({*active} ^ {*limits}))


def _roomiest_set(system: SwitchedLoop) -> ActiveSet:
    """The set at the start that leaves the hard limits most room. It is feasible if any is."""
    excess, hard, sizes = system.first_excess, system.qp.is_hard, system.sizes
    dimension, width = system.starts.dimension, system.qp.directions.shape[1]
    start = np.r_[np.zeros(dimension), 1.0]
    if (excess[hard, -1] > 0).any():
        scale = abs(excess[:, :-1]).max(initial=0) or 1.0
        rows = np.c_[excess[:, :-1], scale * system.qp.directions, sizes] / sizes[:, None]
        bound = np.r_[np.ones(dimension), np.full(width, np.inf)]
        roomiest = system.context.solve(
            LinearProblem(
                cost=np.r_[np.zeros(dimension + width), -1.0],
                matrix=rows[hard],
                row_upper=-(excess[:, -1] / sizes)[hard],
                lower=np.r_[-bound, -np.inf],
                upper=np.r_[bound, 1.0],
            )
        )
        if roomiest.x is None:
            system.context.check_time()
            cause = roomiest.message or roomiest.status
            raise SolverError(f"The solver failed on the LP for a feasible start ({cause}).")
        start[:-1] = roomiest.x[:dimension]
    (active,), _, _ = system.solve(excess @ start[:, None], must_decide=True)
    return active
