"""Fast calls of CasADi functions on NumPy arrays."""

from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array


class Compiled:
    """Expressions as a function of NumPy vectors, without CasADi's cost for each conversion.

    A call returns one array for each expression: a vector, or a dense matrix where
    `matrices` lists its place. An instance serves one thread.
    """

    def __init__(
        self, arguments: list[Any], expressions: list[Any], matrices: tuple[int, ...] = ()
    ) -> None:
        self.function = ca.Function("compiled", arguments, [ca.densify(e) for e in expressions])
        self._buffer, self._trigger = self.function.buffer()
        self._arguments = [np.zeros(argument.numel()) for argument in arguments]
        results = [np.zeros(expression.numel()) for expression in expressions]
        for place, array in enumerate(self._arguments):
            self._buffer.set_arg(place, array.data)
        for place, array in enumerate(results):
            self._buffer.set_res(place, array.data)
        self._results = [
            array.reshape(expressions[place].shape, order="F") if place in matrices else array
            for place, array in enumerate(results)
        ]

    def __call__(self, *arguments: Any) -> list[Array]:
        for array, value in zip(self._arguments, arguments, strict=True):
            array[:] = value
        self._trigger()
        return [array.copy() for array in self._results]
