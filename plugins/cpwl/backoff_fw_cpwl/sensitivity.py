"""The gradients of a response's peaks, by the decisions and the disturbances."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from backoff_fw.api import Array, Mask
from backoff_fw_cpwl.dynamics import SectorDynamics
from backoff_fw_cpwl.flow import carry_back
from backoff_fw_cpwl.response import SectorVisit

_STRETCHES = 12  # Each costs a matrix exponential. More gain little, as a peak's time is rough.


def excess_gradients(
    dynamics: SectorDynamics,
    visits: list[SectorVisit],
    rest_jacobian: Array,
    times: Mapping[int, float],
) -> dict[int, Array]:
    """The gradients of some constraints, each at its time, by the decisions and the disturbances.

    This is the adjoint method. It multiplies out the matrices Phi of Figueroa and Desages (2003,
    equations 15 and 16) from the constraint's end, and so takes a row for each constraint and not a
    column for each decision. The rates are continuous at a boundary, so a shift of the crossing
    time adds nothing.
    """
    states, columns = dynamics.layout.states.size, dynamics.by_parameters(rest_jacobian)
    order = np.array(sorted(times, key=lambda constraint: -times[constraint]))
    stops = np.array([times[constraint] for constraint in order])
    rows = np.zeros((len(order), columns.shape[1] - dynamics.layout.unknowns.size - 1))
    count, now = 0, stops[0]
    for index in reversed(range(len(visits))):
        visit = visits[index]
        if visit.time > now:
            continue
        generator, watched, _ = dynamics.reduced(visit.sector, columns)
        while count < len(order) and stops[count] >= visit.time:
            row = dynamics.form.size + order[count]
            rows[count] = watched[row, :-1]
            if index and stops[count] == visit.time:
                before = dynamics.reduced(visits[index - 1].sector, columns)[1][row, :-1]
                rows[count] = _at_kink(before, rows[count], visit.rates)
            count += 1
        durations = np.minimum(stops[:count], now) - visit.time
        rows[:count, :states], integral = carry_back(
            rows[:count, :states], generator[:, :states], durations
        )
        rows[:count, states:] += integral.dot(generator[:, states:-1])
        now = visit.time
    gradients = rows[:, states:]
    gradients[:, : rest_jacobian.shape[1]] += rows[:, :states] @ rest_jacobian[:states]
    return dict(zip(order.tolist(), gradients, strict=True))


def stretches(visits: list[SectorVisit], end: float, is_kink: Mask) -> list[SectorVisit]:
    """Fewer visits up to a time, each in the mean sector of an equal share of the crossings.

    A kink can change the Jacobian by any amount, so it always starts a new one.
    """
    visits = [visit for visit in visits if visit.time <= end]
    if len(visits) <= _STRETCHES:
        return visits
    sectors = np.array([visit.sector for visit in visits])
    stays = np.diff([*(visit.time for visit in visits), end])[:, None] + 1e-300
    moves = abs(np.diff(sectors, axis=0))
    crossed = np.cumsum(moves.sum(axis=1))
    is_first = np.diff(crossed * _STRETCHES // crossed[-1], prepend=0) > 0
    firsts = np.flatnonzero(np.append(True, is_first | moves[:, is_kink].any(axis=1)))
    means = np.add.reduceat(sectors * stays, firsts) / np.add.reduceat(stays, firsts)
    return [
        visits[first]._replace(sector=mean.round().astype(np.intp))
        for first, mean in zip(firsts, means, strict=True)
    ]


def _at_kink(before: Array, after: Array, rates: Array) -> Array:
    """A peak on a boundary moves with it: its gradient is the level blend of both sides."""
    rise, fall = before[: rates.size] @ rates, -after[: rates.size] @ rates
    share = fall / (rise + fall) if rise > 0 and fall > 0 else 0.0
    return np.asarray(after + share * (before - after))
