"""The keys of a back-off result."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array
from backoff_fw._backoff.actuators import actuator_values, loop_outputs
from backoff_fw._backoff.claim import holds_against
from backoff_fw._backoff.resting_loops import loop_values, saturation_warnings
from backoff_fw._backoff.verification import NEARLY_BINDING, PASSING_VIOLATION, Verification
from backoff_fw._backoff.worst_point import WorstPoint
from backoff_fw._errors import SimulationError, TimeLimitError
from backoff_fw._models.layout import Layout
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.disturbances import Box
from backoff_fw._plugins.interfaces import Simulator
from backoff_fw._plugins.records import Candidate, Trajectory, WorstCase
from backoff_fw._study.settings import BackoffSettings

LONG_AFTER = 10  # Horizons. A time axis that reaches further squeezes the transient out of sight.
_MAX_TRAJECTORIES, _MAX_SAMPLES, _MAX_SERIES = 4, 300, 30  # These keep a result's file small.
_SPELLS_SHOWN, _AROUND = 10, 1.3  # Of a signal; and its figure's span, in theirs.
_IN_CONFLICT = 1e-4  # Of the highest price: a lower one is a trace that the solver left.


def backoff_values(
    context: Context,
    nominal: OperatingPoint | None,
    candidate: Candidate,
    check: Verification | None,
) -> dict[str, Any]:
    layout = context.model.layout
    infeasible = candidate.status == "infeasible"
    point = None if infeasible else (check and check.point) or candidate.point
    cost = layout.sense * (point.objective - nominal.objective) if point and nominal else None
    cases = (check and check.worst_cases) or candidate.worst_cases
    named: list[Any] = [*layout.decisions, *layout.disturbances, *layout.loops]
    found = {
        "nominal": point_values(layout, nominal),
        "backoff": point_values(layout, point),
        "cost": None if cost is None else max(0.0, cost),
        "constraints": _constraints(layout, cases, None if infeasible else candidate.prices, check),
        "verification": _verification(check),
        "holds_against": holds_against(context),
        "maximize": layout.maximize,
        "objective_unit": layout.objective_unit,
        "units": {v.name: v.unit for v in named if v.unit},
        "disturbances": disturbance_values(context),
        "actuators": actuator_values(context, point) if point else [],
        "trajectories": _trajectories(context, nominal, check) if check else [],
        **candidate.details,
    }
    for warning in saturation_warnings(found["backoff"]):
        context.warn(warning)
    if infeasible:
        found |= {"proven": candidate.proven, "flexibility_index": None if nominal else 0.0}
    return found


def disturbance_values(context: Context) -> list[dict[str, Any]]:
    """An entry for each element. Only a back-off has a use for more than the range."""
    layout, box = context.model.layout, context.box
    variables = layout.disturbances
    columns: dict[str, Any] = {
        "name": variables.labels,
        "unit": variables._units,
        "min": box.lower,
        "max": box.upper,
    }
    if isinstance(context.settings, BackoffSettings):
        columns["nominal"] = box.nominal
        if layout.has_noise or (layout.states.size and context.settings.transients):
            columns |= {"motion": box.motion, "max_rate": box.max_rate}
    entries = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    for place, entry in enumerate(entries):
        if entry.get("motion") == "random":
            entry |= dict.fromkeys(("min", "max", "max_rate"))
            entry |= {key: variables.stack(key)[place] for key in ("std", "correlation_time")}
    return entries


def point_values(layout: Layout, point: OperatingPoint | None) -> dict[str, Any] | None:
    if point is None:
        return None
    named = layout.unknowns.by_name(point.unknowns)
    unknowns = {z.name: named[z.name] for z in layout.unknowns if not z.delay}
    found: dict[str, Any] = {
        "objective": None if layout.maximize is None else point.objective,
        "decisions": layout.decisions.by_name(point.decisions),
        "states": layout.states.by_name(point.states) | unknowns,
    }
    if layout.loops:
        found["loops"] = loop_values(layout, point)
    if isinstance(point, WorstPoint):
        found["nominal_objective"] = point.nominal_objective
        found["worst_case"] = point.case and _case(layout, point.case)
    return found


def flexibility_values(
    layout: Layout, widest: Candidate, check: Verification | None
) -> dict[str, Any]:
    """The index, the decisions that reach it, and the constraints that conflict there."""
    if not (check and check.passed and check.point):
        return {"flexibility_index": 0.0 if widest.status == "infeasible" else None}
    prices = np.zeros(len(layout.constraints)) if widest.prices is None else widest.prices
    weights = prices * check.scales
    rows = np.flatnonzero(weights > _IN_CONFLICT * weights.max())
    factor, critical = check.point.decisions[-1], None
    if rows.size and (case := check.worst_cases[weights.argmax()]).disturbance.ndim == 1:
        nominal = layout.disturbances.nominal
        critical = _case(
            layout, evolve(case, disturbance=nominal + factor * (case.disturbance - nominal))
        )
    return {
        "flexibility_index": factor,
        "flexibility_case": critical,
        "flexibility_decisions": layout.decisions.by_name(check.point.decisions[:-1]),
        "conflict": [layout.constraints[row].name for row in rows],
    }


def _constraints(
    layout: Layout, cases: tuple[WorstCase, ...], prices: Array | None, check: Verification | None
) -> list[dict[str, Any]]:
    entries = []
    for row, case in enumerate(cases):
        constraint = layout.constraints[row]
        scale = check.scales[row] if check and check.scales.size else abs(constraint.limit or 1)
        response = check.responses.get(row) if check else None
        entries.append(
            {
                "name": constraint.name,
                "margin": 0.0 - case.excess,
                "time": case.time,
                **_case(layout, case),
                "price": None if prices is None else prices[row],
                "limit": constraint.limit,
                "is_upper": constraint.is_upper,
                "unit": constraint.unit,
                "scale": scale,
                "settled": math.isinf(case.time) or _peaks_at_rest(response, row, case, scale),
            }
        )
    return entries


def _case(layout: Layout, case: WorstCase) -> dict[str, Any]:
    """The disturbance, a signal's times, and with recourse the setting under it."""
    found: dict[str, Any] = {}
    if Box.of(layout.disturbances).is_signal(scenario := case.disturbance):
        found["signal_time"], scenario = scenario[:, 0], scenario[:, 1:]
    found["disturbance"] = _disturbance(layout, scenario)
    if case.is_unbounded:
        found["unbounded"] = True
    if case.decisions is not None:
        values = layout.decisions.by_name(case.decisions)
        found["adjusted"] = {u.name: values[u.name] for u in layout.decisions if u.adjustable}
    return found


def _disturbance(layout: Layout, disturbance: Array) -> dict[str, Any]:
    """A step by name. A sequence gives each name a list with an entry for each sample."""
    if disturbance.ndim == 1:
        return layout.disturbances.by_name(disturbance)
    steps = [layout.disturbances.by_name(step) for step in disturbance]
    return {v.name: [step[v.name] for step in steps] for v in layout.disturbances}


def _peaks_at_rest(response: Trajectory | None, row: int, case: WorstCase, scale: float) -> bool:
    if response is None or response.ending != "settled" or case.time == 0:
        return False
    return bool(case.excess - response.excess[-1, row] <= PASSING_VIOLATION * scale)


def _verification(check: Verification | None) -> dict[str, Any] | None:
    if check is None:
        return None
    return {
        "passed": check.passed,
        "violation": check.violation,
        "scenarios": check.scenarios,
        "checked": check.checked,
        "failure": check.failure and str(check.failure),
        **check.details,
    }


def _trajectories(
    context: Context, nominal: OperatingPoint | None, check: Verification
) -> list[dict[str, Any]]:
    """The tightest worst cases, at the checked point and at the nominal optimum."""
    moving = [row for row, path in check.responses.items() if np.ptp(path.excess[:, row]) > 0]
    moving.sort(key=lambda row: -check.worst_cases[row].excess / check.scales[row])
    entries, simulator = [], true_simulator(context) if nominal and moving else None
    horizon = context.settings_as(BackoffSettings).horizon or 0
    for row in moving[:_MAX_TRAJECTORIES]:
        case, paths = check.worst_cases[row], {"backoff": check.responses[row]}
        if nominal and simulator:
            # It is only a figure; the nominal optimum is not claimed to be safe.
            with suppress(SimulationError, TimeLimitError):
                paths["nominal"] = simulator.respond(nominal, case.disturbance)
        # A limit with room to spare is not worth a figure in which its transient vanishes.
        binds = case.excess > -NEARLY_BINDING * check.scales[row]
        until = max(horizon, case.time if binds or case.time < LONG_AFTER * horizon else 0)
        span = (
            _last_spells(case, horizon) if context.box.is_signal(case.disturbance) else (0, until)
        )
        for place, path in paths.items():
            shown, point = _cut(path, *span), nominal if place == "nominal" else check.point
            outputs = loop_outputs(context, point, case.disturbance, shown) if point else {}
            entries.append(_trajectory(context.model.layout, row, place, shown, outputs))
    return entries


def _last_spells(case: WorstCase, horizon: float) -> tuple[float, float]:
    """From a few switches before a signal's peak to a little after it."""
    lags = case.time - np.unique(case.disturbance[:, 0])
    lags = lags[lags > 0][-_SPELLS_SHOWN:]
    if not lags.size:
        return 0.0, horizon
    # A long spell before the last switches would squeeze them out of sight.
    recent = lags[lags <= max(LONG_AFTER * lags[-1], horizon)][0]
    span = min(lags[0], max(_AROUND * recent, horizon / 2))
    return case.time - span, case.time + (_AROUND - 1) * span


def _cut(path: Trajectory, since: float, until: float) -> Trajectory:
    """The rows between two times, and one more on each side."""
    first = max(int(np.searchsorted(path.time, since, "left")) - 1, 0)
    rows = slice(first, int(np.searchsorted(path.time, until)) + 1)
    inputs = None if path.inputs is None else path.inputs[rows]
    return evolve(
        path,
        time=path.time[rows],
        states=path.states[rows],
        unknowns=path.unknowns[rows],
        excess=path.excess[rows],
        inputs=inputs,
    )


def true_simulator(context: Context) -> Simulator:
    """One that holds a controller in the loop, if the study has such; else the checking one."""
    if context._provides("simulator", "sequences"):
        return context.simulator
    return context.with_part("simulator", "cvodes").simulator.rough


def _trajectory(
    layout: Layout, row: int, place: str, path: Trajectory, outputs: dict[str, Array]
) -> dict[str, Any]:
    constraint, excess, count = layout.constraints[row], path.excess[:, row], len(path.time)
    # Thinning keeps each bucket's extremes, so that no peak is lost from the figure.
    buckets = np.array_split(np.arange(count), min(count, _MAX_SAMPLES // 2))
    extremes = [s[pick(excess[s])] for s in buckets for pick in (np.argmin, np.argmax)]
    if path.inputs is not None:  # And each move, if they are few enough.
        moves = 1 + np.flatnonzero(np.diff(path.inputs, axis=0).any(axis=1))
        extremes += list(moves) * (moves.size <= _MAX_SAMPLES)
    kept = np.unique([0, *extremes, count - 1])
    value = (constraint.limit or 0.0) + (excess if constraint.is_upper else -excess)[kept]
    series = {constraint.name: value}
    for variables, columns in ((layout.states, path.states), (layout.inputs, path.inputs)):
        if columns is not None and variables.size <= _MAX_SERIES:
            series = dict(zip(variables.labels, columns[kept].T, strict=False)) | series
    for label in [label for label in outputs if label not in series][:_MAX_SERIES]:
        series[label] = outputs[label][kept]
    return {
        "name": f"{constraint.name} at the {place} point",
        "constraint": constraint.name,
        "point": place,
        "time": path.time[kept],
        "series": series,
    }
