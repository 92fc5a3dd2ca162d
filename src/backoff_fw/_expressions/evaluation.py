"""Syntax trees to CasADi expressions."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, TypeAlias

import casadi as ca

from backoff_fw._errors import suggest
from backoff_fw._expressions.parser import ExpressionError, Node
from backoff_fw._expressions.piecewise import (
    Condition,
    all_of,
    as_kink,
    comparison,
    exposing,
    interpolated,
    negation,
    only_where,
    turns,
)

MAX_JOINED = 5000  # Elements. Definitions that each join the last twice would exhaust the memory.

# By code, as Python's operators spend most of their time on finding out CasADi's types.
_OPERATORS = {"+": ca.OP_ADD, "-": ca.OP_SUB, "*": ca.OP_MUL, "/": ca.OP_DIV, "**": ca.OP_POW}
_OF_ONE = {
    "exp": ca.exp,
    "log": ca.log,
    "ln": ca.log,
    "log10": ca.log10,
    "sqrt": ca.sqrt,
    "sin": ca.sin,
    "cos": ca.cos,
    "tan": ca.tan,
    "asin": ca.asin,
    "acos": ca.acos,
    "atan": ca.atan,
    "sinh": ca.sinh,
    "cosh": ca.cosh,
    "tanh": ca.tanh,
    "sign": lambda x: ca.if_else(x > 0, 1, 0) - ca.if_else(x < 0, 1, 0),
    "abs": ca.fabs,
    "sum": ca.sum1,
}
FUNCTIONS = (*_OF_ONE, "min", "max", "clip", "interp", "if_else", "steady", "delay")

InTime: TypeAlias = Mapping[str, Callable[..., Any]]
"""`steady`, `delay`, and `note` for a table or a condition. They need to know the model."""


def evaluate(node: Node, values: Mapping[str, Any], in_time: InTime, is_taken: bool = True) -> Any:
    """The column of CasADi expressions that a tree stands for.

    A branch of which it is not known that it `is_taken` may have constants that are no numbers.
    """
    finite = _finite if is_taken else lambda value: value
    if node.is_condition:
        raise ExpressionError("has a condition in place of a number. Write if_else(a > b, 1, 0).")
    if node.kind == "call" and node.text == "if_else":
        branch = functools.partial(evaluate, values=values, in_time=in_time, is_taken=False)
        return finite(_if_else(node, branch, in_time["note"], "not" in values))
    if node.kind == "number":
        return finite(ca.SX(float(node.text)))
    if node.kind == "name":
        return lookup(node.text, values)
    if node.kind == "blank":
        return None
    operands = [evaluate(operand, values, in_time, is_taken) for operand in node.operands]
    if node.kind == "negate":
        return -operands[0]
    if node.kind == "call":
        return finite(_call(node.text, operands, in_time))
    if node.kind == "vector":
        if sum(operand.numel() for operand in operands) > MAX_JOINED:
            raise ExpressionError(f"has a vector past the limit of {MAX_JOINED} elements.")
        return ca.vertcat(*operands)
    if node.kind == "chain":
        check_sizes(operands)
        value = operands[0]
        for sign, operand in zip(node.signs, operands[1:], strict=True):
            if sign == "/" and is_taken and operand.is_zero():
                raise ExpressionError("divides by zero. Check its parameters.")
            value = ca.SX.binary(_OPERATORS[sign], value, operand)
        return finite(value)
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
    if value.is_constant() and not value.is_regular():
        raise ExpressionError("has a constant part that is NaN or infinity. Check its figures.")
    return value


def _if_else(
    node: Node, value_of: Callable[[Node], Any], note: Callable[..., None], has_name_not: bool
) -> Any:
    if len(node.operands) != 3:
        raise ExpressionError("if_else takes three arguments. Write if_else(a > b, x, y).")
    branches = [value_of(branch) for branch in node.operands[1:]]
    compared: list[Any] = []

    def condition(node: Node, before: list[Condition]) -> Condition:
        """Only where all those `before` it hold must its sides be in their domain."""
        if node.kind == "comparison":
            if {"=", "=="} & {*node.signs}:
                raise ExpressionError("has == in a condition. Write a range, as in 1.5 < n < 2.5.")
            sides = [value_of(side) for side in node.operands]
            check_sizes([*branches, *compared, *sides])
            sides = [only_where(all_of(before), side) for side in sides]
            compared.extend(sides)
            pairs = zip(pairwise(sides), node.signs, strict=True)
            return all_of([comparison(left, sign, right) for (left, right), sign in pairs])
        if not node.is_condition:
            raise ExpressionError("if_else needs a comparison first. Write if_else(a > b, x, y).")
        if node.kind == "not":
            if has_name_not:
                raise ExpressionError("has 'not' in a condition, and as a name. Rename that.")
            return negation(condition(node.operands[0], before))
        own = list[Condition]()
        turned = negation if node.kind == "or" else lambda same: same  # By De Morgan's law.
        for operand in node.operands:
            own.append(turned(condition(operand, before + own)))
        return turned(all_of(own))

    holds, signs = condition(node.operands[0], []), node.operands[0].signs
    value = as_kink(compared[0], signs[0], compared[1], *branches) if len(signs) == 1 else None
    note(ca.vertcat(*compared), *(("jump", "fixed jump") if value is None else ("kink", "kink")))
    if value is None:
        value = holds(only_where(holds, branches[0]), only_where(negation(holds), branches[1]))
    return exposing(value, *compared)


def _call(name: str, arguments: list[Any], in_time: InTime) -> Any:
    if name not in FUNCTIONS:
        raise ExpressionError(f"unknown function '{name[:50]}'. {suggest(name, FUNCTIONS)}")
    if name == "interp":
        if len(arguments) != 3:
            raise ExpressionError("interp takes three arguments. Write interp(x, xs, ys).")
        in_time["note"](arguments[0], "turning table" if turns(arguments[2]) else "table", "table")
        return interpolated(*arguments)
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
    if name == "delay":
        if len(arguments) != 2:
            raise ExpressionError("delay takes two arguments. Write delay(x, time).")
        return in_time[name](*arguments)
    if len(arguments) != 1:
        raise ExpressionError(f"{name} takes one argument. If it has a decimal comma, use a point.")
    if name == "sign":
        in_time["note"](arguments[0], "jump", "fixed jump")
    return (_OF_ONE | dict(in_time))[name](arguments[0])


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
