"""The least value of the largest of a few smooth functions, within bounds."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from backoff_fw._arrays import Array, Mask

_STEEPNESS = 30  # On the level, so that the first step is that of an LP, and not a short one.
_SLSQP = {"ftol": 1e-9 * _STEEPNESS, "maxiter": 60}  # A hundredth of what an optimizer aims at.
_FEASIBLE = 2e-8  # What SLSQP leaves of a hard row.
_ACTIVE = 1e-6  # A row that is nearer than this to its end may have a multiplier.


class Trial(Protocol):
    """The `rows` at `x`, and their Jacobian."""

    @property
    def x(self) -> Array: ...
    @property
    def rows(self) -> Array: ...
    @property
    def by_x(self) -> Array: ...


AnyTrial = TypeVar("AnyTrial", bound=Trial)


class Minimax(NamedTuple, Generic[AnyTrial]):
    """Minimise the *level*, with `rows + offsets` below it where `soft`, and below zero elsewhere.

    `move` gives the trial at another `x` from a near one, or None where there is none. The last
    rows must be those of the `bounds`, so that they get multipliers too.
    """

    move: Callable[[AnyTrial, Array], AnyTrial | None]
    bounds: list[tuple[float, float]]
    soft: Mask
    offsets: Array

    def level(self, trial: AnyTrial) -> float:
        """Infinite where a hard row is broken."""
        rows = trial.rows + self.offsets
        is_feasible = rows.max(initial=0, where=~self.soft) <= _FEASIBLE
        return float(rows[self.soft].max()) if is_feasible else np.inf

    def solve(self, start: AnyTrial) -> AnyTrial:
        """The best trial on the way of SciPy's SLSQP, so that its verdict does not matter."""
        from scipy.optimize import minimize

        best = last = start
        tried: dict[bytes, AnyTrial | None] = {start.x.tobytes(): start}

        def at(x: Array) -> AnyTrial | None:
            nonlocal best, last
            if (key := x.tobytes()) not in tried:
                tried[key] = trial = self.move(last, x.copy())
                last = trial or last
                best = min(best, last, key=self.level)
            else:
                trial = tried[key]
            return trial

        def slack(both: Array) -> Array:
            trial = at(both[:-1])  # Where there is none, a worse value makes the step shorter.
            rows = trial.rows if trial else np.maximum(best.rows, both[-1]) + 1
            return np.asarray(self.soft * both[-1] - rows - self.offsets)

        def jacobian(both: Array) -> Array:
            return np.column_stack([-(at(both[:-1]) or last).by_x, self.soft])

        gradient = np.append(np.zeros(start.x.size), _STEEPNESS)
        minimize(
            lambda both: _STEEPNESS * both[-1],
            np.append(start.x, (start.rows + self.offsets)[self.soft].max()),
            jac=lambda _: gradient,
            method="SLSQP",
            bounds=[*self.bounds, (-np.inf, np.inf)],
            constraints={"type": "ineq", "fun": slack, "jac": jacobian},
            options=_SLSQP,
        )
        return best

    def multipliers(self, trial: AnyTrial) -> Array:
        """Those of the rows at an optimum. They weigh the rows' gradients into the level's."""
        from scipy.optimize import nnls

        rows = trial.rows + self.offsets
        active = rows - np.where(self.soft, rows[self.soft].max(), 0) > -_ACTIVE
        matrix = np.vstack([trial.by_x[active].T, self.soft[active]])
        weights = np.zeros(rows.size)
        weights[active] = nnls(matrix, np.eye(len(matrix))[-1])[0]
        return np.asarray(weights / (weights @ self.soft))
