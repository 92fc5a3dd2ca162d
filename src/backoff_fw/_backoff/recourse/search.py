"""The disturbances that the adjustable decisions can do least about."""

from __future__ import annotations

from collections.abc import Iterable

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array, Indices, Mask, distinct, or_one
from backoff_fw._backoff.recourse.problem import MET, RecourseProblem, Setting
from backoff_fw._backoff.steady_simulator import SteadySimulator
from backoff_fw._errors import SimulationError
from backoff_fw._models.layout import Constraint
from backoff_fw._models.model import ExplicitModel
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.disturbances import Box

_MOST_ROWS = 400  # Kept after each elimination, which may square their number.
_PREDICTED = 32  # The worst of those, whose disturbances are tried.
_ROUNDING = 1e-10  # Of a row's largest coefficient: what an elimination leaves of a zero.
_NEAR = 0.02  # A level from which a climb could reach zero, though another is higher.
_CLIMBS, _CLIMB_STEPS = 12, 6  # They need only show a violation, which the searcher then follows.
_SHORTER, _SHORTEST = 4, 1e-4  # The line search: its factor, and its last share of the way.


def quick_search(problem: RecourseProblem, known: Iterable[Array]) -> None:
    """Try the known disturbances and the linearisation's worst, and climb from the tight ones.

    One level stands for all limits, so it has a hill for each way in which they can conflict.
    """
    box = problem.recourse.context.box
    found = {problem.solve(w): None for w in (box.nominal, *known, *_predicted(problem, box))}
    ranked = sorted(found, key=lambda setting: -setting.level)
    for setting in ranked[:_CLIMBS]:
        if setting.level > min(ranked[0].level, 0) - _NEAR:
            _climb(problem, box, setting)


def full_search(context: Context, problem: RecourseProblem) -> None:
    """The context's searcher, on the level as a model's one constraint."""
    s, values = context.model.symbolic()
    layout = evolve(context.model.layout, constraints=(Constraint("(recourse)"),))
    # The sum is never evaluated. It shows a searcher where the limits have kinks.
    equations = s.equations(**values._replace(excess=ca.sum1(values.excess))._asdict())
    own = context.with_model(ExplicitModel(layout, equations))
    own.simulator = SteadySimulator(
        own,
        lambda _, w: np.array([problem.solve(w).level]),
        lambda _, w: problem.solve(w).gradient[None],
    )
    own.searcher.search(problem.point, own.box, [s.disturbance for s in problem.tried.values()])


def worst_unadjusted(context: Context, problem: RecourseProblem) -> list[Array]:
    """Each limit's worst case if nothing were adjusted. The level hides all but the tightest."""
    own, count = context.with_model(context.model), problem.scales.size
    own.simulator = SteadySimulator(
        own,
        lambda _, w: problem.unadjusted(w).rows[:count],
        lambda _, w: problem.unadjusted(w).by_disturbances,
    )
    try:
        return [case.disturbance for case in own.searcher.search(problem.point, own.box)]
    except SimulationError as error:
        return [] if error.disturbance is None else [error.disturbance]


def _climb(problem: RecourseProblem, box: Box, setting: Setting) -> None:
    """The conditional gradient method of Frank and Wolfe (1956)."""
    for _ in range(_CLIMB_STEPS):
        start, share = setting.disturbance, 1.0
        way = box.farthest(setting.gradient[None])[0] - start
        while share > _SHORTEST and share * setting.gradient @ way > MET:
            place = np.clip(start + share * way, box.lower, box.upper)
            if box.contains(place) and (higher := problem.solve(place)).level > setting.level:
                setting = higher
                break
            share /= _SHORTER
        else:
            return


def _predicted(problem: RecourseProblem, box: Box) -> list[Array]:
    """The worst disturbances of the linearisation, which on an affine model are the true ones.

    Fourier-Motzkin elimination of the adjustable decisions leaves a row for each active set of
    Grossmann and Floudas (1987). A sum of too many rows is redundant (Chernikov's rule).
    """
    rest, count = problem.at_rest, problem.at_rest.x.size
    rows = np.column_stack([rest.by_x, rest.by_disturbances, rest.rows, problem.is_limit])
    sources = np.eye(len(rows), dtype=bool)

    def worst_first(rows: Array) -> Indices:
        """By their level over the box, with the adjustable decisions as they are."""
        gradients = rows[:, count:-2]
        rises = np.maximum(*(gradients * (end - box.nominal) for end in (box.lower, box.upper)))
        return np.argsort(-(rows[:, -2] + rises.sum(axis=1)) / or_one(rows[:, -1]), kind="stable")

    for column in range(count):
        rows, sources = _eliminated(rows, sources, column, count)
        kept = worst_first(rows)[:_MOST_ROWS]
        rows, sources = rows[kept], sources[kept]
    directions = rows[rows[:, -1] > 0][:_PREDICTED, count:-2]
    return distinct(box.farthest(directions)) if len(directions) else []


def _eliminated(rows: Array, sources: Mask, column: int, count: int) -> tuple[Array, Mask]:
    """`sources` marks the first rows that each one sums. The first `count` columns are to go."""
    entries = rows[:, column]
    signs = np.sign(entries) * (abs(entries) > _ROUNDING * abs(rows[:, :count]).max(axis=1))
    up, down = (a.ravel() for a in np.meshgrid(*(np.flatnonzero(signs == s) for s in (1, -1))))
    needed = (sources[up] | sources[down]).sum(axis=1) <= column + 2
    up, down = up[needed], down[needed]
    one, other = rows[up] / entries[up, None], rows[down] / -entries[down, None]
    sums = np.where(abs(one + other) > _ROUNDING * abs(one), one + other, 0)
    return (
        np.vstack([rows[signs == 0], sums]),
        np.vstack([sources[signs == 0], sources[up] | sources[down]]),
    )
