"""A Pyomo Piecewise as a table, in place of the weights and binaries that Pyomo writes it with."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.piecewise import Bound, PiecewiseData
from pyomo.core.expr.numeric_expr import MaxExpression

from backoff_fw._errors import StudyError

# How the names of Pyomo's own components begin, in each of its representations.
_GENERATED = ("SOS2_", "INC_", "MC_", "DCC_", "DLOG_", "CC_", "LOG_", "BIGM_", "bin_y")


class Table(MaxExpression):  # type: ignore[misc]
    """`interp` as a Pyomo expression. Its arguments are x, then the xs, then the ys."""

    __slots__ = ()

    def _apply_operation(self, result: list[float]) -> float:
        xs, ys = np.split(np.array(result[1:], float), 2)
        return float(np.interp(result[0], xs, ys))


def is_table(block: Any) -> bool:
    """Pyomo writes a straight line, or the convex side of a curve, as plain constraints."""
    return isinstance(block, PiecewiseData) and bool(block.component_map(pyo.Var))


def is_replaced(component: Any) -> bool:
    """Whether a table stands for this component."""
    return is_table(component.parent_block()) and component.local_name.startswith(_GENERATED)


def curve_of(block: Any) -> tuple[str, tuple[Any, Any, Any]]:
    """An equation or a limit, with its low side, its body and its high side."""
    (x, y), xs = block.referenced_variables(), block._domain_pts
    for before, after in pairwise(map(pyo.value, xs)):
        if before == after:
            advice = "Write it with Expr_if, which says what holds at the step itself."
            raise StudyError.at(block.name, f"steps at {after:g}, which a table cannot. {advice}")
    fixed = (v for v in block.component_data_objects(pyo.Var) if v.fixed)
    rows = block.component_data_objects((pyo.Constraint, pyo.SOSConstraint))
    for part in (*fixed, *(row for row in rows if not row.active)):
        if is_replaced(part.parent_component()):
            advice = "Undo that, and bound its variables instead."
            raise StudyError.at(part.name, f"is fixed or deactivated within a Piecewise. {advice}")
    table = Table((x, *xs, *block._range_pts))
    if block._bound_type == Bound.Equal:
        return "equation", (None, y, table)
    return "limit", (None, y, table) if block._bound_type == Bound.Upper else (None, table, y)


def range_of(block: Any, has_bounds: bool) -> tuple[Any, Any, Any]:
    """Pyomo allows no x beyond the points. None for an end that the bounds of x keep already."""
    x, (first, *_, last) = block.referenced_variables()[0], block._domain_pts
    low, high = (
        end if has_bounds and type(end) in (int, float) else None for end in (x.lower, x.upper)
    )
    return (
        first if low is None or low < pyo.value(first) else None,
        x,
        last if high is None or high > pyo.value(last) else None,
    )
