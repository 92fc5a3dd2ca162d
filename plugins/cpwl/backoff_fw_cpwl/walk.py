"""Steps 2 and 4 of Algorithm 4: an LP in the current sector, and on into its neighbours."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import chain, combinations, islice

import numpy as np
from attrs import frozen

from backoff_fw.api import Array, CheckedSolver, LinearProblem, OperatingPoint
from backoff_fw_cpwl.form import Sector
from backoff_fw_cpwl.model import PiecewiseLinearModel

_PENALTY = 1e6
"""The cost of a scaled excess, so that an LP first comes as near to safety as it can."""
_INERTIA = 1e-6
"""The cost of a scaled move, so that decisions that make no difference stay where they are."""
_ON_BOUNDARY = 1e-7
MOST_NEIGHBOURS = 31


@frozen(eq=False, kw_only=True)
class Scales:
    """What counts as one unit of each decision, each constraint's excess, and the cost."""

    decisions: Array
    excess: Array
    cost: float


@frozen(eq=False, kw_only=True)
class Margins:
    """Equation 21 about a walk's start: row `i` of `D move + E <= 0` is of `constraints[i]`."""

    D: Array
    E: Array
    constraints: list[int]


@frozen(eq=False, kw_only=True)
class Step:
    """An LP's optimum. `saving`, `excess` and the `weights` of `Margins`' rows are scaled.

    `sides` marks the boundaries that it lies on with the way across, and `pressure` is their duals.
    """

    sector: Sector
    decisions: Array
    merit: float
    saving: float
    excess: float
    weights: Array
    prices: Array
    sides: Sector
    pressure: Array


def walk(sector: Sector, solve: Callable[[Sector], Step | None]) -> Iterator[Step]:
    """Each sector's optimum in turn, until no neighbour has a better one. None is tried twice."""
    step, tried = solve(sector), {sector.tobytes()}
    while step is not None:
        yield step
        current, step = step, None
        for neighbour in _neighbours(current):
            if neighbour.tobytes() not in tried:
                tried.add(neighbour.tobytes())
                other = solve(neighbour)
                if other and other.merit < current.merit - 1e-10 * (1 + abs(current.merit)):
                    step = other
                    break


class SectorLp:
    """Problem 26 for any sector, over the steady states within a radius of a point.

    It keeps the steady state among its variables, where the paper eliminates it with an inverse,
    so a singular sector needs no care.
    """

    def __init__(
        self,
        model: PiecewiseLinearModel,
        scales: Scales,
        tightening: Array,
        point: OperatingPoint,
        margins: Margins,
        radius: float,
    ) -> None:
        self._balance, self._layout = model.balance, model.source.layout
        self._scales, self._tightening = scales, tightening
        self._decisions, self._margins, self._radius = point.decisions, margins, radius
        self._root, self.first_sector = self._balance.solve(point.decisions)
        self._cost = point.objective

    def solve(self, sector: Sector, solver: CheckedSolver) -> Step | None:
        """The variables are the root's move, the decisions' rises and falls, and the excess."""
        balance, scales, margins = self._balance, self._scales, self._margins
        layout, lines, free = self._layout, balance.form.size, self._root.size
        affine = balance.affine(sector, self._root, self._decisions)
        cuts = np.column_stack([np.zeros((margins.E.size, free)), margins.D, margins.E])
        rows = np.vstack([affine[:-1], cuts])
        slopes = rows[:, :-1] * np.concatenate([balance.sizes, scales.decisions])
        limited = slice(lines + free, None)
        constraints = np.array([*range(scales.excess.size), *margins.constraints], dtype=int)
        equations = abs(slopes[lines : lines + free]).max(axis=1, initial=0)
        equations[equations == 0] = 1
        sizes = np.concatenate([balance.form.widths, equations, scales.excess[constraints]])
        slopes /= sizes[:, None]
        lower, upper = balance.form.bounds(sector)
        lower = np.concatenate([lower, np.zeros(free), np.full(constraints.size, -np.inf)])
        upper = np.concatenate([upper, np.zeros(free), -self._tightening[constraints]])
        lower, upper = (lower - rows[:, -1]) / sizes, (upper - rows[:, -1]) / sizes
        eased = np.zeros(len(rows))
        eased[limited] = -1
        cost = affine[-1, :-1] * np.concatenate([balance.sizes, scales.decisions])
        cost *= layout.sense / scales.cost
        rises = np.maximum(layout.decisions.upper - self._decisions, 0) / scales.decisions
        falls = np.maximum(self._decisions - layout.decisions.lower, 0) / scales.decisions
        least, most = balance.root_moves(self._root)
        solution = solver.solve(
            LinearProblem(
                cost=np.r_[cost[:free], cost[free:] + _INERTIA, _INERTIA - cost[free:], _PENALTY],
                matrix=np.column_stack([slopes, -slopes[:, free:], eased]),
                row_lower=lower,
                row_upper=upper,
                lower=np.r_[least, np.zeros(2 * rises.size + 1)],
                upper=np.r_[most, np.minimum(np.r_[rises, falls], self._radius), np.inf],
                name="sector",
            )
        )
        if solution.status != "optimal" or solution.x is None or solution.objective is None:
            return None
        rise, fall = np.split(solution.x[free:-1], 2)
        move = np.r_[solution.x[:free], rise - fall]
        duals = np.zeros(len(rows)) if solution.duals is None else abs(solution.duals)
        offset = layout.sense * (affine[-1, -1] - self._cost) / scales.cost
        arguments, by_decisions = slopes[:lines] @ move, slopes[:lines, free:]
        # A boundary that lies on a bound of the decisions has no other side.
        is_open = slopes[:lines, :free].any(axis=1)
        up, down = np.maximum(by_decisions, 0), np.minimum(by_decisions, 0)
        rises, falls = np.minimum(rises, 1e9), np.minimum(falls, 1e9)
        above = is_open | (up @ rises - down @ falls > upper[:lines] + _ON_BOUNDARY)
        below = is_open | (down @ rises - up @ falls < lower[:lines] - _ON_BOUNDARY)
        above &= arguments >= upper[:lines] - _ON_BOUNDARY
        below &= arguments <= lower[:lines] + _ON_BOUNDARY
        decisions = self._decisions + move[free:] * scales.decisions
        return Step(
            sector=sector,
            decisions=np.clip(decisions, layout.decisions.lower, layout.decisions.upper),
            merit=solution.objective + offset,
            saving=-float(cost @ move + offset),
            excess=max(float(solution.x[-1]), 0.0),
            weights=duals[limited][scales.excess.size :],
            prices=np.bincount(constraints, duals[limited], scales.excess.size).astype(float),
            sides=above.astype(np.intp) - below,
            pressure=duals[:lines],
        )


def _neighbours(step: Step) -> Iterator[Sector]:
    """The `2^l - 1` sectors that meet at a corner of `l` boundaries, the most promising first."""
    on = sorted(np.flatnonzero(step.sides).tolist(), key=lambda line: -step.pressure[line])
    pressed = [line for line in on if step.pressure[line] > 1e-9]
    subsets = chain.from_iterable(combinations(on, count) for count in range(1, len(on)))
    for lines in chain([on, pressed], map(list, islice(subsets, MOST_NEIGHBOURS - 1))):
        if lines:
            sector = step.sector.copy()
            sector[lines] += step.sides[lines]
            yield sector
