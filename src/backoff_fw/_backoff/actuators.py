"""What the loops' outputs and a controller's inputs do in a worst case."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._models.layout import Layout, PidLoop
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.disturbances import Signal
from backoff_fw._plugins.records import Trajectory
from backoff_fw._summary import Chart, Series, with_unit

_MOST_CURVES = 8  # One for each colour.
_MOST_ALONE = 2  # Figures for those that have no range to be drawn against.


def actuator_values(context: Context, point: OperatingPoint) -> list[dict[str, Any]]:
    """An entry for each element of a loop's output, and of the inputs that a controller moves."""
    layout, entries = context.model.layout, list[tuple[Any, ...]]()
    for loop in _loops(layout):
        table = loop.in_time(*_at_rest(layout, point)).full()
        for label, (_, low, high) in zip(_labels(loop), table, strict=True):
            entries.append((label, "loop", loop.unit, low, high))
    if context._provides("simulator", "sequences"):
        inputs = layout.inputs
        columns = inputs.labels, inputs._units, inputs.lower, inputs.upper
        for label, *rest in zip(*columns, strict=True):
            entries.append((label, "input", *rest))
    return [dict(zip(("name", "kind", "unit", "min", "max"), e, strict=True)) for e in entries]


def loop_outputs(
    context: Context, point: OperatingPoint, scenario: Array, path: Trajectory
) -> dict[str, Array]:
    """By label, with a value for each of the path's times."""
    layout, box = context.model.layout, context.box
    if not _loops(layout):
        return {}
    # Where a time is repeated, its first row is from before the jump.
    is_before = (np.diff(path.time, append=np.inf) == 0)[:, None]
    if scenario.ndim == 2 and not box.is_signal(scenario):
        if not (period := getattr(context.controller, "sample_time", None) or layout.sample_time):
            return {}
        samples = np.floor(np.round(path.time / period, 9)).astype(int) - is_before[:, 0]
        disturbances = scenario[np.clip(samples, 0, len(scenario) - 1)]
    else:
        signal = Signal.of(scenario, box)
        disturbances = np.where(is_before, signal.at(path.time, "left"), signal.at(path.time))
    _, _, decisions, inputs, _, rest = _at_rest(layout, point)
    inputs = inputs if path.inputs is None else path.inputs.T
    given = path.states.T, path.unknowns.T, decisions, inputs, disturbances.T, rest
    found: dict[str, Array] = {}
    for loop in _loops(layout):
        outputs = loop.in_time.map(path.time.size)(*given).full()[:, :: loop.in_time.size2_out(0)]
        found |= dict(zip(_labels(loop), outputs, strict=True))
    return found


def _loops(layout: Layout) -> list[PidLoop]:
    """A model that was derived from another may hold loops in the variables of that."""
    sizes = [guess.size for guess in layout.guesses]
    return [
        loop
        for loop in layout.loops
        if loop.in_time is not None and list(map(loop.in_time.numel_in, range(len(sizes)))) == sizes
    ]


def _labels(loop: PidLoop) -> list[str]:
    size = loop.in_time.size1_out(0)
    return [loop.name] if size == 1 else [f"{loop.name}[{index}]" for index in range(size)]


def _at_rest(layout: Layout, point: OperatingPoint) -> tuple[Array, ...]:
    return point.states, point.unknowns, point.decisions, *layout.guesses[3:5], point.rest


def charts(result: Mapping[str, Any], path: Mapping[str, Any], response: Chart) -> Iterator[Chart]:
    """For a trajectory, on the time axis of the chart of its `response`."""
    time, series = response.series[0].x, path["series"]
    for kind, who in (("loop", "Loop outputs"), ("input", "The controller's moves")):
        own = [a for a in result.get("actuators", ()) if a["kind"] == kind and a["name"] in series]
        title = f"{who} in the worst case for {path['constraint']}"
        ranged = [a for a in own if None not in (a["min"], a["max"]) and a["max"] > a["min"]]
        ranged *= len(ranged) > 1
        if ranged:
            shares = {
                a["name"]: 100
                * (np.array(series[a["name"]], float) - a["min"])
                / (a["max"] - a["min"])
                for a in ranged
            }
            busiest = sorted(shares, key=lambda name: -np.ptp(shares[name]))[:_MOST_CURVES]
            yield Chart(
                title,
                response.x_label,
                "% of its range",
                [_curve(name, time, shares[name].tolist(), kind) for name in busiest],
                y_marks={"highest": 100, "lowest": 0},
                caption=_caption(kind, len(busiest), len(ranged)),
            )
        alone = [a for a in own if a not in ranged]
        for a in alone[:_MOST_ALONE]:
            yield Chart(
                title,
                response.x_label,
                with_unit(a["name"], a["unit"]),
                [_curve(a["name"], time, series[a["name"]], kind)],
                y_marks={"highest": a["max"], "lowest": a["min"]},
                caption=_caption(kind, min(len(alone), _MOST_ALONE), len(alone)),
            )


def _curve(name: str, time: Sequence[float], values: Sequence[float], kind: str) -> Series:
    return Series(name, time, values, "steps" if kind == "input" else "line")


def _caption(kind: str, shown: int, count: int) -> str:
    return (
        "Where a curve lies on its highest or lowest value, the control has run out of room."
        + " An input is zero at the operating point." * (kind == "input")
        + f" Only {shown} of {count} are drawn." * (shown < count)
    )
