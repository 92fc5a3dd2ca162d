"""Optimise, verify on the true model, and feed what fails back, until a point passes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array
from backoff_fw._backoff.certification import with_proof
from backoff_fw._backoff.surrogate import SurrogateOptimizer
from backoff_fw._backoff.switch_limits import optimize_at_switches, with_switching_scenarios
from backoff_fw._backoff.verification import PASSING_VIOLATION, Verification
from backoff_fw._errors import SimulationError, TimeLimitError
from backoff_fw._models.conditions import has_switches
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.records import BackoffProblem, Candidate

Verifier = Callable[[Context, OperatingPoint, Sequence[Array], int], Verification]

_MAX_ROUNDS = 8  # Most studies need one. What eight do not mend, more will not.
# The share of its range within which a disturbance counts as one that the optimizer knew. A
# surrogate meets every known scenario on the true model, so it needs no help with near ones.
_NEAR, _NEAR_WITH_SURROGATE = 1e-2, 1e-5
_LARGEST_CUSHION = 5e-3  # Of a response's swing.
_GAP_MARGIN = 1.02  # On a simulator's error, which changes a little as the point moves.


def find_verified(
    context: Context, start: Array, verifier: Verifier
) -> tuple[Candidate, Verification | None]:
    """The best point, with its check. The candidate is `solved` only if the check passed."""
    layout, box = context.model.layout, context.box
    problem = BackoffProblem(box=box, start=start, tightening=np.zeros(len(layout.constraints)))
    optimize: Callable[[BackoffProblem], Candidate] = (
        SurrogateOptimizer(context) if has_surrogate(context) else context.optimizer
    ).optimize
    if not context.has("approximator"):
        problem = with_switching_scenarios(context, problem)
        if has_switches(context.model.equations):
            optimize = partial(optimize_at_switches, context)
    unproven: tuple[Candidate, Verification] | None = None  # It stands, if no proven one follows.
    for attempt in range(_MAX_ROUNDS):
        candidate: Candidate = optimize(problem)
        if candidate.status != "solved" or candidate.point is None:
            return unproven or (candidate, None)
        known = [*problem.scenarios, *(case.disturbance for case in candidate.worst_cases)]
        decisions = candidate.point.decisions
        context._show_best(candidate.point)
        try:
            check, shortfall = _verify_and_prove(context, decisions, verifier, known, attempt)
            context._show_best(check.point if check.passed else None, is_verified=check.passed)
            if not check.passed:
                problem, unproven = _with_violations(context, problem, candidate, check), None
            elif shortfall is None:
                is_proven = check.details.get("proven")
                return unproven if unproven and not is_proven else (candidate, check)
            else:
                unproven = unproven or (candidate, check)
                problem = evolve(
                    problem, start=decisions, tightening=problem.tightening + shortfall
                )
        except TimeLimitError as error:
            return unproven or (evolve(candidate, status="limit", message=str(error)), None)
    if unproven:
        return unproven
    cause = check.failure or f"it breaks a limit by a share of {check.violation:.2g}"
    message = f"The best point found fails its verification: {cause}."
    return evolve(candidate, status="failed", message=message), check


def verify_decisions(
    context: Context,
    decisions: Array,
    verifier: Verifier,
    known: Sequence[Array] = (),
    attempt: int = 0,
) -> Verification:
    """The check, with a proof if the study asks for one."""
    return _verify_and_prove(context, decisions, verifier, known, attempt)[0]


def _verify_and_prove(
    context: Context, decisions: Array, verifier: Verifier, known: Sequence[Array], attempt: int
) -> tuple[Verification, Array | None]:
    def check_under(more: Sequence[Array]) -> Verification:
        return _verify(context, decisions, verifier, [*known, *more], attempt)

    return with_proof(context, check_under(()), check_under)


def _verify(
    context: Context, decisions: Array, verifier: Verifier, known: Sequence[Array], attempt: int
) -> Verification:
    """A plant that has no steady state, or cannot be followed, fails the check."""
    before, point = context.counts["simulations"], None
    try:
        point = context.model.steady_states.at(decisions)
        found = verifier(context, point, known, attempt)
    except SimulationError as error:
        found = Verification(point=point, violation=math.inf, scenarios=0, failure=error)
    return evolve(found, scenarios=found.scenarios or context.counts["simulations"] - before)


def has_surrogate(context: Context) -> bool:
    """Whether the optimizer works on an approximation. A sampled one is only the controller's."""
    return (
        context.has("approximator") and "sampled_approximation" not in context.approximator.provides
    )


def _with_violations(
    context: Context, problem: BackoffProblem, candidate: Candidate, check: Verification
) -> BackoffProblem:
    """A disturbance that breaks a limit becomes a scenario.

    Its limit is tightened by the whole excess if the optimizer knew of it, and otherwise by as
    much as the study's own simulator is too mild on it. A search over signals that has found
    a little more will do so again, so its limit gets that much as a cushion too.
    """
    assert candidate.point is not None
    scenarios, tightening = list(problem.scenarios), problem.tightening.copy()
    nearness = (_NEAR_WITH_SURROGATE if has_surrogate(context) else _NEAR) * problem.box.width
    if check.failure is not None and check.failure.disturbance is not None:
        scenarios.append(check.failure.disturbance)
    for row, case in enumerate(check.worst_cases):
        passing, worst = PASSING_VIOLATION * check.scales[row], case.disturbance
        if case.excess <= passing:
            continue
        scenarios.append(worst)
        known = [*problem.scenarios, *(c.disturbance for c in candidate.worst_cases[row : row + 1])]
        # Beside a known disturbance may lie a spike of which the optimizer knew nothing.
        near = 0 if problem.box.is_signal(worst) or context.model.layout.piecewise else nearness
        if any(w.shape == worst.shape and np.all(abs(worst - w) <= near) for w in known):
            tightening[row] += case.excess + passing / 2
        elif not has_surrogate(context):
            with suppress(SimulationError):
                gap = case.excess - context.simulator.respond(candidate.point, worst).peak[row]
                tightening[row] = max(tightening[row], _GAP_MARGIN * gap * (gap > passing))
        if problem.box.is_signal(worst) and row in check.responses:
            swing = float(np.ptp(check.responses[row].excess[:, row]))
            tightening[row] += min(case.excess, _LARGEST_CUSHION * swing)
    return evolve(
        problem, start=candidate.point.decisions, scenarios=tuple(scenarios), tightening=tightening
    )
