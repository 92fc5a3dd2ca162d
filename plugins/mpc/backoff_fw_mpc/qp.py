"""The controller's QP, for many loops at once."""

import numpy as np

from backoff_fw.api import Array, Context, LinearProblem, SimulationError
from backoff_fw_mpc.linear import Picks

_GUESSES = 25
# The softness that stands for a hard row, so that rows which depend on one another do no harm.
_ALL_BUT_HARD = 1e-13


class Programme:
    """minimise |c|^2 / 2 + sum(excess^2 / (2 softness)),  where  excess = max(rows c - bounds, 0).

    Rows have unit length, and one of zero softness is hard. Given the active rows, the answer is
    linear in the bounds. So each loop first tries the set that it had at the sample before, and
    then the sets next to it, as in a look-up of explicit MPC. A set counts only if it meets the
    optimality conditions. What is left goes to the study's QP solver.
    """

    def __init__(self, context: Context, rows: Array, softness: Array) -> None:
        self._context, self.rows, self.softness = context, rows, softness
        self._coupling = rows @ rows.T + np.diag(np.maximum(softness, _ALL_BUT_HARD))
        self._problem: LinearProblem | None = None

    def solve(self, bounds: Array, active: Picks) -> Array:
        """`c` for each row of `bounds`. `active` holds the guesses, and is brought up to date."""
        answers = np.zeros((len(bounds), self.rows.shape[1]))
        tolerance = 1e-11 * abs(bounds).mean(axis=1) if bounds.size else np.zeros(len(bounds))
        left = np.flatnonzero(bounds.min(axis=1, initial=0) < 0)
        active[bounds.min(axis=1, initial=0) >= 0] = False
        for _ in range(_GUESSES):
            if not left.size:
                return answers
            sets, limits = active[left], bounds[left]
            multipliers = self._multipliers(sets, limits)
            answers[left] = found = -multipliers @ self.rows
            excess = np.where(sets, 0, found @ self.rows.T - limits)
            each, worst, least = (
                np.arange(left.size),
                excess.argmax(axis=1),
                multipliers.argmin(axis=1),
            )
            drop = multipliers[each, least] < -tolerance[left]
            add = ~drop & (excess[each, worst] > tolerance[left])
            active[left[drop], least[drop]] = False
            active[left[add], worst[add]] = True
            left = left[drop | add]
        for index in left:
            answers[index] = self.by_solver(bounds[index])
            active[index] = self.rows @ answers[index] - bounds[index] > -1e3 * tolerance[index]
        return answers

    def by_solver(self, bounds: Array) -> Array:
        """`c` for one set of bounds, from the study's QP solver."""
        context, size = self._context, self.rows.shape[1]
        if self._problem is None:
            slacks = -np.diag(np.sqrt(self.softness))[:, self.softness > 0]
            matrix = np.hstack([self.rows, slacks])
            count = matrix.shape[1]
            self._problem = LinearProblem(
                name="controller", cost=np.zeros(count), hessian=np.eye(count), matrix=matrix
            )
        context.counts["controller_programmes"] += 1
        scale = max(-bounds.min(initial=0), 1e-300)
        solution = context.solve(self._problem.changed(row_upper=bounds / scale))
        context.check_time()
        if solution.x is None:
            said = f"{solution.status} {solution.message}".strip()
            raise SimulationError(f"the controller's QP was not solved (the solver said {said})")
        return np.asarray(solution.x[:size] * scale)

    def back(self, active: Picks, by_answers: Array) -> Array:
        """Slopes by the bounds from slopes by `c`, while the active rows stay active."""
        return self._multipliers(active, -by_answers @ self.rows.T)

    def _multipliers(self, active: Picks, bounds: Array) -> Array:
        multipliers, most = np.zeros(bounds.shape), int(active.sum(axis=1).max())
        if most:
            each = np.arange(len(active))[:, None]
            rows = np.argsort(active == 0, axis=1, kind="stable")[:, :most]
            used = active[each, rows]
            coupling = self._coupling[rows[:, :, None], rows[:, None, :]]
            coupling = np.where(used[:, :, None] & used[:, None, :], coupling, np.eye(most))
            pull = (-bounds[each, rows] * used)[..., None]
            multipliers[each, rows] = np.linalg.solve(coupling, pull)[..., 0]
        return multipliers
