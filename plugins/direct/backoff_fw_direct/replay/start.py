"""Where the plant stands when a record begins."""

from __future__ import annotations

import numpy as np
from attrs import evolve

from backoff_fw.api import Array, ExplicitModel, Mask, OperatingPoint, Symbols, Values, Variables
from backoff_fw_direct.eigenvalues import growth_rate
from backoff_fw_direct.ode_simulator import OdeSimulator

_AT_REST = 1e-6  # Of a swing in a horizon: a slower rate is the root's error.


def settled_under(simulator: OdeSimulator, point: OperatingPoint, first: Array) -> Array | None:
    """The states and unknowns at a stable rest on the point's branch, if there is one.

    A state with an `initial` value keeps that, unless it rests at the point and can do so here too.
    """
    layout, algebra, size = simulator.model.layout, simulator.algebra, point.states.size
    nominal = layout.disturbances.nominal
    if np.array_equal(first, nominal):
        return point.rest
    if not size:
        return algebra.after_step(point, first)

    def moving(values: Array, disturbance: Array) -> Mask:
        rates = algebra.evaluate(values[:size], values[size:], algebra.hold(point, disturbance))[0]
        return np.asarray(abs(rates) * simulator.scales.horizon > _AT_REST * simulator.swing[:size])

    pinned = layout.states.stack("pinned") > 0
    for kept in dict.fromkeys([tuple(pinned & moving(point.rest, nominal)), tuple(pinned)]):
        if (root := _followed_rest(simulator, point, first, np.array(kept))) is None:
            continue
        values, imbalances = np.split(root, [point.rest.size])
        if not (imbalances.size and moving(values, first)[~np.array(kept)].any()):
            at = values[:size], values[size:], algebra.hold(point, first)
            return None if growth_rate(algebra.poles(*at, sparse=True)) > 0 else values
    return None


def _followed_rest(
    simulator: OdeSimulator, point: OperatingPoint, first: Array, pinned: Mask
) -> Array | None:
    """`SteadyStates.variables` of a model whose decisions are the disturbances."""
    own = simulator.model.layout
    states = own.states.with_nominal(point.states)
    layout = evolve(
        own,
        states=Variables(evolve(x, pinned=any(pinned[states.spans[x.name]])) for x in states),
        unknowns=own.unknowns.with_nominal(point.unknowns),
        decisions=Variables(own.disturbances),
        disturbances=Variables(),
    )
    s = Symbols.of(layout)
    given = s._replace(decisions=point.decisions, disturbances=s.decisions, rest=point.rest)
    values = Values(*simulator.model.equations(*given))
    steady = ExplicitModel(layout, s.equations(**values._asdict())).steady_states
    return steady.roots.follow(steady.variables_of(point), own.disturbances.nominal, first)
