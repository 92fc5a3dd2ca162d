"""A model's PID loops at an operating point: as a result's keys, and in words."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from backoff_fw._models.layout import Layout
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._summary import Table, show

_MISS = 1e-5  # Of a set point or an output: an optimum that just reaches a limit is nearer.


def loop_values(layout: Layout, point: OperatingPoint) -> dict[str, Any]:
    found = {}
    for loop in layout.loops:
        own = point.decisions[: loop.at_rest.numel_in(1)]  # The flexibility index adds one.
        output, measure, setpoint, demand = loop.at_rest(point.rest, own).full().T
        is_held = ~np.isclose(demand, output, _MISS, 0) & ~np.isclose(measure, setpoint, _MISS)
        columns = {"output": output, "measure": measure, "setpoint": setpoint}
        columns["saturated"] = is_held
        found[loop.name] = {key: column.squeeze().tolist() for key, column in columns.items()}
    return found


def is_saturated(layout: Layout, point: OperatingPoint) -> bool:
    """Whether a loop rests at a limit of its output, away from its set point."""
    return any(np.any(loop["saturated"]) for loop in loop_values(layout, point).values())


def saturation_warnings(point: Mapping[str, Any] | None) -> Iterator[str]:
    for name, loop in ((point or {}).get("loops") or {}).items():
        if np.any(loop["saturated"]):
            yield (
                f"The loop {name} rests at a limit of its output, {show(loop['output'])}, and "
                f"misses its set point: it measures {show(loop['measure'])}, and not "
                f"{show(loop['setpoint'])}."
            )


def loop_table(result: Mapping[str, Any]) -> Table:
    units, rows = result.get("units", {}), []
    for name, loop in ((result.get("backoff") or {}).get("loops") or {}).items():
        figures = [show(loop[key], 5) for key in ("output", "measure", "setpoint")]
        rows.append([f"{name} ({units[name]})" if name in units else name, *figures])
    return Table("Loops at rest", ["loop", "output", "measure", "set point"], rows)
