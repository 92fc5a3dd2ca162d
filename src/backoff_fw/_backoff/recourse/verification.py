"""The check of a design with recourse: for each disturbance, a setting that meets every limit."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array, distinct
from backoff_fw._backoff.breakpoints import breakpoint_scenarios
from backoff_fw._backoff.iterate import require_stable
from backoff_fw._backoff.recourse.problem import Recourse, RecourseProblem, Setting
from backoff_fw._backoff.recourse.search import full_search, quick_search, worst_unadjusted
from backoff_fw._backoff.verification import (
    MAX_LISTED_DISTURBANCES,
    NEARLY_BINDING,
    RANDOM_CORNERS,
    Verification,
)
from backoff_fw._errors import SimulationError
from backoff_fw._models.layout import Variable, Variables
from backoff_fw._models.model import ExplicitModel, Model
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._models.symbols import Symbols, Values
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.records import WorstCase

_SAMPLES = 64  # Inside the box.
_TIGHTEST = 8  # Settings that are made as roomy as can be, and run on the second simulator.


def verify_recourse(
    context: Context,
    point: OperatingPoint,
    known: Sequence[Array],
    attempt: int,
    recourse: Recourse | None = None,
) -> Verification:
    """Under the nominal disturbance the setting is the point's own.

    The search only proposes settings. What counts is where the simulator then finds the plant.
    """
    context = context.with_part("analyzer", "eigenvalues")
    context = context.with_part("searcher", "gradient", stream=attempt + 1, samples=_SAMPLES)
    require_stable(context, point)
    recourse, box = recourse or Recourse(context), context.box
    problem = RecourseProblem(recourse, point, np.zeros(len(context.model.layout.constraints)))
    context.progress("Verifying: a setting for each disturbance")
    is_listed, rng = box.free.size <= MAX_LISTED_DISTURBANCES, context.rng(f"corners {attempt}")
    corners = box.corners() if is_listed else box.random_corners(rng, RANDOM_CORNERS)
    hidden = [] if context.model.is_affine else worst_unadjusted(context, problem)
    hidden += breakpoint_scenarios(context, point, [*known, *hidden])
    quick_search(problem, distinct([*known, *hidden, *corners]))
    full_search(context, problem)
    ranked = sorted(problem.tried.values(), key=lambda setting: -setting.level)
    ranked[:_TIGHTEST] = map(problem.with_room, ranked[:_TIGHTEST])
    settings = [problem.at_rest, *ranked]
    for setting in ranked if recourse.has_states else ():
        if recourse.plant.growth_rate(setting.settled) > 0:
            raise problem.failure("is stable and meets the limits", setting.disturbance)
    excess, gap, restless = _simulated(context, problem, settings)
    place = "the disturbance box" if box.uncertainty is None else "the disturbance set"
    return Verification(
        point=point,
        violation=float(np.max(excess / problem.scales, initial=0)),
        scenarios=len(settings),
        worst_cases=worst_cases(settings, excess),
        scales=problem.scales,
        checked=(
            "a setting of the adjustable decisions for each",
            f"{'every corner' if is_listed else f'{len(corners)} corners'} of {place} and points "
            "inside it",
            "a fresh gradient search",
            f"the tightest cases again in SciPy (the two agree to {gap:.0e} of the limit)",
            *["the eigenvalues of each settled state"] * recourse.has_states,
        ),
        warnings=[
            f"Under some disturbances and their settings, {', '.join(restless)} had not settled. "
            "The limits were checked only as far as the plant was followed."
        ]
        * bool(restless),
        details={"simulator_gap": gap},
    )


def worst_cases(settings: Sequence[Setting], excess: Array) -> tuple[WorstCase, ...]:
    """Each limit's, from a row of `excess` for each setting."""
    return tuple(
        WorstCase(excess[i, row], np.inf, settings[i].disturbance, decisions=settings[i].decisions)
        for row, i in enumerate(excess.argmax(axis=0))
    )


def _simulated(
    context: Context, problem: RecourseProblem, settings: Sequence[Setting]
) -> tuple[Array, float, list[str]]:
    """The settled excess under each, how far two simulators differ, and what does not settle."""
    point, columns = problem.point, problem.recourse.columns
    moves = np.array([(setting.decisions - point.decisions)[columns] for setting in settings])
    own = context.with_model(_with_moves(context.model, moves))
    first, second = (own.with_part("simulator", name).simulator for name in ("cvodes", "scipy"))
    excess, gap, restless = [], 0.0, set[str]()
    for number, (setting, move) in enumerate(zip(settings, moves, strict=True)):
        step = np.concatenate([setting.disturbance, move])
        try:
            path = first.rough.respond(point, step)
            if (
                first.rough is not first
                and problem.recourse.has_states
                and np.any(path.peak > -NEARLY_BINDING * problem.scales)
            ):
                path = first.respond(point, step)
            other = second.respond(point, step) if number <= _TIGHTEST else path
        except SimulationError as error:
            raise SimulationError(str(error), setting.disturbance, key=error.key) from None
        gap = max(gap, float(np.max(abs(path.peak - other.peak) / problem.scales)))
        excess.append(np.maximum(path.peak, other.peak))
        restless.update(path.restless)
    return np.array(excess), gap, sorted(restless)


def _with_moves(model: Model, moves: Array) -> Model:
    """The model with the moves of the adjustable decisions as its last disturbances, all steps."""
    layout, columns = model.layout, np.flatnonzero(model.layout.decisions.stack("adjustable"))
    steps = [evolve(w, motion="step", max_rate=np.inf) for w in layout.disturbances]
    steps += [
        Variable(f"move of {layout.decisions.labels[column]}", lower=own.min(), upper=own.max())
        for column, own in zip(columns, moves.T, strict=True)
    ]
    moved = evolve(layout, disturbances=Variables(steps))
    s = Symbols.of(moved)
    w, move = ca.vertsplit(s.disturbances, [0, layout.disturbances.size, moved.disturbances.size])
    placing = ca.sparsify(ca.DM(np.eye(layout.decisions.size)[:, columns]))
    decisions = s.decisions + ca.mtimes(placing, move)
    values = Values(*model.equations(*s._replace(decisions=decisions, disturbances=w)))
    return ExplicitModel(moved, s.equations(**values._asdict()))
