"""The slopes of a response's peaks, by the decisions and the disturbances."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from backoff_fw.api import Array
from backoff_fw_cpwl.flow import carry_back
from backoff_fw_cpwl.plant import Plant
from backoff_fw_cpwl.response import Leg


def excess_slopes(
    plant: Plant, legs: list[Leg], steady_slope: Array, times: Mapping[int, float]
) -> dict[int, Array]:
    """The slopes of some constraints, each at its time, by the decisions and the disturbances.

    This multiplies out the paper's matrices Phi (15, 16) from the constraint's end, which takes a
    row for each constraint and not a column for each decision. The rates are continuous at a
    boundary, so a shift of the crossing time adds nothing.
    """
    states, along = plant.layout.states.size, plant.by_parameters(steady_slope)
    order = sorted(times, key=lambda constraint: -times[constraint])
    rows = np.zeros((len(order), along.shape[1] - plant.layout.unknowns.size - 1))
    count, now = 0, times[order[0]]
    for index in reversed(range(len(legs))):
        leg = legs[index]
        if leg.time > now:
            continue
        generator, watched, _ = plant.reduced(leg.sector, along)
        while True:
            joins = count < len(order) and times[order[count]] >= leg.time
            stop = times[order[count]] if joins else leg.time
            if states and count and stop < now:
                rows[:count, :states], integral = carry_back(
                    rows[:count, :states], generator[:, :states], now - stop
                )
                rows[:count, states:] += integral.dot(generator[:, states:-1])
            now = stop
            if not joins:
                break
            row = plant.form.size + order[count]
            rows[count] = watched[row, :-1]
            if index and stop == leg.time:
                before = plant.reduced(legs[index - 1].sector, along)[1][row, :-1]
                rows[count] = _at_kink(before, rows[count], leg.rates)
            count += 1
    slopes = rows[:, states:]
    slopes[:, : steady_slope.shape[1]] += rows[:, :states] @ steady_slope[:states]
    return dict(zip(order, slopes, strict=True))


def _at_kink(before: Any, after: Array, rates: Array) -> Array:
    """A peak on a boundary moves with it: its slopes are the level blend of both sides."""
    rise, fall = before[: rates.size] @ rates, -after[: rates.size] @ rates
    share = fall / (rise + fall) if rise > 0 and fall > 0 else 0.0
    return np.asarray(after + share * (before - after))
