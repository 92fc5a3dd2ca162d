"""How an answer compares with that for another motion: steps for signals, and signals for steps."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array, distinct
from backoff_fw._backoff.restarts import Found
from backoff_fw._backoff.verification import PASSING_VIOLATION, Verification
from backoff_fw._errors import SimulationError, SolverError, StudyError, TimeLimitError
from backoff_fw._models.layout import Variable
from backoff_fw._models.model import ExplicitModel
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.disturbances import Box
from backoff_fw._study.settings import BackoffSettings
from backoff_fw._summary import show

_LIMITS_LOOKED_AT = 2  # Each takes two simulations, and the look must stay a small part of a run.
_INDEX_SECONDS = 45.0  # Or as long again as the answer took. Most need a tenth of that.
_NOTABLE = 10 * PASSING_VIOLATION  # Of a limit: clearly more than the check lets pass.
_ADVICE = 'Write motion = "any" for those that can, and motion = "step" for those that cannot.'


def has_transients(context: Context) -> bool:
    return bool(
        context.model.layout.states.size and context.settings_as(BackoffSettings).transients
    )


def look_at_signals(context: Context, check: Verification, prices: Array | None) -> dict[str, Any]:
    """Warn if the disturbances without a `motion` could break a limit by moving on. Result keys."""
    layout = context.model.layout
    box = _moving(Box.of(layout.disturbances, "any"))
    is_open = box.having("any") & context.box.having("step")
    if not (check.point and has_transients(context) and is_open.any()):
        return {}
    context.progress("Looking at what a moving disturbance would do")
    true = context.with_part("simulator", "cvodes")
    searcher = true.with_part("searcher", "gradient", glance=_LIMITS_LOOKED_AT).searcher
    steps = distinct(case.disturbance for case in check.worst_cases)
    try:
        with context._run.warnings_apart():
            cases = searcher.search(check.point, box, steps)
    except SimulationError as error:
        context.warn(f"If the disturbances keep moving, the plant can fail: {error}. {_ADVICE}")
        return {}
    except TimeLimitError:
        context.warn(f"No time was left to see if a moving disturbance does harm. {_ADVICE}")
        return {}
    excess = np.array([case.excess if case.disturbance.ndim > 1 else 0.0 for case in cases])
    row = int(np.argmax(excess / check.scales))
    if excess[row] <= _NOTABLE * check.scales[row]:
        return {}
    limit = layout.constraints[row]
    size = f"{show(float(excess[row]), 3)} {limit.unit}".strip()
    context.warn(
        f"If the disturbances keep moving within their ranges, this point breaks {limit.name} by "
        f"{size} or more. {_ADVICE}"
    )
    more = None if prices is None else prices @ excess.clip(0)
    return {"moving": {"constraint": limit.name, "excess": excess[row], "extra_cost": more or None}}


def _moving(box: Box) -> Box:
    """Those stay steps that an inequality ties to another motion, as no search could keep to it."""
    motion = np.array(box.motion, dtype=object)
    for own, _ in box._factors:
        if not box.having("any")[own].all():
            motion[own] = np.where(motion[own] == "any", "step", motion[own])
    return evolve(box, motion=tuple(motion))


def hurried(context: Context) -> Context:
    """For the flexibility index on the side. Near a pumped resonance its search may never end."""
    has_signals = has_transients(context) and context.box.having("any").any()
    if (
        context.settings.time_limit
        or not has_signals
        or context._provides("simulator", "sequences")
    ):
        return context
    so_far = time.monotonic() - context._run.started
    return context._with_settings(time_limit=so_far + max(so_far, _INDEX_SECONDS))


def against_steps(
    context: Context, nominal: OperatingPoint, start: Array, find: Callable[[Context, Array], Found]
) -> dict[str, Any]:
    """The result's keys for the back-off with a step in place of each moving disturbance."""
    model, layout = context.model, context.model.layout
    if not (has_transients(context) and context.box.having("any").any()):
        return {}
    context.progress("Finding what safety against steps alone would cost")
    disturbances = evolve(layout.disturbances, members=map(_as_step, layout.disturbances))
    stepped = ExplicitModel(evolve(layout, disturbances=disturbances), model.equations)
    try:
        with context._run.warnings_apart():
            _, check = find(context._with_settings(prove=False).with_model(stepped), start)
    except (TimeLimitError, SolverError, StudyError):  # It is only for comparison.
        return {}
    if not (check and check.passed and check.point):
        return {}
    point = check.point
    return {
        "against_steps": {
            "objective": point.objective,
            "cost": max(layout.sense * (point.objective - nominal.objective), 0.0),
            "decisions": layout.decisions.by_name(point.decisions),
        }
    }


def _as_step(variable: Variable) -> Variable:
    return (
        evolve(variable, motion="step", max_rate=np.inf) if variable.motion == "any" else variable
    )
