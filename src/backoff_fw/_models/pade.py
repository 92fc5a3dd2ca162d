"""A model with rational approximants in place of its dead times."""

from __future__ import annotations

from itertools import pairwise

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array, finite, or_one
from backoff_fw._models.delays import DelaySystem, pade_matrix
from backoff_fw._models.jacobian import Jacobian
from backoff_fw._models.layout import Variable, Variables
from backoff_fw._models.model import ExplicitModel, Model
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._models.symbols import Symbols, Values

_HIGHEST_ORDER = 24  # Only a jump asks for more, and no order would follow that.


class PadeModel(ExplicitModel):
    """Each dead time becomes more states, after the model's own, and is no unknown any more.

    It has the model's steady states. Its `orders` are the lowest that keep the step responses of
    limits and outputs near the `point` within the `tolerance`, a share of their size. `error` is
    the share that they do keep. It smooths a short pulse away, so it cannot verify a point.
    """

    def __init__(self, model: Model, point: OperatingPoint, tolerance: float) -> None:
        source = model.layout
        self._lines = np.flatnonzero(source.dead_times)
        self.orders, self.error = _linearized(model, point).orders(tolerance, _HIGHEST_ORDER)
        self._firsts = np.cumsum(self.orders) - self.orders
        chains = np.split(self._at_rest(source.unknowns.nominal), self._firsts[1:])
        states = [
            Variable(f"({source.unknowns.labels[line]})", size=chain.size, nominal=tuple(chain))
            for line, chain in zip(self._lines, chains, strict=True)
        ]
        layout = evolve(
            source,
            states=Variables([*source.states, *states]),
            unknowns=Variables(z for z in source.unknowns if not np.any(z.delay)),
        )
        s, size, others = Symbols.of(layout), source.states.size, source.dead_times == 0
        spans = list(pairwise((size + np.r_[0, np.cumsum(self.orders)]).tolist()))
        matrices = [ca.DM(pade_matrix(int(order))) for order in self.orders]
        unknowns, resting = ca.SX(others.size, 1), ca.SX(others.size, 1)
        for index, place in enumerate(np.flatnonzero(others).tolist()):
            unknowns[place], resting[place] = s.unknowns[index], s.rest[layout.states.size + index]
        for line, K, (first, end) in zip(self._lines.tolist(), matrices, spans, strict=True):
            unknowns[line], resting[line] = -ca.mtimes(K[0, :], s.states[first:end]), s.rest[first]
        given = s._replace(states=s.states[:size, 0], rest=ca.vertcat(s.rest[:size, 0], resting))
        values = Values(*model.equations(*given._replace(unknowns=unknowns)))
        rates = [values.dynamics]
        for line, K, (first, end) in zip(self._lines.tolist(), matrices, spans, strict=True):
            signal = unknowns[line] - values.residuals[line]
            rate = ca.mtimes(K, s.states[first:end]) - K[:, 0] * signal
            rates.append(rate / source.dead_times[line])
        residuals = [values.residuals[place] for place in np.flatnonzero(others).tolist()]
        values = values._replace(dynamics=rates, residuals=residuals)
        super().__init__(layout, s.equations(**values._asdict()))

    def point_of(self, point: OperatingPoint) -> OperatingPoint:
        """Its own form of one of the model's operating points."""
        states = np.r_[point.states, self._at_rest(point.unknowns)]
        return evolve(point, states=states, unknowns=np.delete(point.unknowns, self._lines))

    def _at_rest(self, unknowns: Array) -> Array:
        states = np.zeros(self.orders.sum())
        states[self._firsts] = unknowns[self._lines]
        return states


def _linearized(model: Model, point: OperatingPoint) -> DelaySystem:
    """From the disturbances and inputs, each by its range, to the limits and outputs."""
    layout, s = model.layout, Symbols.of(model.layout)
    values = Values(*model._guarded(*s))
    free = ca.vertcat(s.states, s.disturbances, s.inputs)
    jacobian = Jacobian(s, [*values[:3], values.outputs], free, s.unknowns)
    *_, inputs, nominal, _ = layout.guesses
    at = point.states, point.unknowns, point.decisions, inputs, nominal, point.rest
    by_free, by_unknowns = map(finite, jacobian.partials(*at))
    ranges = [
        finite(sources.upper - sources.lower) for sources in (layout.disturbances, layout.inputs)
    ]
    by_free = by_free * np.r_[np.ones(point.states.size), ranges[0], or_one(ranges[1])]
    return DelaySystem.of(by_free, by_unknowns, point.states.size, layout.dead_times)
