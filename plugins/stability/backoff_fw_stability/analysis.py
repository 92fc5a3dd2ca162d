"""The steps of the analysis, and the verdict that follows from what they found."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterable
from typing import Literal

import numpy as np
from attrs import frozen

from backoff_fw.api import Array, Context, PredictiveLoop, TimeLimitError
from backoff_fw_stability.cells import Cells
from backoff_fw_stability.contraction import stays_clear_of_limits
from backoff_fw_stability.locator import Locator
from backoff_fw_stability.multipliers import has_multiplier
from backoff_fw_stability.pieces import Laws
from backoff_fw_stability.program import Active, Program
from backoff_fw_stability.search import OUT_OF_TIME, Listing, list_sets
from backoff_fw_stability.simulation import FAILURES, Runs

_MAX_LATER_SETS = 500
_CHEAP_STATES = 200
_CHECKS = 48
_SAMPLES = 2000
_MAX_HULL_DIMENSION = 4


@frozen(eq=False)
class Witness:
    """A start and gain errors for which the loop fails, how, and at which step."""

    start: Array
    errors: Array
    outcome: str
    step: int
    first_set: Active
    needs_true_plant: bool
    """Whether it fails only for the difference between the true plant and its approximation."""

    @property
    def rank(self) -> tuple[bool, bool, int, int]:
        """The most telling comes first: no gain error, the worst outcome, the longest story."""
        outcome = FAILURES.index(self.outcome)
        return self.needs_true_plant, bool(self.errors.any()), outcome, -min(self.step, 20)


class Analysis:
    """Sets and their laws are those of `loop`; runs and certificates use its true plant.

    A `quick` analysis looks only for faults: it seeks no certificate, and no mu below 1.
    """

    def __init__(
        self,
        loop: PredictiveLoop,
        context: Context,
        max_sets: int,
        runs: int,
        *,
        quick: bool = False,
    ) -> None:
        self._context, self._runs, self._quick = context, runs, quick
        cost = max(1, (len(loop.A) / _CHEAP_STATES) ** 2)
        self._max_sets = math.ceil(max_sets / cost)
        self._max_later = math.ceil(_MAX_LATER_SETS / cost)
        self.program = Program(loop, context)
        self.true = Program(loop.exact, context) if loop.exact else self.program
        self.laws = Laws(self.program, above_one_only=quick)
        self.listing = Listing(stopped=OUT_OF_TIME)
        self.infeasible_share: float | None = None
        self.later: dict[Active, None] = {}
        """Sets that no first QP has, but a later one does."""
        self.unjudged: set[Active] = set()
        self.outcomes: Counter[str] = Counter()
        self.witnesses: list[Witness] = []
        self.replay: tuple[Witness, Runs] | None = None
        self.certificate: Literal["multiplier", "contraction", "cells"] | None = None
        self.is_nominally_proven = False
        self.stopped = ""

    def run(self) -> None:
        """Keep what was found when the time limit passes."""
        try:
            self.list_sets()
            self.find_verdict()
        except TimeLimitError:
            self.stopped = OUT_OF_TIME

    @property
    def verdict(self) -> Literal["stable", "no_instability_found", "at_risk", "unstable"]:
        if self.replay:
            return "unstable"
        if self.unstable_sets or self.fragile_sets or not (self.sets or self.stopped):
            return "at_risk"
        return "stable" if self.certificate and not self.stopped else "no_instability_found"

    @property
    def sets(self) -> list[Active]:
        return sorted(self.listing.points, key=lambda active: (len(active), active))

    @property
    def unstable_sets(self) -> list[Active]:
        return [a for a in self._judged() if self.laws.of(a).kind == "unstable"]

    @property
    def fragile_sets(self) -> list[Active]:
        return [a for a in self._judged() if self.laws.of(a).is_fragile]

    def _judged(self) -> list[Active]:
        return [active for active in (*self.sets, *self.later) if active in self.laws.known]

    def list_sets(self) -> None:
        """The relevant sets, checked against sampled QPs, and the share of starts with none."""
        program = self.program
        starts, sets = self._sample(_CHECKS)
        self.listing = listing = list_sets(program, self._max_sets, sets)
        self.stopped = listing.stopped
        if not self.stopped and not self._is_covered(starts):
            self.stopped = "rounding hid a set that a sampled QP met, so check the weights' sizes"
        if self.stopped or program.starts.dimension > _MAX_HULL_DIMENSION:
            starts, sets = self._sample(_SAMPLES)
            self.infeasible_share = 1 - len(sets) / _SAMPLES
            for active, start in zip(sets, starts.T, strict=True):
                if self.stopped and len(listing.points) < self._max_sets:
                    listing.points.setdefault(active, start)
        else:
            self.infeasible_share = 1 - _share_of_cube(list(listing.vertices.values()))

    def _sample(self, count: int) -> tuple[Array, list[Active]]:
        """Those of some random starts whose QP was solved, and their sets."""
        starts = self.program.starts.random(self._context.rng("samples"), count)
        excess = self.program.first_excess() @ starts
        sets, _, lost = Locator(self.program).locate(excess, [()] * count)
        solved = [column for column in range(count) if column not in lost]
        return starts[:, solved], [sets[column] for column in solved]

    def _is_covered(self, starts: Array) -> bool:
        excess = self.program.first_excess() @ starts
        for piece in map(self.program.piece, self.listing.vertices):
            if piece and excess.size:
                excess = excess[:, self.program.margins(piece, excess).min(axis=0) < -1e-6]
        return not excess.size

    def find_verdict(self) -> None:
        """Judge the listed sets, seek a witness, and failing that a certificate."""
        self._judge("poles", self.sets)
        self._simulate(*self._scenarios())
        if self._quick and self.replay:
            return
        self._judge("poles", list(self.later))
        self._judge("mu", [*self.sets, *self.later])
        if self.fragile_sets and not self.replay:
            self._simulate(*self._fragile_scenarios())
        is_open = self.verdict == "no_instability_found" and self.sets
        if is_open and not self.stopped and not self._quick:
            self._certify()
        self._judge("mu", list(self.later))

    def _judge(self, what: str, sets: list[Active]) -> None:
        for done, active in enumerate(sets):
            self._context.progress(f"{what} of active set {done + 1} of {len(sets)}")
            (self.laws.with_mu if what == "mu" else self.laws.of)(active)

    def _starts(self, count: int) -> Array:
        """One in each set, the unstable first; near the far ends of their regions; at random."""
        rng, listing = self._context.rng("runs"), self.listing
        sets = self.sets
        rng.shuffle(sets)
        sets.sort(key=lambda active: self.laws.of(active).kind != "unstable")
        centers = [listing.points[active] for active in sets]
        ends = [
            0.98 * vertices[:, np.square(vertices).sum(axis=0).argmax()] + 0.02 * listing.points[a]
            for a in sets
            if (vertices := listing.vertices.get(a)) is not None
        ]
        chosen = centers[: count // 2] + ends[: count // 4]
        if not self.infeasible_share:
            chosen += list(_corners(rng, self.true.starts.dimension, count // 8, ones=1))
        return np.column_stack([*chosen, self.true.starts.random(rng, min(count // 8 + 1, 16))])

    def _scenarios(self) -> tuple[Array, Array]:
        """Starts without gain errors, and then again with the errors at corners of their box."""
        count = len(self.program.errors_A)
        starts = self._starts(self._runs // 2 if count else self._runs)
        errors = np.zeros((count, starts.shape[1]))
        if not count:
            return starts, errors
        corners = _corners(self._context.rng("errors"), count, starts.shape[1])
        copies = min(len(corners), max(1, self._runs // starts.shape[1] - 1))
        turns = [np.arange(starts.shape[1]) + copy for copy in range(copies)]
        return np.tile(starts, copies + 1), np.c_[errors, corners[np.ravel(turns) % len(corners)].T]

    def _fragile_scenarios(self) -> tuple[Array, Array]:
        """The errors that reach mu, stretched to the edge of their box."""
        laws = {self.laws.of(active).mu: None for active in self.fragile_sets}
        worst = sorted((mu for mu in laws if mu), key=lambda mu: -mu.lower)[:4]
        errors = np.column_stack([mu.errors * mu.lower for mu in worst if mu.errors is not None])
        starts = self._starts(self._runs // 8)
        return np.tile(starts, len(worst)), np.repeat(errors.clip(-1, 1), starts.shape[1], axis=1)

    def _simulate(self, starts: Array, errors: Array) -> None:
        self._context.progress(f"simulating {starts.shape[1]} runs")
        self._context.counts["simulations"] += starts.shape[1]
        runs = Runs(self.true, starts, errors)
        self.outcomes.update(runs.outcomes)
        self._meet(active for active, _ in runs.met.most_common())
        failed = np.flatnonzero(np.isin(runs.outcomes, FAILURES))
        on_model = [runs.outcomes[run] for run in failed]
        if failed.size and self.true is not self.program:
            on_model = Runs(self.program, starts[:, failed], errors[:, failed]).outcomes
        found = [
            Witness(
                starts[:, run],
                errors[:, run],
                runs.outcomes[run],
                runs.steps[run],
                runs.first_sets[run],
                needs_true_plant=outcome not in FAILURES,
            )
            for run, outcome in zip(failed, on_model, strict=True)
        ]
        found = sorted(self.witnesses + found, key=lambda witness: witness.rank)
        self.witnesses = [w for w in found if w.needs_true_plant == found[0].needs_true_plant]
        # The verdict rests on a run in which the solver alone solved every QP.
        for witness in self.witnesses[:3]:
            again = Runs(self.true, witness.start[:, None], witness.errors[:, None], plain=True)
            if again.outcomes[0] == witness.outcome:
                self.replay = witness, again
                return
            self.witnesses.remove(witness)
        if self.witnesses:
            self._context.warn("Some runs failed, but not again with the solver at every step.")
            self.witnesses.clear()

    def _meet(self, sets: Iterable[Active]) -> None:
        for active in sets:
            if active not in self.listing.points and active not in self.later:
                if len(self.later) < self._max_later:
                    self.later[active] = None
                else:
                    self.unjudged.add(active)

    def _certify(self) -> None:
        self._context.progress("seeking a certificate")
        if has_multiplier(self.true):
            self.certificate = "multiplier"
        elif self.true.hit.any() and stays_clear_of_limits(self.true):
            self.certificate = "contraction"
        elif not self.infeasible_share:
            cells = Cells(self.true)
            self.is_nominally_proven = cells.follow()
            self._meet(sorted(cells.met))
            if cells.lost is not None:
                self._simulate(cells.lost[:, None], np.zeros((len(self.true.errors_A), 1)))
            if self.is_nominally_proven and not self.true.hit.any():
                self.certificate = "cells"


def _corners(rng: np.random.Generator, dimension: int, most: int, ones: int = 0) -> Array:
    """A row for each corner of a cube, or for some at random; with `ones` appended."""
    if dimension < 30 and 2**dimension <= most:
        corners = np.array(list(itertools.product((-1.0, 1.0), repeat=dimension)))
    else:
        corners = rng.choice((-1.0, 1.0), (most, dimension))
    return np.pad(corners, ((0, 0), (0, ones)), constant_values=1)


def _share_of_cube(regions: list[Array]) -> float:
    """The share that the regions fill. Their union is convex, and they may overlap."""
    if not regions:
        return 0.0
    points = np.hstack(regions)[:-1]
    dimension = len(points)
    corners = points[:, (abs(points) > 1 - 1e-7).all(axis=0)]
    if len({*map(tuple, corners.T > 0)}) == 2**dimension:
        return 1.0
    if dimension == 1:
        return float(np.ptp(points) / 2)
    from scipy.spatial import ConvexHull

    hull = ConvexHull(np.unique(points.T.round(12), axis=0), qhull_options="QJ")
    return float(min(hull.volume / 2**dimension, 1 - 1e-9))
