"""Fast calls of CasADi functions on NumPy arrays."""

import threading
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array


class _Buffers(threading.local):
    """Each thread has its own, made when it first asks."""

    def __init__(self, function: Any) -> None:
        self._buffer, trigger = function.buffer()
        arguments = [np.zeros(function.numel_in(place)) for place in range(function.n_in())]
        results = [np.zeros(function.nnz_out(place)) for place in range(function.n_out())]
        for place, array in enumerate(arguments):
            self._buffer.set_arg(place, array.data)
        for place, array in enumerate(results):
            self._buffer.set_res(place, array.data)
        self.bound = trigger, arguments, results


class Compiled:
    """Expressions as a function of NumPy vectors, without CasADi's cost for each conversion.

    A call returns one array for each expression: a vector, or a dense matrix where
    `matrices` lists its place. Several threads may call it at once.
    """

    def __init__(
        self, arguments: list[Any], expressions: list[Any], matrices: tuple[int, ...] = ()
    ) -> None:
        expressions = [e if i in matrices else ca.densify(e) for i, e in enumerate(expressions)]
        self.function = ca.Function("compiled", arguments, expressions)
        self._buffers = _Buffers(self.function)
        self._patterns = [
            (place, expressions[place].shape, np.array(expressions[place].sparsity().find(), int))
            for place in matrices
        ]

    def __call__(self, *arguments: Any) -> list[Array]:
        trigger, inputs, outputs = self._buffers.bound
        for array, value in zip(inputs, arguments, strict=True):
            array[:] = value
        trigger()
        results = [array.copy() for array in outputs]
        for place, (rows, columns), nonzeros in self._patterns:
            dense = np.zeros(rows * columns)
            dense[nonzeros] = results[place]
            results[place] = dense.reshape(columns, rows).T
        return results
