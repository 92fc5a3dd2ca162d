"""Pyomo expressions as text in the study language."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from pyomo.core import expr
from pyomo.core.expr.numvalue import native_types
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor
from pyomo.environ import value

from backoff_fw._errors import StudyError
from backoff_fw._expressions.evaluation import FUNCTIONS

_SPELT_OUT = {
    "tan": "(sin({0})/cos({0}))",
    "sinh": "(tanh({0})*(exp({0}) + exp(-{0}))/2)",
    "cosh": "((exp({0}) + exp(-{0}))/2)",
}
_NEUTRAL = {"min": "1e999", "max": "(-1e999)"}  # An infinite bound beside that of a domain.
_SIGNS = (
    (expr.SumExpression, " + "),
    (expr.ProductExpression, "*"),
    (expr.DivisionExpression, "/"),
    (expr.PowExpression, "**"),
)


def as_text(expression: Any, name_of: Callable[[Any], str | None], where: str) -> str:
    """`name_of` names a variable or parameter; one that it gives no name is a constant.

    It also hears of each named expression.
    """

    def leave(node: Any, operands: list[str]) -> str:
        if type(node) in native_types or not node.is_expression_type():
            name = None if type(node) in native_types else name_of(node)
            return name or _constant(node, where)
        if node.is_named_expression_type():
            name_of(node)
            return operands[0]
        for kind, sign in _SIGNS:
            if isinstance(node, kind):
                return f"({sign.join(operands) or 0})"
        if isinstance(node, expr.RelationalExpression | expr.Expr_ifExpression):
            cause = "uses a condition (Expr_if), which studies do not have."
            raise StudyError.at(where, f"{cause} Write it with abs(), or as a smooth function.")
        if isinstance(node, expr.NegationExpression):
            return f"(-{operands[0]})"
        function = node.getname()
        if isinstance(node, expr.ExternalFunctionExpression):
            cause = f"uses the ExternalFunction {function}, whose formula cannot be read."
            raise StudyError.at(where, f"{cause} Write it out.")
        if function in _SPELT_OUT:
            return _SPELT_OUT[function].format(*operands)
        if function in FUNCTIONS:
            operands = [text for text in operands if text != _NEUTRAL.get(function)] or operands
            return f"{function}({', '.join(operands)})"
        raise StudyError.at(where, f"uses {function}, which studies do not have. Rewrite it.")

    if type(expression) in native_types:
        return _constant(expression, where)
    return str(StreamBasedExpressionVisitor(exitNode=leave).walk_expression(expression))


def _constant(node: Any, where: str) -> str:
    number = value(node, exception=False)
    if number is None or math.isnan(number):
        raise StudyError.at(where, f"uses {node}, which has no value. Give it one.")
    text = repr(float(number)).replace("inf", "1e999")
    return f"({text})" if text.startswith("-") else text
