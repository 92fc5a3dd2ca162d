"""A model with loops, made ready: guesses for their states, and their outputs as formulas."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw.api import (
    Array,
    ExplicitModel,
    Layout,
    Mistake,
    Model,
    PidLoop,
    SimulationError,
    StudyError,
    Symbols,
    Values,
    Variables,
)
from backoff_fw_models.loop_signs import wrong_signs
from backoff_fw_models.loops import PidLaw

_VANISHED = 1e-9  # Of a guess. Such a steady value would not give its variable a size.


def close_loops(model: Model, s: Symbols, laws: Sequence[PidLaw]) -> tuple[Layout, Any]:
    """The layout and the equations, for a model in the symbols `s`."""
    values = Values(*model.equations(*s))
    if mistakes := [m for law in laws if (m := _idle(model.layout, s, values, law))]:
        raise StudyError(*mistakes)
    layout = _with_guesses(model.layout, s, values, laws)
    return _without_outputs(layout, s, values, laws)


def _idle(layout: Layout, s: Symbols, values: Values, law: PidLaw) -> Mistake | None:
    """Why a loop would hold nothing."""
    own = [*law.states.values(), _rows(layout, law, layout.states.size)]
    rows = np.delete(np.arange(s.rest.numel()), np.r_[*own]).tolist()
    if not ca.depends_on(ca.vertcat(ca.vertcat(*values[:2])[rows], *values[2:]), law.output):
        return Mistake(law.key, f"moves nothing. Write {law.name} where its output acts.")
    error = law.setpoint - law.measure
    for line in reversed(np.flatnonzero(layout.dead_times).tolist()):
        error = ca.substitute(error, s.unknowns[line], s.unknowns[line] - values.residuals[line])
    error = _at_rest(layout, s, error)
    gradient = ca.jacobian(error, ca.vertcat(s.rest, s.decisions))
    if "reset" in law.states and not law.at_guess(ca.horzcat(error, gradient)).any():
        return Mistake(
            f"{law.key}.setpoint",
            "equals `measure` in every steady state, so the output could rest anywhere. Make the "
            "set point a decision or a number.",
        )
    return None


def _with_guesses(layout: Layout, s: Symbols, values: Values, laws: Sequence[PidLaw]) -> Layout:
    """The steady state with no limit on any output, in which no search can get stuck at one."""
    count, guess = layout.states.size, layout.guesses[-1].copy()
    factors, residuals = ca.SX.sym("factor", s.unknowns.numel()), ca.SX(values.residuals)
    for law in laws:
        rows = _rows(layout, law)
        residuals[rows] = law.output - factors[rows] * law.action - law.offset
        _set_guess(guess, layout, law, _inside(law.at_guess(law.low), law.at_guess(law.high)))
    free = values._replace(residuals=ca.substitute(residuals, factors, ca.SX.ones(factors.shape)))
    steady = ExplicitModel(_guessed(layout, guess), s.equations(**free._asdict())).steady_states
    try:
        root = steady.solve(steady.start)[: guess.size]
    except SimulationError:
        return _guessed(layout, guess)
    at = Symbols(*layout.guesses)._replace(
        states=root[:count], unknowns=root[count:], decisions=steady.start, rest=root
    )
    jacobian = ca.jacobian(ca.vertcat(values.dynamics, residuals), ca.vertcat(*s[:2]))
    by_factors = ca.Function("jacobian", [*s, factors], [jacobian])
    rows_of = {law.key: _rows(layout, law) for law in laws}
    if wrong := wrong_signs(lambda factor: by_factors(*at, factor).full(), layout, rows_of):
        raise StudyError(*wrong)
    outputs = ca.Function("outputs", list(s), [law.clipped for law in laws]).call(list(at))
    is_saturated = False
    for law, output in zip(laws, (output.full().ravel() for output in outputs), strict=True):
        is_saturated |= not np.allclose(output, root[_rows(layout, law, count)], atol=0)
        _set_guess(guess, layout, law, np.nan_to_num(output))
    is_sized = abs(root) > _VANISHED * np.where(layout.guesses[-1] == 0, 1, abs(guess))
    guess = np.where(abs(guess) > _VANISHED, guess, layout.guesses[-1])
    return _guessed(layout, guess if is_saturated else np.where(is_sized, root, guess))


def _inside(low: Array, high: Array) -> Array:
    """A value between two limits, of which either may be missing."""
    near = np.where(np.isfinite(low), low + abs(low) + 1, high - abs(high) - 1)
    middle = (np.nan_to_num(low) + np.nan_to_num(high)) / 2
    return np.where(np.isfinite(high - low), middle, np.where(np.isfinite(near), near, 0))


def _set_guess(guess: Array, layout: Layout, law: PidLaw, output: Array) -> None:
    guess[_rows(layout, law, layout.states.size)] = output
    for role, span in law.states.items():
        guess[span] = output if role == "reset" else np.nan_to_num(law.at_guess(law.measure))


def _guessed(layout: Layout, guess: Array) -> Layout:
    states, unknowns = np.split(guess, [layout.states.size])
    return evolve(
        layout,
        states=layout.states.with_nominal(states),
        unknowns=layout.unknowns.with_nominal(unknowns),
    )


def _without_outputs(
    layout: Layout, s: Symbols, values: Values, laws: Sequence[PidLaw]
) -> tuple[Layout, Any]:
    """Each output is replaced by its law, unless it is needed to work that out, as in a flow loop.

    A model without unknowns is quicker to simulate, and every method takes it.
    """
    count, gone = layout.states.size, set[str]()
    shown = [
        ca.horzcat(
            law.output, law.measure, law.setpoint, law.action + law.offset, law.low, law.high
        )
        for law in laws
    ]
    parts = [*values, *shown, *(law.clipped for law in laws)]
    for place, law in enumerate(laws, -len(laws)):
        own, formula = ca.vertcat(law.output, s.rest[_rows(layout, law, count)]), parts[place]
        # A delayed signal cannot be written in terms of what leaves its own dead time.
        is_circle = ca.depends_on(formula, own) or any(
            ca.depends_on(formula, s.unknowns[line]) and ca.depends_on(parts[1][line], own)
            for line in np.flatnonzero(layout.dead_times).tolist()
        )
        if not is_circle:
            parts = ca.substitute(parts, [own], [ca.vertcat(formula, _at_rest(layout, s, formula))])
            gone.add(f"{law.name} (output)")
    spans = layout.unknowns.spans
    kept = [row for name in spans if name not in gone for row in np.r_[spans[name]].tolist()]
    rest = s.rest[[*range(count), *(count + row for row in kept)], :]
    left = s._replace(unknowns=s.unknowns[kept, :], rest=rest)
    loops = tuple(
        PidLoop(
            law.name,
            unit=law.table.unit,
            reads=law.reads,
            at_rest=ca.Function("loop", [rest, s.decisions], [_at_rest(layout, s, columns[:, :4])]),
            in_time=ca.Function("loop", list(left), [columns[:, [0, 4, 5]]]),
        )
        for law, columns in zip(laws, parts[len(values) :], strict=False)
    )
    values = Values(*parts[: len(values)])._replace(residuals=parts[1][kept, :])
    unknowns = Variables(z for z in layout.unknowns if z.name not in gone)
    equations = left.equations(**values._asdict())
    return evolve(layout, unknowns=unknowns, loops=loops), equations


def _at_rest(layout: Layout, s: Symbols, value: Any) -> Any:
    moving = ca.vertcat(s.states, s.unknowns, s.inputs, s.disturbances)
    resting = ca.vertcat(s.rest, ca.SX.zeros(s.inputs.shape), layout.disturbances.nominal)
    return ca.substitute(value, moving, resting)


def _rows(layout: Layout, law: PidLaw, first: int = 0) -> slice:
    """Those of a loop's output among the unknowns, counted from `first`."""
    span = layout.unknowns.spans[f"{law.name} (output)"]
    return slice(first + span.start, first + span.stop)
