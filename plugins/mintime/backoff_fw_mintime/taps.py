"""A model whose dead times all lie at its inputs, where sampling keeps them exact.

The plant does not change with time, so a signal as it was a while ago is that of a copy of all
that lies upstream, whose inputs and disturbances come that much later.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw.api import (
    Array,
    ExplicitModel,
    Indices,
    Model,
    OperatingPoint,
    StudyError,
    Symbols,
    Values,
    Variable,
    Variables,
)

MAX_STATES = 1000  # The matrices are dense, and their powers cost the cube of this.
TOO_MANY_STATES = (
    f"has more states than the limit of {MAX_STATES}, with one for each sample of dead time. "
    "Reduce the model, or raise sample_time."
)
_DIGITS = 12  # Sums of dead times that agree in these are one.


class Tapped(NamedTuple):
    """A model without `delay`, and its rest. It begins with the study's own variables.

    Each of its inputs is a *tap* on one of the `sources`: the study's inputs, then the
    disturbances' changes from rest.
    """

    model: Model
    point: OperatingPoint
    sources: Indices


def tapped(model: Model, point: OperatingPoint, disturbance: Array) -> Tapped:
    """The plant that rests at the point, under that disturbance."""
    source = model.layout
    if not source.dead_times.any():
        return Tapped(model, point, np.arange(source.inputs.size))
    copies = _Copies(model, point, disturbance)
    size, rest, first = point.states.size, point.rest.size, point.rest.size + source.inputs.size
    groups: list[list[tuple[int, float]]] = [[], [], []]
    for column, lag in copies.symbols:
        if column < first or lag:
            groups[(column >= size) + (column >= rest)].append((column, lag))
    labels = [*source.states.labels, *source.unknowns.labels]
    states, unknowns = (
        Variables(Variable(labels[c], nominal=point.rest[c]) for c, _ in group)
        for group in groups[:2]
    )
    delays = np.r_[source.inputs.stack("delay"), 0 * disturbance]
    taps = (Variable(f"{c} {lag}", delay=delays[c - rest] + lag) for c, lag in groups[2])
    layout = evolve(source, states=states, unknowns=unknowns, inputs=Variables(taps))
    x, z, v = (ca.vertcat(ca.SX(0, 1), *(copies.symbols[key] for key in g)) for g in groups)
    s = Symbols.of(layout)._replace(states=x, unknowns=z, inputs=v, disturbances=copies.present)
    dynamics, residuals = ([copies.equations[key] for key in group] for group in groups[:2])
    equations = s.equations(
        dynamics=dynamics, residuals=residuals, excess=copies.excess, outputs=copies.outputs
    )
    at_rest = evolve(point, states=states.nominal, unknowns=unknowns.nominal)
    return Tapped(ExplicitModel(layout, equations), at_rest, np.array(groups[2], int)[:, 0] - rest)


class _Copies:
    """By column and lag, a symbol for each variable that is needed, and its equation.

    The columns are the states, the unknowns, the inputs and the disturbances.
    """

    def __init__(self, model: Model, point: OperatingPoint, disturbance: Array) -> None:
        from scipy.sparse.csgraph import maximum_bipartite_matching

        self._layout, s = model.layout, Symbols.of(model.layout)
        values = Values(*model.equations(*s._replace(decisions=point.decisions, rest=point.rest)))
        self._columns = ca.vertcat(s.states, s.unknowns, s.inputs, s.disturbances)
        self._times = np.zeros(self._columns.numel())
        self._times[point.states.size : point.rest.size] = self._layout.dead_times
        # An unknown is copied with the equation that determines it, which need not be its own.
        others = np.flatnonzero(self._layout.dead_times == 0)
        pattern = ca.jacobian_sparsity(values.residuals, s.unknowns)
        solving = np.arange(point.unknowns.size)
        own = ca.DM.ones(pattern).sparse().tocsr()[others][:, others]
        solving[others] = others[maximum_bipartite_matching(own)]
        self._rows = ca.vertcat(values.dynamics, values.residuals[solving.tolist()])
        self.present, first = s.disturbances, self._times.size - disturbance.size
        self._offsets = np.r_[np.zeros(first), disturbance]
        self.symbols: dict[tuple[int, float], Any] = {
            (column, 0.0): self._columns[column]
            for column in np.flatnonzero(self._times == 0).tolist()
        }
        self._waiting: list[tuple[int, float, tuple[int, ...]]] = [
            (column, lag, ()) for column, lag in self.symbols
        ]
        self._signals: dict[tuple[int, float], Any] = {}
        self.excess, self.outputs = (
            self._as_it_was(v, 0.0, ()) for v in (values.excess, values.outputs)
        )
        self.equations: dict[tuple[int, float], Any] = {}
        while self._waiting:
            column, lag, passed = self._waiting.pop()
            if column < point.rest.size:
                self.equations[column, lag] = self._as_it_was(self._rows[column], lag, passed)

    def _as_it_was(self, value: Any, lag: float, passed: tuple[int, ...]) -> Any:
        """`passed` are the dead times between it and the present."""
        read = np.flatnonzero(ca.which_depends(value, self._columns, 1, False)).tolist()
        if not read:
            return value
        earlier = ca.vertcat(*(self._variable(column, lag, passed) for column in read))
        return ca.substitute(value, self._columns[read], earlier)

    def _variable(self, column: int, lag: float, passed: tuple[int, ...]) -> Any:
        if column in passed:
            name = self._layout.unknowns.labels[column - self._layout.states.size]
            raise StudyError.at(
                name.partition(" in ")[2] or "model",
                "has a dead time within a loop of the plant's own. Such a plant only nears its "
                "rest, whatever the inputs do, so it has no minimum time. Open the loop, or write "
                "the dead time as a few lags.",
            )
        if time := self._times[column]:
            if (column, lag) not in self._signals:
                signal = -ca.substitute(self._rows[column], self._columns[column], ca.SX(0))
                longer = float(f"{lag + time:.{_DIGITS}g}")
                self._signals[column, lag] = self._as_it_was(signal, longer, (*passed, column))
            return self._signals[column, lag]
        if (column, lag) not in self.symbols:
            if len(self.symbols) > self._times.size + MAX_STATES:
                raise StudyError.at("model", TOO_MANY_STATES)
            self.symbols[column, lag] = ca.SX.sym("earlier")
            self._waiting.append((column, lag, passed))
        return self.symbols[column, lag] + self._offsets[column] * (lag > 0)
