"""Bounds on the limits in the steady states of a nonlinear plant, by a global solver.

Alone, such a bound says nothing of a disturbance for which the solver's box holds no steady state.
So two more things are shown: the box holds just one under the nominal disturbance, and none lies
on its faces under any. Brouwer's degree is then the same for every disturbance, and not zero. So
each has a steady state in the box, and the branch through the operating point never leaves it.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, or_one
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._proofs.branch import Branch
from backoff_fw._proofs.global_search import GlobalSearch
from backoff_fw._proofs.proof import NoProofError, Proof
from backoff_fw._proofs.support import Support
from backoff_fw._solvers.problems import NonlinearProblem
from backoff_fw._summary import show

# The box reaches past the samples by these shares of their spread, or else of their size.
_OF_SPREAD, _OF_SIZE = 0.5, 1e-2
_RESIZING, _MOST_BOXES = 4, 16  # Enough for a needle a billion times the first margin.
_NEAR_THE_FACE = 0.9  # Of the margin: a steady state out there shows the box to be too narrow.
_ON_THE_FACE = 1e-6  # Of the box: a hundred times the solver's tolerance.
_SAME_ROOT = 1e-2  # Of the box: steady states that are nearer count as one, if no fold is there.
_MOST_TRIES = 4  # Of one bound. Each starts from the worst case of the last, and is finer.
_LEAST_ROOM = 2e-7  # Of a limit: the solver's tolerances blur anything finer.
_MOST_SHOWN = 8  # Variables whose bounds fit a sentence.


class SteadyProof:
    """`enough` is the share of its scale below which a limit's bound is not made tighter."""

    def __init__(
        self,
        context: Context,
        point: OperatingPoint,
        known: list[Array],
        scales: Array,
        enough: float,
    ) -> None:
        self._context, self._box, self._enough = context, context.box, enough
        self._search = GlobalSearch(context)
        self._solver_name = self._search.name
        self._branch = branch = Branch(context, point, known)
        self._size, self._limits = branch.samples.shape[1], scales.size
        self._scales = np.pad(
            scales, (0, branch.excess().shape[1] - scales.size), constant_values=1
        )
        spread, size = np.ptp(branch.samples, axis=0), abs(branch.samples).max(axis=0)
        self._margins = or_one(np.maximum(_OF_SPREAD * spread, _OF_SIZE * size))
        self._suspects: list[Array] = []
        # The degree needs a path from the nominal disturbance to each other one.
        self._needs_rays = not Support(context, self._search).is_convex

    def run(self) -> Proof:
        obstacles, bounds = [], np.full(self._scales.size, np.inf)
        try:
            self._enclose()
        except NoProofError as error:  # The box may still hold a disturbance that breaks a limit.
            obstacles.append(str(error))
        try:
            self._pose()
            for row in np.argsort(-self._shares().max(axis=0)):
                self._context.progress("Proving: the limits")
                bounds[row] = self._bound_limit(int(row))
                self._require_bound()
        except NoProofError as error:
            obstacles.append(str(error))
        if not np.all(bounds[self._limits :] <= self._enough):
            obstacles.append("the argument of a root may fall below zero.")
        shares = self._shares()
        worst = shares.argmax(axis=0)[~(shares.max(axis=0) <= self._enough)]
        where = "the ranges" if self._box.uncertainty is None else "the uncertainty set"
        return Proof(
            bounds=bounds[: self._limits],
            scope=f"in the steady state, for every value of the disturbances in {where}",
            grounds=self._grounds(),
            scenarios=[*self._branch.disturbances[worst], *self._suspects],
            obstacle=next(iter(obstacles), ""),
        )

    def _grounds(self) -> str:
        text = (
            f"The bounds are those of the global solver {self._solver_name}, in floating point and "
            "within its tolerances."
        )
        if not (labels := self._branch.labels):
            return text
        ends = zip(
            labels[:_MOST_SHOWN], self._middle - self._half, self._middle + self._half, strict=False
        )
        box = ", ".join(f"{show(low, 6)} <= {name} <= {show(high, 6)}" for name, low, high in ends)
        box += f", and bounds on {len(labels) - _MOST_SHOWN} more" * (len(labels) > _MOST_SHOWN)
        return (
            f"{text} They hold for all steady states with {box}. Every disturbance has one there, "
            "and the branch through the operating point stays inside. It is assumed that the plant "
            "settles there, and not on another branch."
        )

    def _enclose(self) -> None:
        """Find a box whose faces no steady state touches, and that holds one at nominal."""
        faces = [(place, sign) for place in range(self._size) for sign in (1, -1)]
        for _ in range(_MOST_BOXES):
            self._context.progress("Proving: the bounds on the steady states")
            self._pose()
            if touched := next((face for face in faces if not self._is_clear(*face)), None):
                faces.sort(key=lambda face: face != touched)
            elif self._is_single():
                return
            else:
                self._margins = self._margins / _RESIZING
        raise NoProofError(
            "no bounds were found that part the plant's steady states from others, as near a fold "
            "or a pole."
        )

    def _is_clear(self, place: int, sign: int) -> bool:
        """If not, the box is widened for the plant's own branch, or narrowed against another."""
        branch, count = self._branch, len(self._branch.samples)
        values = sign * self._scaled(branch.samples)[:, place]
        target = min(values.max() + _NEAR_THE_FACE * (1 - values.max()), 1 - _ON_THE_FACE)
        bound, disturbance = self._highest(place, sign, values, target, rays=True)
        if bound <= target:
            return True
        if disturbance is not None and not branch.follow(disturbance):
            self._suspects.append(disturbance)
            under = show(self._context.model.layout.disturbances.by_name(disturbance))
            raise NoProofError(f"the branch of steady states ends on the way to {under}.")
        self._require_bound()
        old, newest = branch.samples[:count], branch.samples[-1]
        room = self._half - np.sign(newest - self._middle) * (old - self._middle)
        is_out = self._half - abs(newest - self._middle) < room.min(axis=0) / 2
        self._margins[is_out] *= _RESIZING
        if not is_out[place]:
            self._margins[place] /= _RESIZING
        return False

    def _is_single(self) -> bool:
        count = len(self._branch.labels)
        if not count:
            return True
        guess = self._guess(0)
        is_held = np.arange(guess.size) >= self._size
        problem = self._problem.changed(
            guess=guess,
            parameters=np.append(np.zeros(self._size + self._scales.size), [-(_SAME_ROOT**-2), 0]),
            lower=np.where(is_held, guess, -1),
            upper=np.where(is_held, guess, 1),
        )
        least, _ = self._search.least(problem, np.arange(count))
        self._require_bound()
        return least >= -1 and not self._branch.folds_within(_SAME_ROOT * self._half[:count])

    def _bound_limit(self, row: int) -> float:
        for _ in range(_MOST_TRIES):
            values = self._shares()[:, row]
            bound, disturbance = self._highest(
                self._size + row, 1, values, self._enough, rays=False
            )
            if bound <= self._enough or disturbance is None:
                break
            if not self._branch.follow(disturbance):
                self._suspects.append(disturbance)
            is_nearer = values.max() < self._shares()[:, row].max() <= self._enough
            if self._search.obstacle or not is_nearer:
                break
        return bound

    def _require_bound(self) -> None:
        if self._search.obstacle:
            raise NoProofError(self._search.obstacle)

    def _highest(
        self, place: int, sign: int, values: Array, target: float, *, rays: bool
    ) -> tuple[float, Array | None]:
        """A bound on a variable or a limit, whose `values` at the samples are known."""
        is_inside = np.all(abs(self._scaled(self._branch.samples)) <= 1, axis=1)
        best = int(np.where(is_inside & np.isfinite(values), values, -np.inf).argmax())
        unit = max(abs(target - values[best]), _LEAST_ROOM)
        weights = np.zeros(self._size + self._scales.size + 2)
        weights[[place, -1]] = -sign / unit, values[best] / unit
        lower = self._problem.lower.copy()
        lower[-1] = 0 if rays and self._needs_rays else 1
        problem = self._problem.changed(guess=self._guess(best), parameters=weights, lower=lower)
        least, x = self._search.least(problem, self._size + self._box.free)
        bound, box = values[best] - least * unit, self._box
        if x is None:
            return bound, None
        return bound, box.nearest((box.nominal + x[-1] * box.width * x[self._size : -1])[None])[0]

    def _pose(self) -> None:
        """The variables are those of the box, the disturbances, and a share of the way to those."""
        branch, box, count = self._branch, self._box, len(self._branch.labels)
        least, most = branch.samples.min(axis=0), branch.samples.max(axis=0)
        low, high = least - self._margins, most + self._margins
        is_signed = np.arange(self._size) >= count  # These only near zero.
        low = np.where(is_signed & (least > 0), least**2 / (least + self._margins), low)
        high = np.where(is_signed & (most < 0), most**2 / (most - self._margins), high)
        self._middle, self._half = (low + high) / 2, (high - low) / 2
        z, shares, way = (
            ca.SX.sym("z", self._size),
            ca.SX.sym("w", box.nominal.size),
            ca.SX.sym("way"),
        )
        moves = box.width * shares
        at = box.nominal + (way * moves if self._needs_rays else moves)
        residuals, excess = branch.equations(self._middle + self._half * z, at)
        cuts: Any = box.uncertainty.excess(box.nominal + moves) if box.uncertainty else ca.SX(0, 1)
        apart = ca.sumsqr(z - self._scaled(branch.samples[0]))
        measures = ca.vertcat(z, excess / self._scales, apart, 1)
        weights = ca.SX.sym("weights", measures.numel())
        results = [ca.dot(weights, measures), ca.vertcat(residuals, cuts)]
        ends = [(end - box.nominal) / or_one(box.width) for end in (box.lower, box.upper)]
        self._problem = NonlinearProblem(
            function=ca.Function("steady", [ca.vertcat(z, shares, way), weights], results),
            guess=self._guess(0),
            lower=np.r_[-np.ones(self._size), ends[0], 1],
            upper=np.r_[np.ones(self._size), ends[1], 1],
            row_lower=np.r_[np.zeros(self._size), np.full(cuts.numel(), -np.inf)],
            row_upper=0,
        )

    def _guess(self, sample: int) -> Array:
        shares = (self._branch.disturbances[sample] - self._box.nominal) / or_one(self._box.width)
        return np.asarray(np.r_[self._scaled(self._branch.samples[sample]), shares, 1])

    def _scaled(self, variables: Array) -> Array:
        return np.asarray((variables - self._middle) / self._half)

    def _shares(self) -> Array:
        return np.asarray(self._branch.excess() / self._scales)
