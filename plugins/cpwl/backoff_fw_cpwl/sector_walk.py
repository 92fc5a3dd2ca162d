"""An LP in the sector of the steady state, and on into its neighbours."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, combinations, islice
from typing import NamedTuple

import numpy as np

from backoff_fw.api import (
    Array,
    Context,
    LinearProblem,
    Mask,
    MasterProblem,
    MasterStep,
    OperatingPoint,
    Subproblem,
)
from backoff_fw_cpwl.balance import Balance, decision_spans
from backoff_fw_cpwl.budget import LP, spend
from backoff_fw_cpwl.canonical_form import Sector

_PENALTY = 1e6  # On a scaled excess, so that an LP first comes as near to safety as it can.
_INERTIA = 1e-6  # On a scaled move, so that decisions that make no difference stay where they are.
_LP_TOLERANCE = 1e-7  # The usual one of LP solvers: a row this near to its bound lies on it.
_LEAST_GAIN = 1e-10  # Of the merit. A neighbour that gains less has the same optimum.
_LEAST_GAIN_RATE = 1e-9  # Of the merit, over a line's width: less is the rounding of the duals.
_SMALL_CORNER = 5  # Where more boundaries meet, they are crossed all at once or one at a time.
_MAX_NEIGHBOURS = 2**_SMALL_CORNER - 1
_LEAST_NET_EFFECT = 1e-4  # Of the objective's terms: at a free optimum its gradient is rounding.
_PROHIBITIVE = 1e3  # A decision with a higher price must not make the others look free.
_STEPS_BEFORE_A_LEAP = 4  # A leap costs up to this many LPs, so failed ones at most double a walk.
_LEAP_SHARES = (1, 1 / 4, 1 / 16)  # Of the whole leap, which overshoots where the limits curve.
_FAR = 1e9  # Stands in for an open bound, where zero times infinity would give no number.


class _SectorOptimum(NamedTuple):
    """`sides` marks the boundaries that it lies on with the way across.

    `gains` are the rates at which the merit would fall beyond each, by the LP's duals.
    """

    sector: Sector
    root: Array
    step: MasterStep
    merit: float
    sides: Sector
    gains: Array

    def beats(self, other: _SectorOptimum) -> bool:
        return self.merit < other.merit - _LEAST_GAIN * (1 + abs(other.merit))


class SectorWalk(MasterProblem):
    """Steps 2 and 4 of algorithm 4 of Figueroa and Desages (2003). It leaves curvature out."""

    problem_class = "lp"
    retreat = 0.25  # An LP's step always goes to the edge of its region, so halving is too slow.

    def __init__(self, context: Context, balance: Balance, point: OperatingPoint) -> None:
        self._context, self._balance, self._solver = context, balance, context.solver("lp")
        self.visited: set[bytes] = set()
        self.lps = 0
        self._last: tuple[bytes, Sector] | None = None
        self.widths = decision_spans(balance.layout, point.decisions)
        jacobians, size = balance.jacobians(point.decisions), abs(point.objective)
        self.excess_spans = abs(jacobians.excess) @ self.widths
        terms = abs(jacobians.objective_partials) @ np.append(balance.sizes, self.widths) + size
        most = np.max(
            abs(jacobians.objective) * self.widths, initial=_LEAST_NET_EFFECT * float(terms)
        )
        self.cost_scale = float(np.clip(size, most / _PROHIBITIVE, most)) or 1.0

    def solve(self, subproblem: Subproblem) -> MasterStep | None:
        root, sector = self._balance.solve(subproblem.centre)
        bounds, best = np.r_[subproblem.lower, subproblem.upper].tobytes(), None
        if self._last and self._last[0] == bounds:  # Only cuts are new, so the optimum is near.
            best = self._walk(subproblem, root, self._last[1])
        if best is None or best.step.shortfall > 0:
            best = self._walk(subproblem, root, sector)
        if best is None:
            return None
        if 0 < best.step.shortfall <= subproblem.tolerance:
            # The duals are still those of the penalty, and not the prices of the limits.
            best = self._optimum(subproblem, root, best.sector, eased=True) or best
        self._last = bounds, best.sector
        return best.step

    def _walk(self, subproblem: Subproblem, root: Array, sector: Sector) -> _SectorOptimum | None:
        """Go to the first neighbour with a better optimum, until none has. None is tried twice."""
        best, tried = self._optimum(subproblem, root, sector), {sector.tobytes()}
        steps = 0
        while best is not None:
            self.visited.add(best.sector.tobytes())
            if (steps := steps + 1) % _STEPS_BEFORE_A_LEAP == 0:
                best = self._leap(subproblem, root, best, tried)
            for neighbour in _neighbours(best):
                if neighbour.tobytes() not in tried:
                    tried.add(neighbour.tobytes())
                    other = self._optimum(subproblem, root, neighbour)
                    if other and other.beats(best):
                        best = other
                        break
            else:
                break
        return best

    def _leap(
        self, subproblem: Subproblem, root: Array, best: _SectorOptimum, tried: set[bytes]
    ) -> _SectorOptimum:
        """Skip the sectors on the way to where this one's LP would go without its boundaries."""
        free = self._optimum(subproblem, root, best.sector, unbounded=True)
        if free is None:
            return best
        move = free.step.decisions - best.step.decisions
        for share in _LEAP_SHARES:
            guess = best.root + share * (free.root - best.root)
            sector = self._balance.sector_near(guess, best.step.decisions + share * move)
            if sector is None:
                continue
            if abs(sector - best.sector).sum() <= 1:
                break
            tried.add(sector.tobytes())
            other = self._optimum(subproblem, root, sector)
            if other and other.beats(best):
                return other
        return best

    def _optimum(
        self,
        subproblem: Subproblem,
        root: Array,
        sector: Sector,
        *,
        eased: bool = False,
        unbounded: bool = False,
    ) -> _SectorOptimum | None:
        """The paper's problem 26. If it is `eased`, a shortfall within the tolerance is free.

        The variables are the root's move, the decisions' rises and falls, and the shortfall. The
        paper eliminates the root with an inverse; kept, it needs no care in a singular sector.
        """
        spend(self._context, self._balance.form, LP)
        self.lps += 1
        balance, cuts, centre = self._balance, subproblem.cuts, subproblem.centre
        lines, free, count = balance.form.size, root.size, subproblem.scales.size
        affine = balance.affine(sector, root, centre) * np.r_[balance.sizes, self.widths, 1]
        arguments, equations, excess, objective = np.split(affine, [lines, lines + free, -1])
        arguments = arguments / balance.form.widths[:, None]
        least, most = np.divide(balance.form.bounds(sector), balance.form.widths)  # (25)
        if unbounded:
            least, most = least - np.inf, most + np.inf
        sizes = abs(equations[:, :-1]).max(axis=1, initial=0)
        sizes[sizes == 0] = 1
        equations = equations / sizes[:, None]
        constraints = np.array([*range(count), *(cut.constraint for cut in cuts)], dtype=int)
        at_rest = excess / subproblem.scales[:, None]
        at_rest[:, -1] += subproblem.offsets
        peaks = [np.r_[np.zeros(free), cut.gradient, cut.offset] for cut in cuts]  # (21)
        limits = np.vstack([at_rest, *peaks])
        rows = np.vstack([arguments, equations, limits])
        is_limit = np.arange(len(rows)) >= lines + free
        cost = objective[0] * balance.layout.sense / self.cost_scale  # (24)
        by_root, by_move = cost[:free], cost[free:-1]
        lower, upper = balance.root_moves(root)
        reach = np.maximum([subproblem.upper - centre, centre - subproblem.lower], 0) / self.widths
        solution = self._solver.solve(
            LinearProblem(
                cost=np.r_[by_root, _INERTIA + by_move, _INERTIA - by_move, _PENALTY],
                matrix=np.column_stack([rows[:, :-1], -rows[:, free:-1], -1.0 * is_limit]),
                row_lower=np.r_[least, np.zeros(free), np.full(len(limits), -np.inf)] - rows[:, -1],
                row_upper=np.r_[most, np.zeros(free + len(limits))] - rows[:, -1],
                lower=np.r_[lower, np.zeros(reach.size), eased * subproblem.tolerance],
                upper=np.r_[upper, reach.ravel(), np.inf],
                name="sector",
            )
        )
        if solution.status != "optimal" or solution.x is None or solution.objective is None:
            return None
        rise, fall = np.split(solution.x[free:-1], 2)
        move = np.r_[solution.x[:free], rise - fall, 1]
        signed = np.zeros(len(rows)) if solution.duals is None else -solution.duals
        duals = abs(signed)
        decisions = centre + (rise - fall) * self.widths
        step = MasterStep(
            decisions=np.clip(decisions, subproblem.lower, subproblem.upper),
            cost=float(cost @ move),
            shortfall=max(float(solution.x[-1]), 0.0),
            duals=np.bincount(constraints, duals[is_limit], count).astype(float),
            cut_duals=duals[is_limit][count:],
        )
        above = self._can_cross(arguments, most, move, centre)
        below = self._can_cross(-arguments, -least, move, centre)
        sides = above.astype(np.intp) - below
        units = np.r_[balance.form.widths, sizes, subproblem.scales]
        weights = np.append(signed[: units.size] / units, balance.layout.sense / self.cost_scale)
        gains = duals[:lines] - balance.form.bends(sector, sides, weights) * balance.form.widths
        if solution.duals is None:
            gains[:] = np.inf
        root, merit = root + move[:free] * balance.sizes, solution.objective + cost[-1]
        return _SectorOptimum(sector, root, step, merit, sides, gains)

    def _can_cross(self, arguments: Array, most: Array, move: Array, centre: Array) -> Mask:
        """The upper boundaries that a move ends on, but for those on a bound of the decisions."""
        ranges = self._balance.layout.decisions
        by_root, by_move, constant = np.hsplit(arguments, [self._balance.sizes.size, -1])
        ends = np.clip(([ranges.lower, ranges.upper] - centre) / self.widths, -_FAR, _FAR)
        furthest = np.maximum(by_move * ends[0], by_move * ends[1]).sum(axis=1) + constant[:, 0]
        has_other_side = by_root.any(axis=1) | (furthest > most + _LP_TOLERANCE)
        return np.asarray(has_other_side & (arguments @ move >= most - _LP_TOLERANCE))


def _neighbours(optimum: _SectorOptimum) -> Iterator[Sector]:
    """The `2^l - 1` sectors that meet at a corner of `l` boundaries, the most promising first.

    Where no boundary on the way to one gains, the duals prove that it has the same optimum.
    """
    on = sorted(np.flatnonzero(optimum.sides).tolist(), key=lambda line: -optimum.gains[line])
    least = _LEAST_GAIN_RATE * (1 + abs(optimum.merit))
    gaining = [line for line in on if optimum.gains[line] > least]
    counts = range(1, len(on) if len(on) <= _SMALL_CORNER else 2)
    subsets = chain.from_iterable(combinations(on, count) for count in counts)
    for lines in chain([on, gaining], map(list, islice(subsets, _MAX_NEIGHBOURS - 1))):
        if gaining and lines[0] in gaining:
            sector = optimum.sector.copy()
            sector[lines] += optimum.sides[lines]
            yield sector
