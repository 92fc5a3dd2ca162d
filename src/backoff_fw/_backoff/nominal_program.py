"""One local search for the best steady state."""

from __future__ import annotations

import re

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, or_one
from backoff_fw._backoff.steady_program import SteadyProgram
from backoff_fw._errors import SimulationError, StudyError
from backoff_fw._models.compiled import Compiled
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.records import Candidate
from backoff_fw._solvers.problems import NonlinearProblem, Solution

EQUAL_COST = 1e-7  # Of the cost's scale: optima that differ by a solver's tolerance.
_LEAST_SCALE = 1e-3  # Of a constraint's terms, for one that the decisions hardly move.
# Move limits, in widths of the decisions: the first, which is also the factor after each failure,
# and the one at which the walk gives up.
_FIRST_RADIUS, _SMALLEST_RADIUS = 0.25, 1e-6
_INSIDE = 0.99  # Of a move limit: a shorter move was not stopped by it.
_SHORT_STEPS = 60  # Enough to shrink the limit fully, and to walk on for a while.
FEASIBLE = 1e-7  # A scaled excess that a solver may have left.


class NominalProgram:
    """The NLP of the nominal optimum. `scales` are the sizes of its constraints."""

    def __init__(self, context: Context, program: SteadyProgram) -> None:
        self._context, self.program = context, program
        self._decisions = context.model.layout.decisions
        self.scales = or_one(np.maximum(program.excess_spans, _LEAST_SCALE * program.excess_terms))
        rows = ca.vertcat(program.balances, program.excess / self.scales)
        lower, upper = program.bounds(self._decisions.lower, self._decisions.upper)
        self._problem = NonlinearProblem(
            function=ca.Function("nominal", [program.x, ca.SX(0, 1)], [program.cost, rows]),
            guess=np.zeros(lower.size),
            lower=lower,
            upper=upper,
            row_lower=np.r_[np.zeros(program.balances.numel()), np.full(self.scales.size, -np.inf)],
            row_upper=0,
            name="nominal",
        )

    def check_guess(self) -> None:
        """A solver cannot start where the objective or a limit gives no number."""
        x, layout = self.program.x, self._context.model.layout
        cost, excess = Compiled([x], [self.program.cost, self.program.excess])(np.zeros(x.numel()))
        names = [re.split(r"[.[]", constraint.name)[0] for constraint in layout.constraints]
        keys = ["model.objective", *(f"model.constraints.{name}" for name in names)]
        for row in np.flatnonzero(~np.isfinite(np.concatenate([cost, excess])))[:1]:
            message = "gives no number at the guesses' steady state. Mend it, or the guesses."
            raise StudyError.at(keys[row], message)

    def from_start(self, start: Array) -> Candidate:
        """One NLP; or a walk in short steps, where that fails or lands on another branch.

        From a start within the limits, an end that is worse or outside them is a failure too.
        """
        program, decisions = self.program, self._decisions
        radius, reached = np.inf, Candidate(status="failed", message="No steady optimum was found.")
        for _ in range(_SHORT_STEPS):
            reach = radius * program.widths
            lower, upper = program.bounds(
                np.maximum(decisions.lower, start - reach),
                np.minimum(decisions.upper, start + reach),
            )
            try:
                guess = program.encode(start)
            except SimulationError:
                return reached
            if (to_beat := self._cost_if_feasible(guess)) is None:
                return reached
            problem = self._problem.changed(guess=guess, lower=lower, upper=upper)
            found = self._context.solve(problem)
            is_final = found.status == "unbounded" or self._context.seconds_left() <= 0
            if is_final or (found.status == "infeasible" and to_beat == np.inf):
                return reached if reached.point else no_optimum(found.status, found.message)
            point = self._point_of(found)
            if point is None or (found.objective or 0) > to_beat + EQUAL_COST:
                if found.status in ("limit", "failed") and not reached.point:
                    reached = no_optimum(found.status, found.message)
                radius = _FIRST_RADIUS * min(radius, 1)
                if radius < _SMALLEST_RADIUS:
                    break
                continue
            reached = Candidate(status="solved", point=point)
            if np.all(abs(point.decisions - start) < _INSIDE * reach):
                break
            start = point.decisions
        return reached

    def _cost_if_feasible(self, x: Array) -> float | None:
        """Infinite outside the limits, and None where there is no number."""
        cost, rows = self._problem.evaluate(x)
        if not np.isfinite([cost, *rows]).all():
            return None
        is_balanced = np.all(
            (self._problem.lower - FEASIBLE <= x) & (x <= self._problem.upper + FEASIBLE)
        )
        return float(cost) if is_balanced and rows.max(initial=0) <= FEASIBLE else np.inf

    def _point_of(self, found: Solution) -> OperatingPoint | None:
        if found.status != "optimal" or found.x is None:
            return None
        try:
            point = self._context.model.steady_states.at(self.program.decode(found.x))
        except SimulationError:
            return None
        return point if self.program.agrees(found.x, point) else None


def no_optimum(status: str, cause: str = "") -> Candidate:
    """A solver's verdict in the user's words."""
    if status == "infeasible":
        message = "No steady state meets the limits, even without a disturbance."
        return Candidate(status="infeasible", message=message)
    message = f"The solver stopped before the nominal optimum ({cause})."
    if status == "unbounded":
        message = "The objective is unbounded. Give the decisions a min and a max."
    return Candidate(status="limit" if status == "limit" else "failed", message=message)
