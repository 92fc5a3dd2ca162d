"""What a description cannot vouch for, tried at points around the start.

CasADi sets states as plain variables, holds the time at zero and ends no step. Its function
stands for the FMU only if it gives what the standard's own calls give, at all times.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw.api import Array, Compiled, Mask, finite, quietly
from backoff_fw_fmu.derivatives import differentiable, jacobian
from backoff_fw_fmu.description import refusal
from backoff_fw_fmu.instance import CallError, initialized
from backoff_fw_fmu.native import NativeFunction
from backoff_fw_fmu.signature import Signature

# Of each argument's size. Near points are within the domain, and far ones meet other branches.
_SPREADS = (0.0, *[0.01] * 3, *[0.3] * 4, *[2.0] * 4)
_DECADES = np.arange(-6.0, 9.0, 0.5)  # Of time: from a microsecond to thirty years.
_SAME = 1e-7  # Of a result: an FMU may solve equations of its own by iteration.
_SAME_DERIVATIVE = 1e-4  # Of a row: differences are no better than this on a steep curve.


class TriedFunction:
    """`function` is the FMU with derivatives, and `pattern` its Jacobian's. Keep this alive."""

    def __init__(self, signature: Signature) -> None:
        self._signature = signature
        self._points, expected = _standard_results(signature)
        self.pattern, self._at = signature.declared_pattern, ca.SX.sym("at", signature.start.size)
        self._values = NativeFunction(signature, self.pattern)
        self._check_values(expected)
        dense = np.ones_like(self.pattern)
        jacobians = self._jacobians(None, dense)
        if np.any(self._matters(jacobians, jacobians) & ~self.pattern):
            self.pattern = dense
            self._values = NativeFunction(signature, dense)
        self._exact = self._own_derivatives(jacobians) if signature.has_derivatives else None
        exact = None if self._exact is None else self._exact.function
        self.function = differentiable(self._values.function, exact, self.pattern, signature.sizes)

    def _check_values(self, expected: Array) -> None:
        if not _differs(self._evaluated(self._values.function(self._at))[..., 0], expected).any():
            return
        tuned = [v.name for v in self._signature.arguments if v.causality == "parameter"]
        if tuned:
            raise refusal(
                f"does not follow a change of {', '.join(tuned)} while it runs. Export as an input "
                "what the study varies."
            )
        raise refusal(
            "does not follow when its states and inputs are set as plain variables, as CasADi sets "
            "them. Export it with another tool."
        )

    def _own_derivatives(self, jacobians: Array) -> NativeFunction | None:
        """The FMU's directional derivatives, if they are right."""
        own = NativeFunction(self._signature, self.pattern, tangent=True)
        given = self._jacobians(own.function, self.pattern)
        is_wrong = self._matters(given - jacobians, jacobians, _SAME_DERIVATIVE)
        is_wrong |= np.isfinite(jacobians) & ~np.isfinite(given)
        return None if is_wrong[1:].any() else own  # The start may lie on a kink.

    def _evaluated(self, matrix: Any) -> Array:
        compiled = Compiled([self._at], [matrix], matrices=(0,))
        with quietly():
            return np.array([compiled(point)[0] for point in self._points])

    def _jacobians(self, tangent: Any | None, pattern: Mask) -> Array:
        """At each point, for a change of each argument by its size."""
        sizes = self._signature.sizes
        matrix = jacobian(self._values.function, tangent, self._at, pattern, sizes)
        return self._evaluated(matrix) * sizes

    @staticmethod
    def _matters(entries: Array, jacobians: Array, share: float = _SAME) -> Mask:
        return np.asarray(abs(entries) > share * abs(finite(jacobians)).sum(-1, keepdims=True))


def _standard_results(signature: Signature) -> tuple[Array, Array]:
    """The points at which the FMU has an answer, and that answer."""
    rng, found = np.random.default_rng(0), []
    for spread in _SPREADS:
        point = signature.start + spread * signature.sizes * rng.uniform(
            -1, 1, signature.start.size
        )
        with suppress(CallError):
            series = _over_time(signature, point, 10 ** (_DECADES + rng.uniform(0, 0.5)))
            found += [(point, series)] * bool(np.isfinite(series[0]).all())
    if len(found) < 2:
        raise refusal("gives no numbers near its start. Give its states and inputs better guesses.")
    points, all_series = map(np.array, zip(*found, strict=True))
    moved = _differs(all_series.swapaxes(0, 1), all_series[:, 0]).any(axis=(0, 1))
    if moved.any():
        raise refusal(
            f"depends on time or on its past, in {signature.results[moved.argmax()].name}, and so "
            "has no steady state. Export such a signal as an input: a disturbance or a delay()."
        )
    return points, all_series[:, 0]


def _over_time(signature: Signature, point: Array, times: Array) -> Array:
    """The results at time zero and at these times, while the arguments stay at a point."""
    count = len(signature.archive.description.states)
    others = list(zip(signature.arguments, point, strict=True))[count:]
    # An input may shape the initialisation, which CasADi does once, at the start.
    given = {v.reference: value if v.causality == "parameter" else v.start for v, value in others}
    inputs = {v.reference: value for v, value in others if v.causality == "input"}
    read = [variable.reference for variable in signature.results[count:]]
    series = np.full((times.size + 1, len(signature.results)), np.nan)
    with initialized(signature.archive, {**signature.constants, **given}) as instance:
        instance.set(list(inputs), list(inputs.values()))
        with suppress(CallError):
            for row, time in zip(series, [0.0, *times], strict=True):
                row[:] = [*instance.rates(time, point[:count]), *instance.get(read)]
    return series


def _differs(found: Array, expected: Array) -> Mask:
    """By point and result. One that is near zero is judged by its size at the other points."""
    sizes = np.maximum(abs(expected), np.median(abs(expected), axis=0))
    return np.asarray(~(abs(found - expected) <= _SAME * sizes))
