"""The safe region over two decisions. It takes simulations, so only a report computes it."""

from __future__ import annotations

import itertools
import json
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._errors import SimulationError, StudyError, TimeLimitError
from backoff_fw._models.layout import Variables
from backoff_fw._models.numeric import Compiled
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.registry import Registry
from backoff_fw._results.description import Chart, Note, Series
from backoff_fw._running import check
from backoff_fw._study.study import Study

_HOLDS, _BROKEN, _BROKEN_AT_REST, _LOST = range(4)
_LABELS = ("limits hold", "broken when disturbed", "broken even at rest", "cannot be simulated")
_STRIDES = (16, 8, 4, 2, 1)
_TILES = 4 * _STRIDES[0] + 1
_PROCESSOR_SECONDS = 3.0
_SECONDS_AT_MOST = 20.0
_MOST_SCENARIOS = 8


class _NotDrawn(Exception):
    """Why, as the end of a sentence."""


def safe_region(result: Mapping[str, Any], registry: Registry | None) -> list[Chart | Note]:
    """The figure, or a note on why there is none; nothing for a result that it does not suit."""
    if result["kind"] != "backoff" or result["status"] != "solved" or not result.get("nominal"):
        return []
    if sum(np.size(value) for value in result["backoff"]["decisions"].values()) < 2:
        return []
    try:
        return [_chart(_Plant(result, registry or Registry()))]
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


class _Plant:
    """The result's true model, under the worst cases that the result names."""

    def __init__(self, result: Mapping[str, Any], registry: Registry) -> None:
        self.context = _rebuild(result, registry)
        self.simulator = self.context.simulator
        layout = self.layout = self.context.model.layout
        self.safe = layout.decisions.from_names(result["backoff"]["decisions"])
        self.nominal = layout.decisions.from_names(result["nominal"]["decisions"])
        self._scales = {c.name: abs(c.limit or 1.0) for c in layout.constraints}
        self._tolerance = 1e-5 * np.array([self._scales[c.name] for c in layout.constraints])
        self.scenarios = self._nearest_worst_cases(result["constraints"])
        self._deadline = time.process_time() + _PROCESSOR_SECONDS
        objective = self.simulator.steady_state(self.safe).objective
        same = np.isclose(objective, result["backoff"]["objective"], rtol=1e-5)
        if not same or self.judge(self.safe) != _HOLDS:
            raise _NotDrawn("the study, set up again here, does not give the saved result")

    def judge(self, decisions: Array) -> int:
        try:
            point = self.simulator.steady_state(decisions)
            calm = self.layout.disturbances.nominal
            at_rest = self.simulator.algebra.excess(point, calm, point.states, point.unknowns)
            if not self._holds(at_rest):
                return _BROKEN_AT_REST
            for index, disturbance in enumerate(self.scenarios):
                if time.process_time() > self._deadline:
                    raise TimeLimitError
                if not self._holds(self.simulator.respond(point, disturbance).peak):
                    # The next point is near, and likely to fail under the same disturbance.
                    self.scenarios.insert(0, self.scenarios.pop(index))
                    return _BROKEN
        except SimulationError:
            return _LOST
        return _HOLDS

    def _holds(self, excess: Array) -> bool:
        return bool(np.all(excess <= self._tolerance))

    def _nearest_worst_cases(self, rows: list[dict[str, Any]]) -> list[Array]:
        rows = [row for row in rows if row["margin"] is not None and row["disturbance"]]
        rows.sort(key=lambda row: row["margin"] / self._scales.get(row["name"], 1.0))
        disturbances = self.layout.disturbances
        distinct = dict.fromkeys(tuple(disturbances.from_names(r["disturbance"])) for r in rows)
        return [np.array(w) for w in distinct][:_MOST_SCENARIOS] or [disturbances.nominal]


def _rebuild(result: Mapping[str, Any], registry: Registry) -> Context:
    """The study under the default method, whose simulator works on the true model."""
    provenance = result.get("provenance", {})
    tables = provenance.get("study", {})
    if "<Python " in json.dumps(tables.get("model")):
        raise _NotDrawn("the model holds Python objects, which a result cannot keep")
    method, default = (registry.method("backoff", n) for n in (provenance.get("method"), None))
    if method.controllers:
        raise _NotDrawn("each of its points would need the predictive controller in the loop")
    settings = {k: v for k, v in tables.get("study", {}).items() if k in ("horizon", "transients")}
    plugins = tables.get("plugins", {}) if method is default else {}
    study = {
        "study": {**settings, "time_limit": _SECONDS_AT_MOST},
        "model": tables.get("model"),
        "plugins": {} if "approximator" in plugins else plugins,
    }
    return check(Study(study), registry=registry)


def _chart(plant: _Plant) -> Chart:
    decisions = plant.layout.decisions
    pair = _two_that_matter(plant)
    x, y = (_axis(plant, index) for index in pair)

    def judge(column: int, row: int) -> int:
        moved = plant.safe.copy()
        moved[pair] = x[column], y[row]
        return plant.judge(moved)

    focus = [
        int(np.argmin(abs(axis - at))) for axis, at in zip((x, y), plant.safe[pair], strict=True)
    ]
    stride, verdicts = _finest(_refine(judge, focus))
    columns, rows = np.meshgrid(x[::stride], y[::stride], indexing="ij")
    series = [
        Series(label, columns[verdicts == kind].tolist(), rows[verdicts == kind].tolist(), "cells")
        for kind, label in enumerate(_LABELS)
    ]
    is_slice = decisions.size > 2
    marked = {
        "safe point": plant.safe,
        "nominal optimum" + " (projected)" * is_slice: plant.nominal,
    }
    series += [Series(name, [u[pair[0]]], [u[pair[1]]], "points") for name, u in marked.items()]
    count = len(plant.scenarios)
    caption = (
        "The two decisions whose back-off changes the objective most; the others keep their safe "
        "values. " * is_slice + f"Simulated on a grid that is refined along the borders, under "
        f"{count} worst-case disturbance{'s' * (count > 1)} of the safe point. Elsewhere others "
        "may be worse, so verify a point before you use it."
    )
    x_label, y_label = (_with_unit(decisions, index) for index in pair)
    return Chart("The safe region", x_label, y_label, series, caption=caption)


def _two_that_matter(plant: _Plant) -> list[int]:
    """By their share in the cost of safety, and where they have none, by their effect on it."""
    decisions, steady = plant.layout.decisions, plant.context.model.steady_states
    point = steady.at(plant.safe)
    widths = np.array([np.ptp(_axis(plant, index)) for index in range(decisions.size)])
    free = np.flatnonzero(widths > 0)
    if free.size < 2:
        raise _NotDrawn("fewer than two decisions are free to move")
    by_rest = steady.slope(point)
    arguments = [steady.variables, steady.decisions]
    partial = Compiled(arguments, [ca.gradient(steady.values.objective, a) for a in arguments])
    through_rest, direct = partial(steady.variables_of(point), plant.safe)
    slopes = abs(direct + through_rest[: point.rest.size] @ by_rest)
    weights = slopes * (abs(plant.safe - plant.nominal) + 1e-6 * widths)
    first, *others = sorted(free, key=lambda index: -weights[index])
    # Two decisions that act only through their sum, such as twin fans, would show one thing twice.
    twins = {
        i for i in others if by_rest[:, i].any() and np.allclose(*by_rest.T[[first, i]], atol=0)
    }
    return sorted([int(first), int(min(others, key=lambda index: index in twins))])


def _axis(plant: _Plant, index: int) -> Array:
    """Values of one decision about the safe point, which take in the nominal one."""
    lower, upper = plant.layout.decisions.lower[index], plant.layout.decisions.upper[index]
    safe = plant.safe[index]
    size = abs(safe) or 1.0
    reach = 3 * abs(safe - plant.nominal[index])
    if reach < 1e-3 * min(upper - lower, size):
        reach = 0.25 * (upper - lower if np.isfinite(upper - lower) else size)
    return np.linspace(max(lower, safe - reach), min(upper, safe + reach), _TILES)


def _refine(judge: Callable[[int, int], int], focus: list[int]) -> Iterator[tuple[int, Array]]:
    """Ever finer grids. A new point is judged where its neighbours differ, and near the focus."""
    verdicts = np.zeros((_TILES, _TILES))
    for stride in _STRIDES:
        is_first = stride == _STRIDES[0]
        for point in itertools.product(range(0, _TILES, stride), repeat=2):
            offsets = [index % (2 * stride) for index in point]
            if not is_first and not any(offsets):
                continue
            around = [[i - offset, i + offset] for i, offset in zip(point, offsets, strict=True)]
            known = np.unique(verdicts[np.ix_(*around)])
            near = np.abs(np.subtract(point, focus)).max() <= 2 * stride
            verdicts[point] = judge(*point) if is_first or near or known.size > 1 else known[0]
        yield stride, verdicts[::stride, ::stride].copy()


def _finest(grids: Iterator[tuple[int, Array]]) -> tuple[int, Array]:
    finest = next(grids)
    with suppress(TimeLimitError):
        for grid in grids:
            finest = grid
    return finest


def _with_unit(decisions: Variables, index: int) -> str:
    units = [variable.unit for variable in decisions for _ in range(variable.size or 1)]
    return decisions.labels[index] + f" ({units[index]})" * bool(units[index])
