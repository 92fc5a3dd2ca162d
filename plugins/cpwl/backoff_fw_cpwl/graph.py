"""Splits a model's equations into sums of one-dimensional curves, kinks and products."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from attrs import frozen
from scipy import sparse

from backoff_fw.api import Array, Model, StudyError

_MAX_LINKS = 8  # A longer chain of curves costs too much: each link evaluates all before it.
ONE = -1
Sum: TypeAlias = dict[int, float]
"""Weights by column: the variables, then the nodes. Column `ONE` holds the constant."""

Function: TypeAlias = Callable[[Array], Array]


@frozen(eq=False)
class Curve:
    """A continuous function of one argument."""

    argument: Sum
    function: Function


@frozen(eq=False)
class Kink:
    """`max(argument, 0)`, from which `abs`, `min`, `max` and `clip` follow exactly."""

    argument: Sum


@frozen(eq=False)
class Product:
    left: Sum
    right: Sum


Nonlinearity: TypeAlias = Curve | Kink | Product

_CURVES: dict[int, Callable[..., Any]] = {
    ca.OP_EXP: np.exp,
    ca.OP_EXPM1: np.expm1,
    ca.OP_LOG: np.log,
    ca.OP_LOG1P: np.log1p,
    ca.OP_SQRT: np.sqrt,
    ca.OP_SQ: np.square,
    ca.OP_INV: np.reciprocal,
    ca.OP_SIN: np.sin,
    ca.OP_COS: np.cos,
    ca.OP_TAN: np.tan,
    ca.OP_ASIN: np.arcsin,
    ca.OP_ACOS: np.arccos,
    ca.OP_ATAN: np.arctan,
    ca.OP_SINH: np.sinh,
    ca.OP_COSH: np.cosh,
    ca.OP_TANH: np.tanh,
    ca.OP_ASINH: np.arcsinh,
    ca.OP_ACOSH: np.arccosh,
    ca.OP_ATANH: np.arctanh,
    ca.OP_ERF: np.vectorize(math.erf, otypes=[float]),
}


def combine(*terms: tuple[float, Sum]) -> Sum:
    """A weighted sum of sums."""
    total: Sum = {}
    for factor, term in terms:
        for column, weight in term.items():
            total[column] = total.get(column, 0.0) + factor * weight
    return {column: weight for column, weight in total.items() if weight}


def as_matrix(sums: list[Sum], columns: int) -> Any:
    """A sparse row for each sum, with the constant in one more column."""
    rows = [row for row, term in enumerate(sums) for _ in term]
    places = [column % (columns + 1) for term in sums for column in term]
    weights = [weight for term in sums for weight in term.values()]
    return sparse.csr_array((weights, (rows, places)), (len(sums), columns + 1), dtype=float)


def total(term: Sum, values: Array) -> Array:
    """A sum's value at each sample, from `ExpressionGraph.evaluate`."""
    return np.asarray(np.array(list(term.values())) @ values[list(term)])


class ExpressionGraph:
    """A model's values, stacked in `rows`, as sums over its stacked variables and `nodes`."""

    def __init__(self, model: Model) -> None:
        symbols, values = model.symbolic()
        variables, stacked = ca.vertcat(*symbols), ca.densify(ca.vertcat(*values))
        self.function = ca.Function("stacked", [variables], [stacked], {"cse": True})
        self.variables: int = variables.numel()
        self.rows: list[Sum] = [{} for _ in range(stacked.numel())]
        self.nodes: list[Nonlinearity] = []
        self._layout = model.layout
        self._read()

    @property
    def names(self) -> list[str]:
        """What a message calls each of the `rows`."""
        layout = self._layout
        return [
            *(f"the rate of {label}" for label in layout.states.labels),
            *(f"the equation of {label}" for label in layout.unknowns.labels),
            *(f"the constraint {constraint.name}" for constraint in layout.constraints),
            "the objective",
            *(f"the output {label}" for label in layout.outputs.labels),
        ]

    def evaluate(self, samples: Array) -> Array:
        """A row for each variable, each node and the constant; a column for each sample."""
        values = np.vstack([samples, np.ones((len(self.nodes) + 1, samples.shape[1]))])
        with np.errstate(all="ignore"):
            for column, node in enumerate(self.nodes, self.variables):
                if isinstance(node, Product):
                    values[column] = total(node.left, values) * total(node.right, values)
                elif isinstance(node, Curve):
                    values[column] = node.function(total(node.argument, values))
                else:
                    values[column] = np.maximum(total(node.argument, values), 0)
        return values

    def require_piecewise_linear(self) -> None:
        """Refuse a model that has anything but sums and kinks, and name the equation."""
        curved = set[int]()
        if self._layout.sampled:
            raise _refusal("next states in place of rates", "Give a continuous model")
        for column, node in enumerate(self.nodes, self.variables):
            if not isinstance(node, Kink) or curved & node.argument.keys():
                curved.add(column)
        for name, row in zip(self.names, self.rows, strict=False):
            if curved & row.keys():
                raise _refusal(
                    f"a curve or a product in {name}", "Let the approximator 'cpwl' fit it"
                )

    def _read(self) -> None:
        function, work, expressions = self.function, dict[int, Sum](), None
        for step in range(function.n_instructions()):
            operation = function.instruction_id(step)
            sources, targets = function.instruction_input(step), function.instruction_output(step)
            if operation == ca.OP_INPUT:
                work[targets[0]] = {sources[1]: 1.0}
            elif operation == ca.OP_CONST:
                work[targets[0]] = combine((function.instruction_constant(step), {ONE: 1.0}))
            elif operation == ca.OP_OUTPUT:
                self.rows[targets[1]] = work[sources[0]]
            elif operation == ca.OP_CALL:
                expressions = function.instructions_sx() if expressions is None else expressions
                called, operands = expressions[step].which_function(), [work[s] for s in sources]
                for place, target in enumerate(targets):
                    if target >= 0:
                        work[target] = self._call(called, operands, place)
            else:
                operands = [work[source] for source in sources]
                work[targets[0]] = self._apply(operation, operands[0], operands[-1])

    def _apply(self, operation: int, a: Sum, b: Sum) -> Sum:
        if operation in _CURVES:
            return self._curve(a, _CURVES[operation])
        difference = combine((1, a), (-1, b))
        match operation:
            case ca.OP_ASSIGN:
                return a
            case ca.OP_ADD | ca.OP_TWICE:
                return combine((1, a), (1, b))
            case ca.OP_SUB:
                return difference
            case ca.OP_NEG:
                return combine((-1, a))
            case ca.OP_MUL:
                return self._product(a, b)
            case ca.OP_DIV:
                return self._product(a, self._curve(b, np.reciprocal))
            case ca.OP_POW | ca.OP_CONSTPOW if _is_constant(b):
                return self._curve(a, lambda base: base ** b.get(ONE, 0.0))
            case ca.OP_POW | ca.OP_CONSTPOW:
                return self._curve(self._product(b, self._curve(a, np.log)), np.exp)
            case ca.OP_HYPOT:
                squares = combine((1, self._product(a, a)), (1, self._product(b, b)))
                return self._curve(squares, np.sqrt)
            case ca.OP_FABS:
                return combine((2, self._kink(a)), (-1, a))
            case ca.OP_FMAX:
                return combine((1, b), (1, self._kink(difference)))
            case ca.OP_FMIN:
                return combine((1, a), (-1, self._kink(difference)))
        keys = self._layout.piecewise_keys("jump", "fixed jump")
        raise _refusal(
            "an operation that can jump, "
            + (f"in {keys}" if keys else "such as a comparison, a sign or a rounding"),
            "Write it with min, max, abs or clip",
        )

    def _add(self, node: Nonlinearity) -> Sum:
        self.nodes.append(node)
        return {self.variables + len(self.nodes) - 1: 1.0}

    def _kink(self, argument: Sum) -> Sum:
        if _is_constant(argument):
            return combine((max(argument.get(ONE, 0.0), 0.0), {ONE: 1.0}))
        return self._add(Kink(argument))

    def _curve(self, argument: Sum, outer: Function) -> Sum:
        if _is_constant(argument):
            with np.errstate(all="ignore"):
                return {ONE: float(outer(np.array([argument.get(ONE, 0.0)]))[0])}
        source, inner = self._as_function(argument)
        return self._add(Curve(source, lambda s: outer(inner(s))))

    def _product(self, a: Sum, b: Sum) -> Sum:
        for factor, other in ((a, b), (b, a)):
            if _is_constant(factor):
                return combine((factor.get(ONE, 0.0), other))
        (source, left), (other_source, right) = self._as_function(a), self._as_function(b)
        if source == other_source:
            return self._add(Curve(source, lambda s: left(s) * right(s)))
        return self._add(Product(a, b))

    def _as_function(self, term: Sum) -> tuple[Sum, Function]:
        """A sum as a function of one argument, so that `exp(-a / T)` is one curve and not two."""
        shift, first = term.get(ONE, 0.0), min(term.keys() - {ONE})
        weight = term[first]
        source = {column: value / weight for column, value in term.items() if column != ONE}
        if len(source) == 1 and first >= self.variables:
            node = self.nodes[first - self.variables]
            if isinstance(node, Curve) and self._links(node.argument) < _MAX_LINKS:
                return node.argument, lambda s: weight * node.function(s) + shift
        return source, lambda s: weight * s + shift

    def _links(self, argument: Sum) -> int:
        return sum(isinstance(n, Curve) and n.argument == argument for n in self.nodes)

    def _call(self, called: Any, operands: list[Sum], place: int) -> Sum:
        """A function that can only be sampled, which must then be one of a single quantity."""
        varying = [index for index, operand in enumerate(operands) if not _is_constant(operand)]
        if len(varying) > 1:
            raise _refusal(
                f"a Python function of {len(varying)} quantities that cannot be traced",
                "Write it with NumPy operations and without branches, or as functions of one "
                "quantity each",
            )
        fixed = np.array([[operand.get(ONE, 0.0)] for operand in operands])
        ends = np.cumsum([called.nnz_in(index) for index in range(called.n_in())])[:-1]

        def sample(points: Array) -> Array:
            arguments = np.tile(fixed, points.size)
            arguments[varying] = points
            results = called.map(points.size).call(np.split(arguments, ends))
            return np.asarray(ca.vertcat(*results).full()[place])

        return self._curve(operands[varying[0]] if varying else {}, sample)


def _is_constant(term: Sum) -> bool:
    return term.keys() <= {ONE}


def _refusal(what: str, fix: str) -> StudyError:
    return StudyError.at(
        "plugins.approximator",
        f"the model has no piecewise-linear form: it holds {what}. {fix}, or use the method "
        "'direct'.",
    )
