"""The safe region over two decisions. It takes simulations, so only a report computes it."""

from __future__ import annotations

import functools
import json
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import casadi as ca
import numpy as np
from scipy.interpolate import RegularGridInterpolator

from backoff_fw._arrays import Array, distinct
from backoff_fw._errors import SimulationError, StudyError, TimeLimitError
from backoff_fw._models.choices import with_choice
from backoff_fw._models.compiled import Compiled
from backoff_fw._models.layout import Variables
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.preparation import prepare
from backoff_fw._plugins.registry import Registry
from backoff_fw._study.study import Study
from backoff_fw._summary import Chart, Note, Series, with_unit

_GRID_POINTS = (3, 5, 9, 17)  # Each grid holds the last, whose simulations serve again.
_TILES = 120  # Along each axis: a few pixels each.
_TOLERANCE = 1e-5  # Of a limit: ten times what verification lets pass.
_PROCESSOR_SECONDS, _SECONDS_AT_MOST = 3.0, 20.0  # A report should not keep its reader waiting.
_MOST_SCENARIOS = 6  # Each is simulated at every node.
_BACKOFFS, _LEAST_WINDOW = 3, 0.05  # Shown on each side of the safe point; or this of the range.
_LEAST_BACKOFF = 1e-6  # Of a window, so that decisions without a back-off rank by their gradient.
_SAME_NODE = 1e-4  # Of a window: a node this near gives way to the safe point.
_KEPT_SETTINGS = ("horizon", "transients", "beyond_horizon")


class _NotDrawn(Exception):
    """Why, as the end of a sentence."""


def safe_region(result: Mapping[str, Any], registry: Registry | None) -> list[Chart | Note]:
    """The figure, or a note on why there is none; nothing for a result that it does not suit."""
    if result["kind"] != "backoff" or result["status"] != "solved" or not result.get("nominal"):
        return []
    if sum(np.size(value) for value in result["backoff"]["decisions"].values()) < 2:
        return []
    try:
        return [_chart(_SavedStudy(result, registry or Registry()))]
    except _NotDrawn as error:
        why = str(error)
    except StudyError as error:
        first = error.mistakes[0]
        why = f"the study could not be set up again ({first.key}: {first.message})"
    except SimulationError as error:
        why = f"the plant could not be simulated again ({error})"
    except TimeLimitError:
        why = "its simulations would take more than a few seconds"
    return [Note("Safe region", f"Not drawn, as {why}.")]


class _SavedStudy:
    """The result's true model, under the worst cases that the result names."""

    def __init__(self, result: Mapping[str, Any], registry: Registry) -> None:
        context = _rebuild(result, registry)
        self.safe = context.model.layout.decisions.from_names(result["backoff"]["decisions"])
        self.context = context.with_model(with_choice(context.model, self.safe))
        self.simulator = self.context.simulator
        layout = self.layout = self.context.model.layout
        if layout.has_recourse:
            raise _NotDrawn("each of its points would need the adjustable decisions set anew")
        self.nominal = layout.decisions.from_names(result["nominal"]["decisions"])
        scales = {row["name"]: row["scale"] for row in result["constraints"]}
        self._scales = np.array([scales.get(c.name, 1.0) for c in layout.constraints])
        self.scenarios = self._nearest_worst_cases(result["constraints"])
        self._deadline = time.process_time() + _PROCESSOR_SECONDS
        objective = self.simulator.steady_state(self.safe).objective
        saved = result["backoff"].get("nominal_objective", result["backoff"]["objective"])
        same = np.isclose(objective, saved, rtol=_TOLERANCE)
        if not same or not np.all(self.excess(self.safe) <= _TOLERANCE):
            raise _NotDrawn("the study, set up again here, does not give the saved result")

    def excess(self, decisions: Array) -> Array:
        """Each constraint's scaled excess: a row at rest, and one at its worst. NaN if unknown."""
        rows = np.full((2, self._scales.size), np.nan)
        with suppress(SimulationError):
            point = self.simulator.steady_state(decisions)
            nominal = self.layout.disturbances.nominal
            rows[0] = self.simulator.algebra.excess(point, nominal, point.states, point.unknowns)
            rows[1] = np.max([self._peak(point, w) for w in self.scenarios], axis=0)
        return np.asarray(rows / self._scales)

    def _peak(self, point: OperatingPoint, disturbance: Array) -> Array:
        if time.process_time() > self._deadline:
            raise TimeLimitError
        return self.simulator.respond(point, disturbance).peak

    def _nearest_worst_cases(self, rows: list[dict[str, Any]]) -> list[Array]:
        rows = [row for row in rows if row["margin"] is not None and row["disturbance"]]
        rows.sort(key=lambda row: row["margin"] / row["scale"])
        scenarios = distinct(map(self._scenario, rows))
        return scenarios[:_MOST_SCENARIOS] or [self.layout.disturbances.nominal]

    def _scenario(self, entry: Mapping[str, Any]) -> Array:
        disturbances, values = self.layout.disturbances, entry["disturbance"]
        if "signal_time" not in entry:
            return disturbances.from_names(values)
        return np.column_stack([entry["signal_time"], *(values[w.name] for w in disturbances)])


def _rebuild(result: Mapping[str, Any], registry: Registry) -> Context:
    """The study under the default method, whose simulator works on the true model."""
    if "confidence" in result:
        raise _NotDrawn("each of its points would need many runs under noise")
    provenance = result.get("provenance", {})
    tables = provenance.get("study", {})
    if "<Python " in json.dumps(tables.get("model")):
        raise _NotDrawn("the model holds Python objects, which a result cannot keep")
    if result.get("files"):
        raise _NotDrawn("the model is in a file of its own, which a report does not load")
    method, default = (registry.method("backoff", n) for n in (provenance.get("method"), None))
    if method.controllers:
        raise _NotDrawn("each of its points would need the predictive controller in the loop")
    settings = {k: v for k, v in tables.get("study", {}).items() if k in _KEPT_SETTINGS}
    plugins = tables.get("plugins", {}) if method is default else {}
    study = {
        "study": {**settings, "time_limit": _SECONDS_AT_MOST},
        "model": tables.get("model"),
        "plugins": {} if "approximator" in plugins else plugins,
    }
    return prepare(Study(study), registry)


def _chart(study: _SavedStudy) -> Chart:
    decisions = study.layout.decisions
    pair = _two_that_matter(study)
    nodes, excess = _finest_grid(study, pair)
    x, y = np.meshgrid(*(np.linspace(axis[0], axis[-1], _TILES) for axis in nodes))
    # Each constraint is interpolated on its own, which keeps the region's corners sharp.
    at_rest, worst = np.moveaxis(RegularGridInterpolator(nodes, excess)((x, y)).max(axis=-1), -1, 0)
    may_rest = ~(at_rest > _TOLERANCE)
    zones = {
        "limits hold": may_rest & (worst <= _TOLERANCE),
        "broken when disturbed": may_rest & (worst > _TOLERANCE),
        "broken even at rest": ~may_rest,
        "cannot be simulated": may_rest & np.isnan(worst),
    }
    series = [Series(name, x[at].tolist(), y[at].tolist(), "cells") for name, at in zones.items()]
    is_slice = decisions.size > 2
    marked = {
        "safe point": study.safe,
        "nominal, projected" if is_slice else "nominal optimum": study.nominal,
    }
    series += [Series(name, [u[pair[0]]], [u[pair[1]]], "points") for name, u in marked.items()]
    count = len(study.scenarios)
    caption = (
        f"Interpolated between {nodes[0].size} by {nodes[1].size} points, simulated under {count} "
        f"worst case{'s' * (count > 1)} of the safe point. Elsewhere other disturbances may be "
        "worse, so verify a point before you use it."
    )
    if is_slice:
        caption = f"Over the two decisions whose back-off costs most, with the rest held. {caption}"
    x_label, y_label = (_with_unit(decisions, index) for index in pair)
    return Chart("The safe region", x_label, y_label, series, caption=caption)


def _two_that_matter(study: _SavedStudy) -> list[int]:
    """By their share in the cost of safety, and where they have none, by their effect on it."""
    decisions, steady = study.layout.decisions, study.context.model.steady_states
    point = steady.at(study.safe)
    widths = np.array([np.ptp(_window(study, index)) for index in range(decisions.size)])
    free = np.flatnonzero(widths > 0)
    if free.size < 2:
        raise _NotDrawn("fewer than two continuous decisions are free to move")
    by_rest = steady.slope(point)
    arguments = [steady.variables, steady.decisions]
    partial = Compiled(arguments, [ca.gradient(steady.values.objective, a) for a in arguments])
    through_rest, direct = partial(steady.variables_of(point), study.safe)
    gradient = abs(direct + through_rest[: point.rest.size] @ by_rest)
    weights = gradient * (abs(study.safe - study.nominal) + _LEAST_BACKOFF * widths)
    first, *others = sorted(free, key=lambda index: -weights[index])
    # Two decisions that act only through their sum, such as twin fans, would show one thing twice.
    twins = {
        i for i in others if by_rest[:, i].any() and np.allclose(by_rest[:, first], by_rest[:, i])
    }
    return sorted([int(first), int(min(others, key=lambda index: index in twins))])


def _window(study: _SavedStudy, index: int) -> tuple[float, float]:
    """The range of one decision about the safe point, which takes in the nominal one."""
    lower, upper = study.layout.decisions.lower[index], study.layout.decisions.upper[index]
    safe = study.safe[index]
    size = upper - lower if np.isfinite(upper - lower) else abs(safe) or 1.0
    reach = max(_BACKOFFS * abs(safe - study.nominal[index]), _LEAST_WINDOW * size)
    return max(lower, safe - reach), min(upper, safe + reach)


def _finest_grid(study: _SavedStudy, pair: list[int]) -> tuple[list[Array], Array]:
    """The nodes, with the safe point among them, and the excess there; as fine as time allows."""

    @functools.cache
    def excess(x: float, y: float) -> Array:
        moved = study.safe.copy()
        moved[pair] = x, y
        return study.excess(moved)

    def grid(count: int) -> tuple[list[Array], Array]:
        nodes = []
        for index in pair:
            even, safe = np.linspace(*_window(study, index), count), study.safe[index]
            nodes.append(np.union1d(even[abs(even - safe) > _SAME_NODE * np.ptp(even)], [safe]))
        return nodes, np.array([[excess(x, y) for y in nodes[1]] for x in nodes[0]])

    finest = grid(_GRID_POINTS[0])
    with suppress(TimeLimitError):
        for count in _GRID_POINTS[1:]:
            finest = grid(count)
    return finest


def _with_unit(decisions: Variables, index: int) -> str:
    return with_unit(decisions.labels[index], decisions._units[index])
