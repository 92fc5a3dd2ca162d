"""The relevant active sets: those that solve the first QP for some start.

The starts with a feasible QP form a convex set, which the sets' regions tile. So a walk from any
region across every facet meets them all, and only neighbours need the
paper's tests. Where the added limit fails Test I, it takes the place of an active one.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np
from attrs import Factory, define

from backoff_fw.api import Array, LinearProblem, TimeLimitError
from backoff_fw_stability.locator import Locator
from backoff_fw_stability.polytope import TOLERANCE, Polytope
from backoff_fw_stability.program import Active, Piece, Program, UnsolvedError, toggled

MAX_DIMENSION = 8
OUT_OF_TIME = "study.time_limit did not leave enough time"
_TESTS_FOR_EACH_SET = 20
_STEP = 1e-6

_Facet = tuple[Polytope, Array]
"""A region, and the margin that is zero on the facet."""


class _TooLargeError(Exception):
    pass


@define
class Listing:
    """A start in each set's region, the vertices of those with a volume, and any early stop."""

    points: dict[Active, Array] = Factory(dict)
    vertices: dict[Active, Array] = Factory(dict)
    stopped: str = ""

    def add(self, active: Active, region: Polytope) -> None:
        self.points[active] = region.center
        if not region.is_flat:
            self.vertices[active] = region.vertices


def list_sets(program: Program, max_sets: int, seeds: Sequence[Active] = ()) -> Listing:
    """Every relevant set, or those found before a limit was reached.

    One seed would do. More guard against a facet that rounding has hidden.
    """
    listing = Listing()
    if program.starts.dimension > MAX_DIMENSION:
        listing.stopped = f"more than {MAX_DIMENSION} disturbances and steady inputs vary"
        return listing
    if program.is_too_stiff:
        listing.stopped = "the weight of a soft limit is too large to compute with, so lower it"
        return listing
    try:
        _Walk(program, listing, max_sets).run([*_seeds(program), *seeds])
    except _TooLargeError as error:
        listing.stopped = str(error)
    except TimeLimitError:
        listing.stopped = OUT_OF_TIME
    except UnsolvedError as error:
        listing.stopped = f"the solver failed ({error})"
    return listing


class _Walk:
    """From region to region. Each queued set comes with the facet that led to it, if one did."""

    def __init__(self, program: Program, listing: Listing, max_sets: int) -> None:
        self._program, self._listing, self._max_sets = program, listing, max_sets
        self._cube, self._excess = Polytope.cube(program.starts.dimension), program.first_excess()
        self._queue: deque[tuple[Active, _Facet | None]] = deque()
        self._tested: set[Active] = set()
        self._idle: set[Active] = set()
        self._tests = 0
        # Half of the time is kept for judging the sets that were found.
        self._reserve = program.context.seconds_left() / 2

    def run(self, seeds: Sequence[Active]) -> None:
        self._queue.extend((seed, None) for seed in seeds)
        is_symmetric = self._program.is_symmetric
        while self._queue:
            active, facet = self._queue.popleft()
            if active not in self._tested:
                image = tuple(sorted(limit ^ 1 for limit in active)) if is_symmetric else active
                self._tested |= {active, image}
                if piece := self._program.piece(active):
                    self._test(piece, image)
            if facet and active in self._idle:
                self._step_over(*facet)

    def _count(self) -> None:
        self._tests += 1
        if self._tests > _TESTS_FOR_EACH_SET * (self._max_sets + 100):
            raise _TooLargeError(f"the search made {self._tests} tests, all that max_sets allows")
        if self._program.context.seconds_left() < self._reserve:
            raise TimeLimitError

    def _test(self, piece: Piece, image: Active) -> None:
        """Tests II and III, as one polytope. Unless it is empty, list it and go on from it."""
        self._count()
        program, listing, cube = self._program, self._listing, self._cube
        margins = program.margins(piece, self._excess)
        if (region := cube.where(margins)) is None:
            return
        is_zero = margins @ region.vertices < 10 * TOLERANCE
        # A limit that is only touched, with no multiplier, changes nothing.
        if idle := piece.indices[is_zero[piece.indices].all(axis=1)].tolist():
            self._idle |= {piece.active, image}
            if not region.is_flat:
                self._queue.append((toggled(piece.active, *idle), None))
            return
        if len(listing.points) + len({piece.active, image}) > self._max_sets:
            raise _TooLargeError(f"the search stopped at its limit of {self._max_sets} sets")
        mirror = np.r_[-np.ones(cube.dimension), 1.0][:, None]
        listing.add(image, Polytope(mirror * region.vertices, region.faces))
        listing.add(piece.active, region)
        program.context.progress(f"{len(listing.points)} active sets")
        for limit in np.flatnonzero(is_zero.any(axis=1)).tolist():
            is_facet = is_zero[limit].sum() >= cube.dimension and abs(margins[limit]).max() > _STEP
            facet = (region, margins[limit]) if is_facet else None
            self._queue.extend((active, facet) for active in _across(program, piece, limit))

    def _step_over(self, region: Polytope, margin: Array) -> None:
        """Where many limits meet in one facet, solve QPs just beyond it until it is covered.

        That happens at a limit of zero, and trying every combination of them would never end.
        """
        program, dimension = self._program, self._cube.dimension
        facet, outward = region.cut(-margin @ region.vertices), np.r_[-margin[:-1], 0][:, None]
        beyond = Polytope(facet.vertices + _STEP * outward / abs(margin).max(), facet.faces)
        sides = np.c_[np.r_[np.eye(dimension), -np.eye(dimension)], np.ones(2 * dimension)]
        parts = [beyond.where(sides) if facet.vertices.size else None]
        while parts and (part := parts.pop()):
            self._count()
            for active in Locator(program).sets_at(part.center[:, None]):
                self._queue.append((active, None))
                piece = program.piece(active)
                assert piece is not None
                for row in program.margins(piece, self._excess):
                    values = row @ part.vertices
                    if values.min() < -10 * TOLERANCE and values.max() > TOLERANCE:
                        parts.append(part.cut(-values))
                        part = part.cut(values)


def _across(program: Program, piece: Piece, limit: int) -> Iterator[Active]:
    """The sets that may take over where a limit's margin reaches zero."""
    neighbor = toggled(piece.active, limit)
    if program.piece(neighbor):
        yield neighbor
    else:
        for other in piece.indices[piece.relief[limit] > TOLERANCE]:
            yield toggled(neighbor, int(other))


def _seeds(program: Program) -> list[Active]:
    """The empty set, and the one at the start that leaves the hard limits most room."""
    excess, hard = program.first_excess(), program.is_hard
    dimension, width = program.starts.dimension, program.directions.shape[1]
    start = np.r_[np.zeros(dimension), 1.0]
    if (excess[hard, -1] > 0).any():
        scale = abs(excess[:, :-1]).max(initial=0) or 1.0
        rows = np.c_[excess[:, :-1], scale * program.directions, program.size] / program.size
        bound = np.r_[np.ones(dimension), np.full(width, np.inf)]
        roomiest = program.context.solve(
            LinearProblem(
                cost=np.r_[np.zeros(dimension + width), -1.0],
                matrix=rows[hard],
                row_upper=-(excess[:, -1:] / program.size)[hard, 0],
                lower=np.r_[-bound, -np.inf],
                upper=np.r_[bound, 1.0],
            )
        )
        if roomiest.x is None:
            program.context.check_time()
            raise UnsolvedError(roomiest.message or roomiest.status)
        start[:-1] = roomiest.x[:dimension]
    solved = program.solve(excess @ start)
    return [(), solved[0]] if solved else [()]
