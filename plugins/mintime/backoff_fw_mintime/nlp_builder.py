"""An NLP under construction, whose slack lets it always have a solution."""

from __future__ import annotations

import math
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw.api import Array, Indices, NonlinearProblem
from backoff_fw_mintime.program import Bounds

SLACK_PRICE = 100.0  # An exact penalty: closing the slack comes before any other cost.


class NlpBuilder:
    """The variables and rows of an NLP. The slack is its first variable.

    The problem's guess is zero. `other_guess` has a second one, from those given for variables.
    """

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self.rows: list[Any] = []
        self._guesses: list[Array] = []
        self._bounds, self._row_bounds = Bounds(), Bounds()
        self.slack = self.variable(1, 1, lower=0)

    def variable(
        self,
        rows: int,
        columns: int,
        lower: Any = -math.inf,
        upper: Any = math.inf,
        guess: Any = 0.0,
    ) -> Any:
        self._guesses.append(np.broadcast_to(guess, (columns, rows)).ravel())
        self.variables.append(ca.SX.sym("v", rows, columns))
        self._bounds.add((columns, rows), lower, upper)
        return self.variables[-1]

    def other_guess(self) -> Array:
        return np.clip(np.concatenate(self._guesses), *self._bounds.stacked())

    def require(self, values: Any, lower: Any, upper: Any) -> Indices:
        """Bound each column of `values`. Returns the rows' numbers, a row for each column."""
        self.rows.append(values)
        return self._row_bounds.add(values.shape[::-1], lower, upper)

    def nearly_zero(self, values: Any, band: Any = 0.0) -> None:
        self.require(values - self.slack, -math.inf, band)
        self.require(-values - self.slack, -math.inf, band)

    def function(self, *results: Any, parameters: Any = None) -> Any:
        parameters = ca.SX(0, 1) if parameters is None else parameters
        return ca.Function("recovery", [ca.veccat(*self.variables), parameters], list(results))

    def problem(self, objective: Any, parameters: Any = None, **others: Any) -> NonlinearProblem:
        (lower, upper), (row_lower, row_upper) = self._bounds.stacked(), self._row_bounds.stacked()
        rows = ca.densify(ca.veccat(*self.rows))
        return NonlinearProblem(
            function=self.function(objective, rows, parameters=parameters),
            guess=np.zeros(lower.size),
            lower=lower,
            upper=upper,
            row_lower=row_lower,
            row_upper=row_upper,
            **others,
        )
