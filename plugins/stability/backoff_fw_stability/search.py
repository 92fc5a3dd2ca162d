"""The relevant active sets: those that solve the first QP for some start.

The starts with a feasible QP form a convex set, which the sets' regions tile. So a walk from any
region across every facet meets them all (Arnström and Axehill, 2024), and only neighbours need the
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
    try:
        _walk(program, listing, [*_seeds(program), *seeds], max_sets)
    except TimeLimitError:
        listing.stopped = OUT_OF_TIME
    except UnsolvedError as error:
        listing.stopped = f"the solver failed ({error})"
    return listing


def _walk(program: Program, listing: Listing, seeds: list[Active], max_sets: int) -> None:
    """Add the regions that can be reached from the seeds."""
    cube, excess = Polytope.cube(program.starts.dimension), program.first_excess()
    mirror = np.r_[-np.ones(cube.dimension), 1.0][:, None]
    symmetric = program.is_symmetric
    # Half of the time is kept for judging the sets that were found.
    reserve = program.context.seconds_left() / 2
    queue, tested = deque(seeds), set[Active]()
    while queue:
        active = queue.popleft()
        if active in tested:
            continue
        if len(tested) > _TESTS_FOR_EACH_SET * max_sets:
            listing.stopped = f"it tested {len(tested)} sets, the most that max_sets allows"
            return
        if program.context.seconds_left() < reserve:
            raise TimeLimitError
        image = tuple(sorted(limit ^ 1 for limit in active)) if symmetric else active
        tested |= {active, image}
        if (piece := program.piece(active)) is None:
            continue
        margins = program.margins(piece, excess)
        if (region := cube.where(margins)) is None:
            continue
        values = margins @ region.vertices
        # A limit that is only touched, with no multiplier, changes nothing. Such a set is not
        # listed, but the way to the next region may lead through it.
        is_idle = region.is_flat and (values[piece.indices].max(axis=1) < 10 * TOLERANCE).any()
        if not is_idle:
            if len(listing.points) + len({active, image}) > max_sets:
                listing.stopped = f"there are more than max_sets = {max_sets}"
                return
            listing.add(image, Polytope(mirror * region.vertices, region.faces))
            listing.add(active, region)
            program.context.progress(f"{len(listing.points)} active sets")
        elif cube.dimension == 1:
            # Limits at the value of rest all meet in one point. Step over their combinations.
            beside = (region.center[:, None] + [[-1e-5, 1e-5], [0, 0]]).clip(-1, 1)
            queue.extend(Locator(program).sets_at(beside))
            continue
        touching = (values < 10 * TOLERANCE).sum(axis=1)
        for limit in np.flatnonzero(touching >= (max(cube.dimension, 1) if is_idle else 1)):
            queue.extend(_across(program, piece, int(limit)))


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
