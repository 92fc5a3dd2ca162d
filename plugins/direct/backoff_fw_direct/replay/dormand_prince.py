"""One try at a step of the Runge-Kutta pair of Dormand and Prince (1980), as CasADi expressions.

SUNDIALS and SciPy must start afresh at each reading, which takes a hundred times as long as the
few steps to the next. Here the choice of the step's length is compiled too.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from backoff_fw.api import Algebra, Model
from backoff_fw_direct.kinks import kink_arguments

NODES = np.linspace(0, 1, 5)
TO_POWERS = np.linalg.inv(np.vander(NODES))
"""From a quartic's values at the `NODES` to its coefficients, the highest first."""

REJECTED, SMOOTH, SHARP = 0, 1, 2
"""How a try ends. A sharp step holds a jump, so nothing is known between its nodes."""

_PROBE = 0.41  # Of a step: where a limit is compared with the quartic through the nodes.
_SHARPEST = 1e-9  # Of the time between two readings: the width that a jump is given.
_SAFETY, _SHRINK, _GROW = 0.9, 0.2, 5.0  # The usual ones (Hairer, Norsett and Wanner, 1993).
_NEWTON_STEPS = 4  # From the last stage's unknowns. Where that is too few, the step is too long.


def attempt(model: Model, algebra: Algebra, tolerance: float) -> Any:
    """`(carry, leg, fixed) -> (the next carry, a row)`.

    The carry is the leg's number, the time within it, the step to try, the states and the
    unknowns. A leg is the time between two readings, the disturbances at the first and their
    slopes. `fixed` is the decisions, the rest, and the sizes of the variables, the disturbances
    and the limits. A row is how the try ended, the leg's number, the time, the step, and then the
    variables and the excess at each of the `NODES`.
    """
    from scipy.integrate import RK45

    layout, size = model.layout, algebra.states.numel()
    count, total = layout.disturbances.size, size + algebra.unknowns.numel()
    carry = _symbols(1, 1, 1, size, total - size)
    leg = _symbols(1, count, count)
    fixed = _symbols(layout.decisions.size, total, total, count, len(layout.constraints))
    (number, time, wanted, start, guess), (length, first, slope) = carry, leg
    decisions, rest, swing, spread, limit_sizes = fixed
    pieces = ca.ceil((length - time) / wanted)
    step, plant = (length - time) / pieces, _Plant(model, algebra)
    sizes = tolerance * (swing + ca.fabs(ca.vertcat(start, guess) - rest))
    errors = []

    def at(share: float, states: Any, near: Any) -> tuple[Any, Any]:
        held = ca.vertcat(decisions, first + slope * (time + share * step), rest)
        unknowns, correction = plant.solve(states, near, held)
        errors.append(correction / sizes[size:, 0])
        return ca.vertcat(states, unknowns), held

    stages, rates = [at(0, start, guess)], ca.SX(size, 0)
    for share, weights in [*zip(RK45.C[1:], RK45.A[1:], strict=True), (1, RK45.B)]:
        rates = ca.horzcat(rates, plant.rates(*stages[-1]))
        states = start + step * ca.mtimes(rates, weights[: rates.size2()])
        stages.append(at(share, states, stages[-1][0][size:, 0]))
    rates = ca.horzcat(rates, plant.rates(*stages[-1]))
    errors.append(step * ca.mtimes(rates, RK45.E) / sizes[:size, 0])

    def between(share: float) -> tuple[Any, Any]:
        states = start + step * ca.mtimes(rates, RK45.P @ share ** np.arange(1, 5))
        return at(share, states, stages[abs(RK45.C - share).argmin()][0][size:, 0])

    nodes = [stages[0], *map(between, NODES[1:-1]), stages[-1]]
    excess, gaps = (ca.horzcat(*(f(*node) for node in nodes)) for f in (plant.excess, plant.gaps))
    # Steps follow the states. A curved limit, or a kink, can hide between their stages.
    quartic = ca.mtimes(excess, np.vander([_PROBE], NODES.size)[0] @ TO_POWERS)
    miss = (plant.excess(*between(_PROBE)) - quartic) / (limit_sizes + ca.fabs(quartic))
    noise = plant.gap_sizes(*stages[0], ca.vertcat(sizes, tolerance * spread))
    hidden = ca.sumsqr(miss / tolerance) + _may_hide_a_kink(gaps, noise) * _GROW**5
    is_sharp = step < _SHARPEST * length
    error = ca.sqrt(ca.sumsqr(ca.vertcat(*errors)) + hidden * (1 - is_sharp))
    is_good = error <= 1  # And so false where an equation gave no number.
    factor = ca.fmin(ca.fmax(_SAFETY * error**-0.2, _SHRINK), _GROW)
    arrives = is_good * (pieces <= 1)
    following = ca.vertcat(
        number + arrives,
        (time + is_good * step) * (1 - arrives),
        ca.fmax(step * factor, np.finfo(float).eps * length),
        ca.if_else(is_good, stages[-1][0], ca.vertcat(start, guess)),
    )
    values = ca.vertcat(ca.horzcat(*(variables for variables, _ in nodes)), excess)
    row = ca.vertcat(is_good * (SMOOTH + is_sharp), number, time, step, ca.vec(values))
    given = [ca.vertcat(*symbols) for symbols in (carry, leg, fixed)]
    return ca.Function("attempt", given, [ca.densify(following), ca.densify(row)], {"cse": True})


def _symbols(*sizes: int) -> list[Any]:
    return [ca.SX.sym("value", size) for size in sizes]


def _may_hide_a_kink(gaps: Any, noise: Any) -> Any:
    """One crossing shows in the error estimate. Two may cancel, and so may a graze."""
    if not gaps.size1():
        return 0
    before, after = gaps[:, :-1], gaps[:, 1:]
    crossings = ca.sum2(ca.ne(before > 0, after > 0) * (ca.fabs(after - before) > noise))
    bend = ca.sum2(ca.fabs(ca.diff(gaps, 2, 1))) / (NODES.size - 2)
    grazes = (ca.sum2(ca.fabs(gaps) < bend) > 0) * (bend > noise) * (crossings == 0)
    return ca.sum1(crossings + 2 * grazes) > 1


class _Plant:
    """Functions of the states followed by the unknowns, and of `Algebra.held`."""

    def __init__(self, model: Model, algebra: Algebra) -> None:
        x, z, held, values = algebra.states, algebra.unknowns, algebra.held, algebra.values
        given = [ca.vertcat(x, z), held]
        self.rates = ca.Function("rates", given, [values.dynamics])
        self.excess = ca.Function("excess", given, [values.excess])
        jacobian = ca.jacobian(values.residuals, z)
        correction = ca.solve(jacobian, values.residuals) if z.numel() else z
        self._correction = ca.Function("correction", [x, z, held], [correction])
        self._newton_steps = _NEWTON_STEPS if ca.depends_on(jacobian, z) else 2
        s = model.symbolic()[0]  # As written: guards and ramps are no kinks of the plant.
        written = model.equations(*s._replace(inputs=ca.DM.zeros(s.inputs.shape)))[:3]
        given = [ca.vertcat(s.states, s.unknowns), ca.vertcat(s.decisions, s.disturbances, s.rest)]
        moving = ca.vertcat(given[0], s.disturbances)
        gaps, sizes = kink_arguments(ca.vertcat(*written), moving)[0], ca.SX.sym("s", moving.shape)
        self.gaps = ca.Function("gaps", given, [gaps])
        moves = ca.mtimes(ca.fabs(ca.jacobian(gaps, moving)), sizes)
        self.gap_sizes = ca.Function("gap_sizes", [*given, sizes], [moves])

    def solve(self, states: Any, unknowns: Any, held: Any) -> tuple[Any, Any]:
        """The unknowns by Newton's method, and its last correction."""
        for _ in range(self._newton_steps):
            correction = self._correction(states, unknowns, held)
            unknowns = unknowns - correction
        return unknowns, correction
