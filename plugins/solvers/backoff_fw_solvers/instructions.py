"""An NLP's function, followed step by step on values of another kind."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

from backoff_fw.api import NonlinearProblem
from backoff_fw_solvers.ipopt_base import expressions


def translate(
    problem: NonlinearProblem, x: Sequence[Any], operate: Callable[[int, list[Any]], Any]
) -> tuple[Any, list[Any]]:
    """The objective and the rows. `operate` takes CasADi's code of a step, and its operands."""
    parts = expressions(problem.function)
    function = ca.Function("flat", [parts["x"], parts["p"]], [parts["f"], parts["g"]]).expand()
    inputs = (x, problem.parameters.tolist())
    outputs: list[list[Any]] = [[0.0], [0.0] * problem.row_lower.size]
    work: dict[int, Any] = {}
    for step in range(function.n_instructions()):
        operation = function.instruction_id(step)
        sources, targets = function.instruction_input(step), function.instruction_output(step)
        if operation == ca.OP_CONST:
            work[targets[0]] = function.instruction_constant(step)
        elif operation == ca.OP_INPUT:
            work[targets[0]] = inputs[sources[0]][sources[1]]
        elif operation == ca.OP_OUTPUT:
            outputs[targets[0]][targets[1]] = work[sources[0]]
        else:
            work[targets[0]] = operate(operation, [work[source] for source in sources])
    return outputs[0][0], outputs[1]
