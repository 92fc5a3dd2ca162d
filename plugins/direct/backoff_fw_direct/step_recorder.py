"""The steps that SUNDIALS accepts, which CasADi has no way of its own to show."""

from __future__ import annotations

import threading
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw.api import Array

_ZERO = np.zeros(1).tobytes()


class _Tape(threading.local):
    def __init__(self) -> None:
        self.rows = bytearray()


class StepRecorder(ca.Callback):  # type: ignore[misc]
    """Poses as a quadrature, which SUNDIALS evaluates once at each step that it accepts.

    It keeps its argument, for each thread apart. With `tangents`, its forward derivative is
    another recorder, of the argument and then its sensitivity, which is called for each direction.
    """

    def __init__(self, size: int, *, tangents: bool = False) -> None:
        super().__init__()
        self._size, self._tape = size, _Tape()
        self.tangents = StepRecorder(2 * size) if tangents else None
        options = {"never_inline": True, "is_diff_in": [tangents], "is_diff_out": [tangents]}
        self.construct("steps", options)

    def take(self) -> Array:
        """A row for each call since the last time."""
        rows, self._tape.rows = self._tape.rows, bytearray()
        return np.frombuffer(rows).reshape(-1, self._size)

    def get_sparsity_in(self, index: int) -> Any:
        return ca.Sparsity.dense(self._size)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        self._tape.rows += arguments[0]
        results[0][:] = _ZERO
        return 0

    def has_forward(self, directions: int) -> bool:
        return self.tangents is not None

    def get_forward(self, directions: int, name: str, *names_and_options: Any) -> Any:
        assert self.tangents is not None
        value, seeds = ca.SX.sym("value", self._size), ca.SX.sym("seeds", self._size, directions)
        calls = [self.tangents(ca.vertcat(value, seed)) for seed in ca.horzsplit(seeds)]
        unused = ca.SX.sym("result", ca.Sparsity(1, 1))
        return ca.Function(name, [value, unused, seeds], [ca.horzcat(*calls)], *names_and_options)


def accepted(rows: Array) -> Array:
    """Of rows that begin with the time. Those that a later one falls behind were taken back."""
    later = np.minimum.accumulate(np.append(rows[1:, 0], np.inf)[::-1])[::-1]
    return rows[(rows[:, 0] < later[: len(rows)]) & np.isfinite(rows).all(axis=1)]
