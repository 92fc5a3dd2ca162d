"""A model with rational approximants in place of its dead times."""

from __future__ import annotations

from itertools import pairwise

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw._arrays import finite, or_one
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
        labels, guess = source.unknowns.labels, source.unknowns.nominal
        states = [
            Variable(f"({labels[line]})", size=int(order), nominal=float(guess[line]))
            for line, order in zip(self._lines, self.orders, strict=True)
        ]
        layout = evolve(
            source,
            states=Variables([*source.states, *states]),
            unknowns=Variables(z for z in source.unknowns if not np.any(z.delay)),
        )
        s, size, others = Symbols.of(layout), source.states.size, source.dead_times == 0
        spans = list(pairwise((size + np.r_[0, np.cumsum(self.orders)]).tolist()))
        # Each state has the first added, so that all rest at the signal and share its scale.
        chains = [
            s.states[first:end] - s.states[first] * (np.arange(first, end) > first)
            for first, end in spans
        ]
        matrices = [ca.DM(pade_matrix(int(order))) for order in self.orders]
        unknowns, resting = ca.SX(others.size, 1), ca.SX(others.size, 1)
        for index, place in enumerate(np.flatnonzero(others).tolist()):
            unknowns[place], resting[place] = s.unknowns[index], s.rest[layout.states.size + index]
        lines = list(zip(self._lines.tolist(), matrices, chains, spans, strict=True))
        for line, K, chain, (first, _) in lines:
            unknowns[line], resting[line] = -K[0, :] @ chain, s.rest[first]
        given = s._replace(states=s.states[:size, 0], rest=ca.vertcat(s.rest[:size, 0], resting))
        values = Values(*model.equations(*given._replace(unknowns=unknowns)))
        rates = [values.dynamics]
        for line, K, chain, _ in lines:
            chain[0] -= unknowns[line] - values.residuals[line]  # Less the signal.
            rate = K @ chain / source.dead_times[line]
            rates += [rate[0], rate[1:, 0] + rate[0]]
        residuals = [values.residuals[place] for place in np.flatnonzero(others).tolist()]
        values = values._replace(dynamics=rates, residuals=residuals)
        super().__init__(layout, s.equations(**values._asdict()))

    def point_of(self, point: OperatingPoint) -> OperatingPoint:
        """Its own form of one of the model's operating points."""
        states = np.r_[point.states, np.repeat(point.unknowns[self._lines], self.orders)]
        return evolve(point, states=states, unknowns=np.delete(point.unknowns, self._lines))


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
