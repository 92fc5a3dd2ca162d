"""Pyomo expressions as text in the study language."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core import expr
from pyomo.core.expr.numvalue import native_types
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor
from pyomo.environ import BooleanVar, value

from backoff_fw._errors import StudyError
from backoff_fw._expressions.evaluation import FUNCTIONS
from backoff_fw._importers.pyomo_piecewise import Table

_NEUTRAL = {"min": "1e999", "max": "(-1e999)"}  # An infinite bound beside that of a domain.
_SIGNS = (
    (expr.SumExpression, " + "),
    (expr.ProductExpression, "*"),
    (expr.DivisionExpression, "/"),
    (expr.PowExpression, "**"),
)
_CONDITIONS = (
    *(expr.InequalityExpression, expr.RangedExpression, expr.EqualityExpression),
    *(expr.AndExpression, expr.OrExpression, expr.NotExpression),
)


def as_text(expression: Any, name_of: Callable[[Any], str | None], where: str) -> str:
    """`name_of` names a variable or parameter; one that it gives no name is a constant.

    It also hears of each named expression.
    """

    def leave(node: Any, operands: list[str]) -> str:
        if getattr(node, "ctype", None) is BooleanVar:
            raise StudyError.at(where, f"uses the BooleanVar {node.name}. Use a Binary Var.")
        if type(node) in native_types or not node.is_expression_type():
            name = None if type(node) in native_types else name_of(node)
            return name or _constant(node, where)
        if node.is_named_expression_type():
            name_of(node)
            return operands[0]
        for kind, sign in _SIGNS:
            if isinstance(node, kind):
                return f"({sign.join(operands) or 0})"
        if isinstance(node, _CONDITIONS):
            return _condition(node, operands)
        if isinstance(node, expr.Expr_ifExpression):
            return f"if_else({_as_condition(node.args[0], operands[0])}, {', '.join(operands[1:])})"
        if isinstance(node, Table):
            xs, ys = (", ".join(half) for half in np.split(np.array(operands[1:]), 2))
            return f"interp({operands[0]}, [{xs}], [{ys}])"
        if isinstance(node, expr.NegationExpression):
            return f"(-{operands[0]})"
        function = node.getname()
        if isinstance(node, expr.ExternalFunctionExpression):
            cause = f"uses the ExternalFunction {function}, whose formula cannot be read."
            raise StudyError.at(where, f"{cause} Write it out.")
        if function in FUNCTIONS:
            operands = [text for text in operands if text != _NEUTRAL.get(function)] or operands
            return f"{function}({', '.join(operands)})"
        raise StudyError.at(where, f"uses {function}, which studies do not have. Rewrite it.")

    if type(expression) in native_types:
        return _constant(expression, where)
    return str(StreamBasedExpressionVisitor(exitNode=leave).walk_expression(expression))


def _condition(node: Any, operands: list[str]) -> str:
    if isinstance(node, expr.InequalityExpression | expr.RangedExpression):
        signs = [" < " if strict else " <= " for strict in np.atleast_1d(node.strict)]
        return f"({''.join(map(operator.add, operands, [*signs, '']))})"
    if isinstance(node, expr.EqualityExpression):
        return "({0} <= {1} and {0} >= {1})".format(*operands)
    parts = map(_as_condition, node.args, operands)
    if isinstance(node, expr.NotExpression):
        return f"(not {next(parts)})"
    return f"({(' and ' if isinstance(node, expr.AndExpression) else ' or ').join(parts)})"


def _as_condition(node: Any, text: str) -> str:
    """A number holds unless it is zero."""
    while type(node) not in native_types and node.is_named_expression_type():
        node = node.expr
    return text if isinstance(node, _CONDITIONS) else f"({text} > 0 or {text} < 0)"


def _constant(node: Any, where: str) -> str:
    number = value(node, exception=False)
    if number is None or math.isnan(number):
        raise StudyError.at(where, f"uses {node}, which has no value. Give it one.")
    text = repr(float(number)).replace("inf", "1e999")
    return f"({text})" if text.startswith("-") else text
