"""The steady inputs that hold a nonlinear plant on its targets, sought from several starts."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import casadi as ca
import numpy as np

from backoff_fw.api import Array, SimulationError
from backoff_fw_mintime.nlp_builder import SLACK_PRICE, NlpBuilder
from backoff_fw_mintime.program import FEASIBILITY, GAVE_UP, NEARLY, RecoveryProgram
from backoff_fw_mintime.scaled_equations import ScaledEquations

_EASING_PRICE = 1e-2  # Low, so that the inputs pass their limits before the slack opens.
_OTHER_STARTS = 6  # They cost time only where the start from rest has not held the events.
_SETTLING = 50  # The samples for which a start's inputs are applied, so that its states suit them.


class NewRest(NamedTuple):
    """Scaled changes from the old rest. `states` and `unknowns` are those of the first event.

    `slack` is by how much it misses. `duals` has the weight of each row of the constraints.
    """

    inputs: Array
    states: Array
    unknowns: Array
    slack: float
    duals: Array


def new_rest(
    program: RecoveryProgram, equations: ScaledEquations, members: Sequence[int]
) -> NewRest | None:
    """One input for these events that goes least beyond its limits. None if the solver fails."""
    nlp, scaled, plant = NlpBuilder(), program.scaled, program.plant
    sizes = plant.lower.size, plant.layout.states.size, plant.unknowns.size
    beyond, inputs = nlp.variable(1, 1, lower=0), nlp.variable(sizes[0], 1)
    eased = beyond * plant.input_range / scaled.input_unit
    nlp.require(inputs - eased, -math.inf, scaled.upper)
    nlp.require(inputs + eased, scaled.lower, math.inf)
    disturbances, limited = [program.problem.events[m].disturbance for m in members], []
    for disturbance, target in zip(disturbances, scaled.targets[list(members)], strict=True):
        states, unknowns = nlp.variable(sizes[1], 1), nlp.variable(sizes[2], 1)
        taps = equations.taps(inputs, disturbance)
        change, residuals, excess, outputs = equations.at(states, unknowns, taps, disturbance)
        nlp.nearly_zero(ca.vertcat(change, residuals, outputs - target))
        limited.append(nlp.require(excess - nlp.slack, -math.inf, 0))
    problem = nlp.problem(SLACK_PRICE * nlp.slack + _EASING_PRICE * beyond, name="steady")
    best, least = None, math.inf
    for guess in chain([problem.guess], _other_starts(program, equations, disturbances)):
        found = program.solve(problem.changed(guess=guess), *GAVE_UP)
        if found.x is None or found.duals is None or found.objective is None:
            continue
        (slack, excess), u, x, z, _ = np.split(found.x, np.cumsum([2, *sizes]))
        rest = NewRest(u, x, z, slack, abs(found.duals[np.vstack(limited)]).sum(axis=0))
        if slack <= NEARLY and excess <= FEASIBILITY:
            return rest
        if found.objective < least:
            best, least = rest, found.objective
    return best


def _other_starts(
    program: RecoveryProgram, equations: ScaledEquations, disturbances: list[Array]
) -> Iterator[Array]:
    """Random inputs, with the states that they lead to."""
    plant = program.plant
    low, high = np.clip([plant.lower, plant.upper], -plant.input_range, plant.input_range)
    for inputs in program.context.rng("steady").uniform(low, high, (_OTHER_STARTS, low.size)):
        guess = [np.zeros(2), inputs / program.scaled.input_unit]
        for disturbance in disturbances:
            try:
                end = plant.simulate(np.tile(inputs, (_SETTLING, 1)), disturbance).states[-1]
            except SimulationError:
                end = plant.start
            states = (end - plant.start) / equations.state_unit
            guess += [states[: plant.layout.states.size], np.zeros(plant.unknowns.size)]
        yield np.concatenate(guess)
