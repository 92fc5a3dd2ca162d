"""PID loops. Each is compiled with its output as an unknown, which `closed_loops` then removes."""

from collections.abc import Iterator, Mapping
from typing import Any

import casadi as ca
import numpy as np
from attrs import evolve, frozen

from backoff_fw.api import Array, Expression, Scope, Symbols, Variable, option
from backoff_fw_models.tables import VariableTable

DERIVATIVE_GAIN = 10  # The derivative time over its filter's lag, as most control systems have it.

Setting = Expression | tuple[float, ...]


@frozen
class LoopTable(VariableTable):
    measure: Expression = option(doc="What the loop holds.")
    setpoint: Setting = option(doc="Where it holds it: a number, a decision or another loop.")
    gain: Setting = option(doc="Output per unit of error; below 0 if more output lowers `measure`.")
    reset_time: Setting | None = option(None, doc="The integral time. Without it, an offset stays.")
    derivative_time: Setting | None = option(None, doc="On `measure`, filtered by a tenth of it.")
    bias: Setting | None = option(None, doc="Without reset: the output at no error. By default 0.")
    min: Setting | None = option(None, doc="The lowest output.")
    max: Setting | None = option(None, doc="The highest output.")

    @property
    def has_derivative(self) -> bool:
        return self.derivative_time is not None and self.derivative_time != 0


def loop_variables(
    tables: Mapping[str, LoopTable], sizes: Mapping[str, int | None]
) -> tuple[list[Variable], list[Variable]]:
    """The states and the unknowns that the loops add. No expression can name them."""
    states, unknowns = [], []
    for name, table in tables.items():
        own = Variable(name, size=sizes[name], has_nominal=False)
        states += [evolve(own, name=f"{name} (reset)")] * (table.reset_time is not None)
        states += [evolve(own, name=f"{name} (filter)")] * table.has_derivative
        unknowns.append(evolve(own, name=f"{name} (output)"))
    return states, unknowns


def loop_output(scope: Scope, name: str) -> Any:
    return scope.symbols.unknowns[scope.layout.unknowns.spans[f"{name} (output)"]]


class PidLaw:
    """`output = clip(action + offset)`, where the offset is the bias or the reset state.

    The reset state lags behind the clipped output, so it cannot wind up: the automatic reset of
    Åström and Hägglund (2006).
    """

    def __init__(self, scope: Scope, name: str, table: LoopTable) -> None:
        self.name, self.key, self.table = name, f"model.loops.{name}", table
        self._scope, self.output = scope, loop_output(scope, name)
        self.size: int = self.output.numel()
        self.widest = self.size
        """The size that its expressions ask for."""
        self.reads: frozenset[str] = frozenset()
        self.measure, self.setpoint = self._value("measure"), self._value("setpoint")
        self.gain, self.offset = self._value("gain"), self._value("bias")
        self.low, self.high = self._value("min", -np.inf), self._value("max", np.inf)
        self.rates: list[Any] = []
        self.states: dict[str, slice] = {}
        self._times = {key: self._value(key, 1) for key in ("reset_time", "derivative_time")}
        error = self.setpoint - self.measure
        if table.reset_time is not None:
            self.offset = self._state("reset")
            self.rates.append((self.output - self.offset) / self._times["reset_time"])
        if table.has_derivative:
            lead = DERIVATIVE_GAIN * (self.measure - self._state("filter"))
            self.rates.append(lead / self._times["derivative_time"])
            error -= lead
        self.action = self.gain * error

    @property
    def clipped(self) -> Any:
        value = self.action + self.offset
        value = value if self.table.min is None else ca.fmax(value, self.low)
        return value if self.table.max is None else ca.fmin(value, self.high)

    def at_guess(self, value: Any, decisions: Array | None = None) -> Array:
        """An expression at the model's guesses, or with other decisions."""
        scope = self._scope
        given = Symbols(*scope.layout.guesses)
        given = given if decisions is None else given._replace(decisions=decisions)
        return np.array(ca.Function("guess", list(scope.symbols), [value])(*given)).ravel()

    def mistakes(self) -> Iterator[tuple[str, str]]:
        """Keys of this loop, each with what is wrong."""
        table, ranges = self.table, self._scope.layout.decisions
        ends = [
            np.where(np.isinf(end), ranges.nominal, end) for end in (ranges.lower, ranges.upper)
        ]
        for key, time in self._times.items():
            is_used = key == "reset_time" or table.has_derivative
            if is_used and any(np.any(self.at_guess(time, u) <= 0) for u in (None, *ends)):
                yield key, "must be above 0, over each decision's whole range. Or leave it out."
        if np.any(self.at_guess(self.low - self.high) > 0):
            yield "min", "is above max. Swap or mend them."
        if table.reset_time is None:
            return
        if table.bias is not None:
            yield "bias", "has no effect beside reset_time, which finds the bias. Remove one."
        if np.any(self.at_guess(self.gain) == 0):
            yield "gain", "is zero, so the output could rest anywhere. Give a gain, or no reset."

    def _state(self, role: str) -> Any:
        span = self.states[role] = self._scope.layout.states.spans[f"{self.name} ({role})"]
        return self._scope.symbols.states[span]

    def _value(self, key: str, default: float = 0.0) -> Any:
        given, scope = getattr(self.table, key), self._scope
        if given is None:
            return ca.SX(ca.DM.ones(self.size) * default)
        text = str(list(given)) if isinstance(given, tuple) else given
        value = scope.value(text, f"{self.key}.{key}", as_measured=True)
        read = {name.rpartition(".")[2] for name in scope.keys_read[f"{self.key}.{key}"]}
        lines = scope.symbols.unknowns[np.flatnonzero(scope.layout.dead_times).tolist(), :]
        for output in (y for y in scope.layout.outputs if y.name in read):
            if not np.any(output.delay) or ca.depends_on(value, lines):  # Not within steady().
                self.reads |= {output.name}
            if not output.measured:
                scope.report(
                    f"{self.key}.{key}",
                    f"reads {output.name}, whose `measured` is false. Change one.",
                )
        self.widest = max(self.widest, value.numel())
        if value.numel() not in (1, self.size):
            message = f"has {value.numel()} elements where the loop has {self.size}. Check `size`."
            scope.report(f"{self.key}.{key}", message)
            value = value[0]
        return ca.repmat(value, self.size // value.numel())
