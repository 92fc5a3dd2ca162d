"""A model's PID loops at an operating point: which are saturated, and what a result says."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, Mask, finite
from backoff_fw._models.compiled import Compiled
from backoff_fw._models.layout import Layout, PidLoop
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._summary import Table, show

_MISS = 1e-5  # Of a set point or an output: an optimum that just reaches a limit is nearer.
_INSIDE = 1e-2  # Of a decision's range: far enough from a loop's limit for a gradient to show.


def loop_values(layout: Layout, point: OperatingPoint) -> dict[str, Any]:
    found = {}
    for loop in layout.loops:
        table = _at_rest(loop, point.rest, point.decisions).full()
        columns = dict(zip(("output", "measure", "setpoint"), table.T, strict=False))
        columns["saturated"] = _is_saturated(table)
        found[loop.name] = {key: column.squeeze().tolist() for key, column in columns.items()}
    return found


def within_reach(layout: Layout, point: OperatingPoint, inside: float = _INSIDE) -> list[Array]:
    """The decisions with each set point that is out of reach brought back; or none, if none is.

    Such a set point moves nothing, so a local search stops there as if at an optimum.
    """
    ranges, moved = layout.decisions, point.decisions
    symbols, widths = ca.SX.sym("decisions", moved.size), ranges.natural_steps(moved)
    for loop in layout.loops:
        table = _at_rest(loop, point.rest, point.decisions).full()
        if (rows := _is_saturated(table)).any():
            output, _, setpoint, demand = ca.horzsplit(_at_rest(loop, point.rest, symbols))
            sets = np.array(ca.which_depends(setpoint, symbols, 1, False))
            jacobian = Compiled([symbols], [ca.jacobian(demand - output, symbols)], (0,))
            matrix = finite(jacobian(point.decisions)[0])[rows] * widths * sets
            step = np.linalg.lstsq(matrix, (table[:, 0] - table[:, 3])[rows])[0]
            moved = np.clip(
                moved + widths * (step + inside * np.sign(step)), ranges.lower, ranges.upper
            )
    return [] if np.array_equal(moved, point.decisions) else [moved]


def _at_rest(loop: PidLoop, rest: Array, decisions: Any) -> Any:
    return loop.at_rest(
        rest, decisions[: loop.at_rest.numel_in(1)]
    )  # The flexibility index adds one.


def _is_saturated(table: Array) -> Mask:
    output, measure, setpoint, demand = table.T
    return np.asarray(
        ~np.isclose(demand, output, _MISS, 0) & ~np.isclose(measure, setpoint, _MISS, 0)
    )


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
    caption = "Before any disturbance. A loop is named after its output, and has the unit of that."
    return Table("Loops at rest", ["loop", "output", "measure", "set point"], rows, caption=caption)
