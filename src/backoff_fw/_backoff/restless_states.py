"""States that do not rest at the operating point as the study supposes."""

from __future__ import annotations

from contextlib import suppress

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array, Mask, finite
from backoff_fw._errors import SimulationError, StudyError
from backoff_fw._models.algebraic import Algebra
from backoff_fw._models.dependence import reaches
from backoff_fw._models.layout import Layout, Variables
from backoff_fw._models.steady import OperatingPoint, SteadyStates, equation_key
from backoff_fw._plugins.context import Context
from backoff_fw._study.settings import BackoffSettings

_TRIALS = 6  # Decisions at which the rates are looked at. A bias may suit the guess alone.
_NEWTON_STEPS = 12  # Towards a drift of the other sign. Each goes twice as far as to none.
_ROUNDING = 1e-8  # Of a rate's terms, or of a guess.


def check_rest(context: Context) -> None:
    """Refuses a `guess` that should be an `initial`, and the reverse. Warns of lesser doubts."""
    model, layout = context.model, context.model.layout
    steady = model.steady_states
    if not layout.states.size or layout.sampled:
        return
    trials = [steady.start, *layout.decisions.spread(context.rng("rest"), _TRIALS)]
    if steady.imbalances.numel():
        _check_integrators(context, trials)
    if layout.states.stack("pinned").any():
        _check_initial_values(context, trials)
    if (anchor := steady._anchor) is not None:
        _check_branch(context, anchor.root, anchor.passed_over)


def _check_integrators(context: Context, trials: list[Array]) -> None:
    """The decisions must hold an integrator at rest. That is absurd for a totaliser."""
    layout, steady = context.model.layout, context.model.steady_states
    drifts = []
    for decisions in trials:
        with suppress(SimulationError):
            drifts.append(steady._drifts(steady.solve(decisions), decisions))
    for row in range(layout.states.size):
        key, label = equation_key(layout, row)
        signs = {np.sign(drift[row]) for drift in drifts} - {0}
        if len(signs) == 1 and not any(_turns(steady, layout, row, u, *signs) for u in trials):
            raise StudyError.at(
                key,
                f"never rests while the plant runs: {label} has one sign at all decisions that "
                "were tried. If it is a totaliser or a clock, write `initial` in place of `guess`. "
                "If it is a level, give the decisions the range to balance it.",
            )
        if signs and _is_only_counted(context, row):
            context.warn(
                f"{key}: the decisions were chosen so that {label} is zero, though nothing depends "
                "on that state. If it is a totaliser, write `initial` in place of `guess`."
            )


def _turns(steady: SteadyStates, layout: Layout, row: int, decisions: Array, sign: float) -> bool:
    """Whether some decisions reverse a drift."""
    ranges, rest = layout.decisions, len(steady._left)
    with suppress(SimulationError):
        for _ in range(_NEWTON_STEPS):
            root, widths = steady.solve(decisions), ranges.natural_steps(decisions)
            if (drift := steady._drifts(root, decisions)[row]) * sign < 0:
                return True
            gradient = finite(steady._left[row] @ steady.roots.jacobian(root, decisions)[rest:])
            is_stopped = np.where(sign * gradient > 0, ranges.lower, ranges.upper) == decisions
            gradient *= widths * ~is_stopped
            if not gradient.any():
                break
            step = 2 * drift * widths * gradient / (gradient @ gradient)
            decisions = np.clip(decisions - step, ranges.lower, ranges.upper)
    return False


def _is_only_counted(context: Context, row: int) -> bool:
    symbols, values = context.model.symbolic()
    own = ca.vertcat(symbols.states[row], symbols.rest[row])
    return not ca.depends_on(ca.vertcat(*values[:4]), own)


def _check_initial_values(context: Context, trials: list[Array]) -> None:
    """A state with `initial` that moves without any disturbance spoils the operating point."""
    model, layout, algebra = context.model, context.model.layout, Algebra._of(context.model)
    for decisions in trials:
        with suppress(SimulationError):
            point = model.steady_states.at(model.steady_states.balanced(decisions))
            moves, lags = moving_at_rest(algebra, point)
            if moves.any():
                break
    else:
        return
    lags &= moves
    settling = lags if lags.any() else _integrals(context, moves, point)
    names = _names(layout, settling)
    if settling.any() and not lags.any() and context.settings_as(BackoffSettings).beyond_horizon:
        raise StudyError.at(
            equation_key(layout, int(np.argmax(settling)))[0],
            f"the plant does not rest with {names} at its `initial` value, but settles at another, "
            "as a controller's integral does beside a fixed bias. Write `guess` in place of "
            "`initial`, so that it starts at that steady value.",
        )
    if settling.any():
        context.warn(
            f"The plant does not start at rest, because of the `initial` value of {names}. The "
            "objective is that of this start, and a disturbance was only checked as coming at that "
            "moment. For a plant that has settled, write `guess` in place of `initial`."
        )


def moving_at_rest(algebra: Algebra, point: OperatingPoint) -> tuple[Mask, Mask]:
    """The states whose rate is not zero, and those whose rate depends on themselves."""
    held = algebra.hold(point, algebra.layout.disturbances.nominal)
    rates = algebra.evaluate(point.states, point.unknowns, held)[0]
    jacobian = finite(algebra.slopes(point.states, point.unknowns, held, sparse=True)[0])
    terms = abs(jacobian) @ abs(np.r_[point.states, held])
    pinned = algebra.layout.states.stack("pinned") > 0
    return pinned & (abs(rates) > _ROUNDING * terms), jacobian.diagonal() != 0


def _integrals(context: Context, moving: Mask, point: OperatingPoint) -> Mask:
    """Of the moving states, those that would find a steady value if they were let go."""
    layout, balances = context.model.layout, ("dynamics", "residuals")
    now, at_rest = (reaches(context.model, symbol, balances) for symbol in ("states", "rest"))
    if not np.any(moving & (now | at_rest[: moving.size])):  # Totalisers act on nothing.
        return np.zeros(moving.size, bool)
    states = Variables(
        evolve(x, pinned=x.pinned and not moving[layout.states.spans[x.name]].any())
        for x in layout.states.with_nominal(point.states)
    )
    freed = SteadyStates(evolve(layout, states=states), context.model.equations)
    with suppress(SimulationError):
        freed.solve(freed.start)
        return moving & ~freed._left[: moving.size].any(axis=1)
    return np.zeros(moving.size, bool)


def _check_branch(context: Context, root: Array, passed_over: bool) -> None:
    """A steady state can be far from what the guesses describe."""
    layout, steady = context.model.layout, context.model.steady_states
    if passed_over:
        context.warn(
            "At the decisions' guesses the plant rests far from the states' guesses. The steady "
            "state that those describe was found at other decisions, and followed from there."
        )
    _, by_root, by_decisions = steady.roots._linearized(root, steady.start)
    guess, size = layout.states.nominal, layout.states.size
    # A state that has died out is held at zero by itself alone, whatever else changes.
    ties = abs(by_root) @ abs(steady.guess) + abs(by_decisions) @ abs(steady.start)
    is_alone = (ties <= (1 + _ROUNDING) * abs(by_root.diagonal() * steady.guess))[:size]
    is_dead = is_alone & (abs(root[:size]) < _ROUNDING * abs(guess)) & (not steady.roots.are_linear)
    if is_dead.any():
        context.warn(
            f"At rest nothing is left of {_names(layout, is_dead)}, whatever the guess. If it dies "
            "away only slowly, as a catalyst does, write `initial` in place of `guess`."
        )


def _names(layout: Layout, states: Mask) -> str:
    return ", ".join(np.array(layout.states.labels)[states])
