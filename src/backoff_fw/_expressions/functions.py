"""Python functions in place of expressions.

A function is traced with symbols where it allows that, which gives exact derivatives. Otherwise
it is called with numbers, and its derivatives are finite differences.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, flat, or_one
from backoff_fw._expressions.parser import ExpressionError

_TRIALS = 8  # Points around the guesses, to meet a branch that the trace has not taken.
_LEAST_SPREAD = 0.1  # Of those points, so that they also leave a guess of zero.
_OTHER_GUESSES = 200  # Enough for half a dozen arguments to have the right sign at once.
_SAME = 1e-9  # A trace may round differently, but no more.
# Of a value: the steps that balance rounding against curvature, for first and second derivatives.
_STEP, _SECOND_STEP = 6e-6, 1e-4
_LEAST_SIZE = 1e-2  # Of a guess: near zero, a value says nothing about how long a step may be.
_OUTSIDE_ITS_DOMAIN = (ArithmeticError, ValueError, TypeError)


def argument_names(function: Callable[..., Any], known: Mapping[str, Any] | set[str]) -> list[str]:
    """The variables that a function asks for. An argument with a default may be its own."""
    if isinstance(function, ca.Function):
        return list(function.name_in())
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        raise ExpressionError("has no named arguments. Wrap it in a lambda.") from None
    return [p.name for p in parameters if p.default is p.empty or p.name in known]


class NumericFunction(ca.Callback):  # type: ignore[misc]
    """A function of a vector as a CasADi one. It must be kept alive as long as its expressions.

    `least` is the least size of each element, for the steps of its finite differences.
    """

    def __init__(
        self, function: Callable[[Array], Array], least: Array, size: int, step: float = _STEP
    ) -> None:
        super().__init__()
        self._function, self._least, self._size, self._step = function, least, size, step
        self.construct("python_function", {"never_inline": True})

    def get_sparsity_in(self, index: int) -> Any:
        return ca.Sparsity.dense(self._least.size)

    def get_sparsity_out(self, index: int) -> Any:
        return ca.Sparsity.dense(self._size)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        given = arguments[0]  # CasADi passes nothing for zeros, and for a result that it drops.
        if results[0]:
            at = np.frombuffer(given).copy() if given else np.zeros(self._least.size)
            np.frombuffer(results[0])[:] = self._values(at)
        return 0

    def has_forward(self, count: int) -> bool:
        return True

    def get_forward(self, count: int, name: str, inputs: Any, outputs: Any, options: Any) -> Any:
        at, value = ca.MX.sym("at", self._least.size), ca.MX.sym("value", self._size)
        seeds = ca.MX.sym("seeds", self._least.size, count)
        changes = [self._derivative(ca.vertcat(at, seed)) for seed in ca.horzsplit(seeds)]
        arguments = [at, value, seeds]
        return ca.Function(name, arguments, [ca.horzcat(*changes)], inputs, outputs, options)

    @cached_property
    def _derivative(self) -> NumericFunction:
        least = np.r_[self._least / _LEAST_SIZE, np.ones(self._least.size)]
        return NumericFunction(self._differences, least, self._size, _SECOND_STEP)

    def _values(self, at: Array) -> Array:
        try:
            return self._function(at)
        except _OUTSIDE_ITS_DOMAIN:
            return np.full(self._size, np.nan)

    @np.errstate(all="ignore")
    def _differences(self, both: Array) -> Array:
        """At a point, along a direction. Unlike CasADi's own, they hold at the edge of a domain."""
        at, direction = both[: self._least.size], both[self._least.size :]
        total = np.zeros(self._size)
        for place in np.flatnonzero(direction):
            step = np.zeros(at.size)
            step[place] = self._step * max(abs(at[place]), self._least[place])
            ahead, behind = self._values(at + step), self._values(at - step)
            change = (ahead - behind) / 2
            if not np.isfinite(change).all():
                middle = self._values(at)
                change = ahead - middle if np.isfinite(ahead).all() else middle - behind
            total += direction[place] * change / step[place]
        return total


def embed(
    function: Callable[..., Any], symbols: Mapping[str, Any], guesses: Mapping[str, Array]
) -> tuple[Any, NumericFunction | None]:
    """The function's value as an expression, and the object that must outlive it, if any."""
    if isinstance(function, ca.Function):
        for name, symbol in symbols.items():
            if symbol.numel() != (size := function.numel_in(name)):
                raise ExpressionError(
                    f"takes {size} for {name}, which has {symbol.numel()} elements."
                )
        return ca.vertcat(*map(ca.vec, function.call(list(symbols.values())))), None
    try:
        guesses, expected = _first_value(function, guesses)
    except Exception as error:
        raise ExpressionError(
            f"raised {type(error).__name__} at the guesses ({error}). Mend it, or the guesses."
        ) from None
    traced = _trace(function, symbols, guesses, expected)
    if traced is not None:
        return traced, None
    if not symbols:
        return ca.SX(expected), None
    ends = np.cumsum([value.size for value in guesses.values()]).tolist()
    places = dict(zip(guesses, map(slice, [0, *ends], ends), strict=False))
    numeric = NumericFunction(
        lambda at: _call_with_numbers(function, {name: at[span] for name, span in places.items()}),
        _LEAST_SIZE * or_one(abs(np.concatenate(list(guesses.values())))),
        expected.size,
    )
    return numeric(ca.vertcat(*symbols.values())), numeric


def _first_value(
    function: Callable[..., Any], guesses: Mapping[str, Array]
) -> tuple[Mapping[str, Array], Array]:
    """At the guesses, or near them where they lie outside the function's domain."""
    try:
        return guesses, _call_with_numbers(function, guesses)
    except (ArithmeticError, ValueError):
        for near in _around(guesses, _OTHER_GUESSES):
            with suppress(*_OUTSIDE_ITS_DOMAIN):
                return near, _call_with_numbers(function, near)
        raise


def _around(guesses: Mapping[str, Array], count: int) -> Iterator[Mapping[str, Array]]:
    rng = np.random.default_rng(0)
    for _ in range(count):
        yield {
            k: v + rng.normal(size=v.size) * (abs(v) + _LEAST_SPREAD) for k, v in guesses.items()
        }


def _call_with_numbers(function: Callable[..., Any], numbers: Mapping[str, Array]) -> Array:
    with np.errstate(all="ignore"):
        return flat(function(**{k: v[0] if v.size == 1 else v for k, v in numbers.items()}))


def _trace(
    function: Callable[..., Any],
    symbols: Mapping[str, Any],
    guesses: Mapping[str, Array],
    expected: Array,
) -> Any:
    """The traced value, or None. `math.exp` of a symbol is silently NaN, hence the checks."""
    fresh = {name: ca.SX.sym(name, value.size) for name, value in guesses.items()}
    try:
        with warnings.catch_warnings(action="ignore"):
            value = function(**{name: _elements(symbol) for name, symbol in fresh.items()})
            value = ca.SX(ca.vertcat(*value) if isinstance(value, list | np.ndarray) else value)
        traced = ca.Function("traced", list(fresh.values()), [value])
        constants = [
            traced.instruction_constant(k)
            for k in range(traced.n_instructions())
            if traced.instruction_id(k) == ca.OP_CONST
        ]
        if np.isnan(constants).any() or not _agrees(function, traced, guesses, expected):
            return None
        return traced.call(list(symbols.values()))[0]
    except Exception:
        return None


def _agrees(
    function: Callable[..., Any], traced: Any, guesses: Mapping[str, Array], expected: Array
) -> bool:
    """Compare at the guesses and around them: a function may treat symbols in its own way."""
    trials = [(guesses, expected)]
    for near in _around(guesses, _TRIALS):
        with suppress(*_OUTSIDE_ITS_DOMAIN):
            trials.append((near, _call_with_numbers(function, near)))
    return all(
        np.allclose(flat(traced.call(list(at.values()))[0]), value, _SAME, 0, equal_nan=True)
        for at, value in trials
    )


def _elements(symbol: Any) -> Any:
    """A vector as a NumPy array of scalars, so that `sum`, `@` and indexing work as on numbers."""
    return symbol if symbol.numel() == 1 else np.fromiter(ca.vertsplit(symbol), object)
