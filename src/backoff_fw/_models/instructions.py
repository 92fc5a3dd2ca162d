"""A CasADi function taken apart into its instructions, and put together again with changes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, finite
from backoff_fw._models.compiled import Compiled

Apply: TypeAlias = Callable[[Sequence[Any]], list[Any]]
"""One instruction as it stands: from its scalar operands to its scalar results."""

Rule: TypeAlias = Callable[[int, list[Any], Apply], list[Any]]
"""From an instruction's code, its operands and its own `Apply`, to the results that replace it."""


_SUMS = {ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_ASSIGN}


def function_of(column: Any) -> Any:
    """Of its own symbols, which `sx_in(0)` gives back. Equal parts of it are one instruction."""
    symbols = ca.vertcat(ca.SX(0, 1), *ca.symvar(column))
    return ca.Function("column", [symbols], [ca.densify(column)], {"cse": True})


def nodes_of(column: Any, codes: set[int]) -> list[Any]:
    """The parts of a column whose last operation is one of these."""
    function = function_of(column)
    nodes = function.instructions_sx()
    return [nodes[k] for k in range(nodes.numel()) if function.instruction_id(k) in codes]


def is_linear(operation: int, varies: Sequence[bool]) -> bool:
    """In those of its operands that vary."""
    return (
        operation in _SUMS
        or (operation == ca.OP_MUL and not all(varies))
        or (operation == ca.OP_DIV and not varies[1])
    )


def operations(function: Any) -> set[int]:
    """The codes of a function's instructions."""
    return set(map(function.instruction_id, range(function.n_instructions())))


def replay(
    function: Any, inputs: Sequence[Sequence[Any]], rule: Rule, read: Any = lambda value: value
) -> list[Any]:
    """A column for each result, from the elements of each argument.

    The `rule` may work on values of its own kind, which `read` turns into expressions.
    """
    results: list[list[Any]] = [[None] * function.nnz_out(i) for i in range(function.n_out())]
    work: dict[int, Any] = {}
    nodes = None
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        taken, given = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            results[given[0]][given[1]] = read(work[taken[0]])
        elif operation == ca.OP_INPUT:
            work[given[0]] = inputs[taken[0]][taken[1]]
        elif operation == ca.OP_CONST:
            work[given[0]] = ca.SX(function.instruction_constant(k))
        else:
            apply = partial(_operate, operation)
            if operation == ca.OP_CALL:
                nodes = function.instructions_sx() if nodes is None else nodes
                apply = partial(_call, nodes[k].which_function())
            values = rule(operation, [work[place] for place in taken], apply)
            work.update(zip(given, values, strict=True))
    return [ca.vertcat(ca.SX(0, 1), *result) for result in results]


def spans(values: Compiled, centre: Array, sizes: Array) -> Array:
    """How far each of the `values` moves in all, as one variable at a time moves by its size."""
    middle = values(centre)[0]
    total = np.zeros(middle.size)
    with np.errstate(all="ignore"):
        for step in np.diag(sizes)[sizes > 0]:
            total += np.maximum(
                *(finite(abs(values(centre + s)[0] - middle)) for s in (step, -step))
            )
    return total


def _operate(operation: int, operands: Sequence[Any]) -> list[Any]:
    return [(ca.SX.unary if len(operands) == 1 else ca.SX.binary)(operation, *operands)]


def _call(called: Any, operands: Sequence[Any]) -> list[Any]:
    ends = np.cumsum([0, *map(called.nnz_in, range(called.n_in()))]).tolist()
    parts = ca.vertsplit(ca.vertcat(ca.SX(0, 1), *operands), ends)
    arguments = [ca.SX(called.sparsity_in(place), part) for place, part in enumerate(parts)]
    return [element for result in called.call(arguments) for element in result.nonzeros()]
