"""Syntax trees to CasADi expressions."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca

from backoff_fw._errors import suggest
from backoff_fw._expressions.parser import ExpressionError, Node

_OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
}
_OF_ONE = {
    "exp": ca.exp,
    "log": ca.log,
    "log10": ca.log10,
    "sqrt": ca.sqrt,
    "sin": ca.sin,
    "cos": ca.cos,
    "tanh": ca.tanh,
    "abs": ca.fabs,
    "sum": ca.sum1,
}
FUNCTIONS = (*_OF_ONE, "min", "max", "clip", "steady")


def evaluate(node: Node, values: Mapping[str, Any], steady: Callable[[Any], Any]) -> Any:
    """The column of CasADi expressions that a tree stands for."""
    if node.kind == "number":
        return _finite(ca.SX(float(node.text)))
    if node.kind == "name":
        return lookup(node.text, values)
    if node.kind == "blank":
        return None
    operands = [evaluate(operand, values, steady) for operand in node.operands]
    if node.kind == "negate":
        return -operands[0]
    if node.kind == "call":
        return _finite(_call(node.text, operands, steady))
    if node.kind == "chain":
        check_sizes(operands)
        value = operands[0]
        for sign, operand in zip(node.signs, operands[1:], strict=True):
            if sign == "/" and operand.is_zero():
                raise ExpressionError("divides by zero. Check its parameters.")
            value = _OPERATORS[sign](value, operand)
        return _finite(value)
    return _subscript(*operands)


def lookup(name: str, values: Mapping[str, Any]) -> Any:
    if name in values:
        return values[name]
    if name == "pi":
        return ca.SX(math.pi)
    if name in FUNCTIONS:
        raise ExpressionError(f"'{name}' is a function. Write {name}(...).")
    raise ExpressionError(f"unknown name '{name[:50]}'. {suggest(name, values)}")


def check_sizes(operands: list[Any]) -> None:
    sizes = sorted({operand.numel() for operand in operands} - {1})
    if len(sizes) > 1:
        raise ExpressionError(f"mixes vectors of sizes {sizes}. Give them the same size.")


def _finite(value: Any) -> Any:
    if value.is_constant() and not ca.DM(value).is_regular():
        raise ExpressionError("has a constant part that is NaN or infinity. Check its figures.")
    return value


def _call(name: str, arguments: list[Any], steady: Callable[[Any], Any]) -> Any:
    if name not in FUNCTIONS:
        raise ExpressionError(f"unknown function '{name[:50]}'. {suggest(name, FUNCTIONS)}")
    check_sizes(arguments)
    if name in ("min", "max"):
        operands = arguments if len(arguments) > 1 else ca.vertsplit(arguments[0])
        return functools.reduce(ca.fmin if name == "min" else ca.fmax, operands)
    if name == "clip":
        if len(arguments) != 3:
            raise ExpressionError("clip takes three arguments. Write clip(x, low, high).")
        value, low, high = arguments
        if (high - low).is_constant() and float(ca.mmin(ca.DM(high - low))) < 0:
            raise ExpressionError("clip has its low end above its high end. Swap them.")
        return ca.fmin(ca.fmax(value, low), high)
    if len(arguments) != 1:
        raise ExpressionError(f"{name} takes one argument. If it has a decimal comma, use a point.")
    return steady(arguments[0]) if name == "steady" else _OF_ONE[name](arguments[0])


def _subscript(vector: Any, *ends: Any) -> Any:
    size = vector.numel()
    places = [None if end is None else _whole_number(end) for end in ends]
    reach = size if len(places) == 2 else size - 1
    for place in places:
        if place is not None and not -size <= place <= reach:
            raise ExpressionError(f"index {place} is out of range. Count from 0 to {size - 1}.")
    if len(places) == 1:
        return vector[places[0]]
    chosen = list(range(size)[slice(*places)])
    if not chosen:
        raise ExpressionError("has an empty slice. Write x[first:past_the_last].")
    return vector[chosen]


def _whole_number(value: Any) -> int:
    if value.numel() != 1 or not value.is_constant() or not float(value).is_integer():
        raise ExpressionError("has an index that is no constant whole number. Write x[0].")
    return int(float(value))
