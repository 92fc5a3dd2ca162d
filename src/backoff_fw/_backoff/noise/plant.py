"""A model under noise, and what its linearisation says of that."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from attrs import evolve, frozen

from backoff_fw._arrays import Array, Mask, finite
from backoff_fw._backoff.restless_states import moving_at_rest
from backoff_fw._errors import SimulationError
from backoff_fw._models.algebraic import Algebra
from backoff_fw._models.dependence import incidence, moves
from backoff_fw._models.layout import Variables
from backoff_fw._models.model import ExplicitModel, Model
from backoff_fw._models.pade import PadeModel
from backoff_fw._models.steady import OperatingPoint

_ZERO_RATE = 1e-11  # Of the fastest mode: what rounding leaves of an integrator's zero.
_LEAK = 1e-7  # Of the slowest decay. It makes an integrator's variance finite, and leaves the rest.
_GROWS = 1.5  # A variance that half the leak raises by this factor has no bound without one.
_CANCELLED = 1e-12  # Of its terms: a variance that is only rounding.
_FORGOTTEN, _NO_CHANGE = 0.03, 1e-10  # Of the most that a state moves another; and rounding.
_LONGEST_CHAIN = 1000  # Lags.
_PADE_ERROR = 1e-2  # It only steers, and sizes the simulation's steps.


class NoStationaryShareError(SimulationError):
    """The plant wanders or drifts for ever, so that no share of the time can be given."""


def score(share: float) -> float:
    """By how many deviations a Gaussian's mean must stay inside a limit to hold it so often."""
    from scipy.special import ndtri

    return float(ndtri(share))


@frozen(eq=False, slots=False)
class Tangent:
    """`s' = A s + noise` of intensities `Q`, with excess `C s`, about an operating point.

    `s` is the states that reach a limit and then the random disturbances, in balanced units. An
    integrator in `A` leaks a little. `own` is the plant's part without that.
    """

    A: Array
    Q: Array
    C: Array
    covariance: Array
    own: Array
    slowest: float
    dead_time: float

    @cached_property
    def memory(self) -> float:
        """The lag that forgets as slowly as the plant. A chain is far slower than its slowest."""
        from scipy.linalg import expm

        transition = expm(self.own * self.slowest)
        change, most, count = transition - np.eye(len(transition)), 0 * transition, 0
        while count < _LONGEST_CHAIN and np.any(abs(change) > _FORGOTTEN * most + _NO_CHANGE):
            change, most, count = transition @ change, np.maximum(most, abs(change)), count + 1
        return self.slowest * max(count / math.ceil(-math.log(_FORGOTTEN)), 1) + self.dead_time

    @property
    def deviations(self) -> Array:
        """Of each limit's excess, in the long run."""
        return np.sqrt(variances(self.C, self.covariance))


def variances(C: Array, covariance: Array) -> Array:
    found, terms = (
        (c @ p * c).sum(axis=1) for c, p in [(C, covariance), map(abs, (C, covariance))]
    )
    return np.where(found > _CANCELLED * terms, found, 0.0)


class NoisyPlant:
    """`sources` are the places of the random disturbances, with their `std` and their `times`."""

    def __init__(self, model: Model) -> None:
        self.model, self.layout, self.algebra = model, model.layout, Algebra._of(model)
        disturbances = self.layout.disturbances
        self.sources = np.flatnonzero(disturbances.stack("correlation_time"))
        self.std = disturbances.stack("std")[self.sources]
        self.times = disturbances.stack("correlation_time")[self.sources]
        self.live = moves(model, "states", ["excess"])
        """The states that reach a limit. The others, such as totalisers, are held still."""
        self._pade: PadeModel | None = None

    @cached_property
    def is_gaussian(self) -> bool:
        """Whether the Lyapunov equation is exact, at any decisions."""
        s, values = self.model.symbolic()
        rates = values.dynamics[np.flatnonzero(self.live).tolist(), 0]
        rows = ca.vertcat(rates, values.residuals, values.excess)
        moving = ca.vertcat(s.states, s.unknowns, s.disturbances[self.sources.tolist(), 0])
        is_affine = _is_affine(rows, moving) and rows.is_smooth()
        return is_affine and not self.layout.dead_times.any()

    @cached_property
    def feels_only_the_mean(self) -> bool:
        """Whether the rates are affine in the noise, so that a step may average over much of it."""
        s, values = self.model.symbolic()
        moving = ca.vertcat(s.unknowns, s.disturbances[self.sources.tolist(), 0])
        rows = ca.vertcat(values.dynamics, values.residuals)
        return _is_affine(rows, moving) and not self.model._has_switches

    @cached_property
    def is_unmoved(self) -> Mask:
        """The limits that read neither the noise nor anything that moves."""
        read = [incidence(self.model, "excess", own) for own in ("states", "unknowns")]
        read.append(incidence(self.model, "excess", "disturbances")[:, self.sources])
        return np.asarray(~np.hstack(read).any(axis=1))

    def at_rest(self, point: OperatingPoint) -> Array:
        """Each limit's excess without noise."""
        nominal = self.layout.disturbances.nominal
        return self.algebra.excess(point, nominal, point.states, point.unknowns)

    def tangent(self, point: OperatingPoint, std: Array) -> Tangent:
        """With the covariance from the Lyapunov equation (Åström, 1970, chapter 3)."""
        from scipy.linalg import matrix_balance, solve_continuous_lyapunov

        self._require_rest(point)
        own, C = self._linearized(point, std)
        size, A = len(own), np.vstack([own, np.zeros((std.size, own.shape[1]))])
        A[size:, size:] = np.diag(-1 / self.times)
        A, (units, _) = matrix_balance(A, permute=False, separate=True)
        C, Q = C * units, np.diag(np.r_[np.zeros(size), 2 / self.times] / units**2)
        poles = np.linalg.eigvals(A[:size, :size])
        zero = _ZERO_RATE * abs(poles).max(initial=0)
        if np.any(poles.real > zero):
            raise SimulationError("the steady state is unstable")
        decays = -poles.real[poles.real < -zero]
        leak = max(_LEAK * np.r_[decays, 1 / self.times].min(), 4 * zero) * (decays.size < size)
        shift = leak * np.eye(len(A))
        covariance = solve_continuous_lyapunov(A - shift, -Q)
        if leak:
            looser = solve_continuous_lyapunov(A - shift / 2, -Q)
            for row in np.flatnonzero(variances(C, looser) > _GROWS * variances(C, covariance)):
                raise NoStationaryShareError(
                    f"the noise adds up in {self.layout.constraints[row].name}, as in a level "
                    "without control or an undamped resonance. It has no stationary distribution, "
                    "and breaks the limit in time whatever the margin"
                )
        slowest, dead_time = 1 / decays.min(initial=np.inf), self.layout.dead_times.sum()
        return Tangent(A - shift, Q, C, covariance, A[:size, :size], slowest, dead_time)

    def _linearized(self, point: OperatingPoint, std: Array) -> tuple[Array, Array]:
        """The live states' rates and the excess, by those states and by noise of deviation one."""
        algebra = self.algebra
        if self.layout.dead_times.any():
            self._pade = self._pade or PadeModel(self._with_ranges(), point, _PADE_ERROR)
            algebra, point = Algebra._of(self._pade), self._pade.point_of(point)
        held = algebra.hold(point, self.layout.disturbances.nominal)
        rates, excess = map(finite, algebra.slopes(point.states, point.unknowns, held))
        live = np.r_[np.flatnonzero(self.live), self.live.size : point.states.size]
        columns = np.r_[live, point.states.size + point.decisions.size + self.sources]
        sizes = np.r_[np.ones(live.size), std]
        return rates[np.ix_(live, columns)] * sizes, excess[:, columns] * sizes

    def _with_ranges(self) -> Model:
        """An approximant's order goes by the disturbances' ranges."""
        ranged = Variables(
            evolve(w, lower=0.0, upper=w.std) if w.motion == "random" else w
            for w in self.layout.disturbances
        )
        return ExplicitModel(evolve(self.layout, disturbances=ranged), self.model.equations)

    def _require_rest(self, point: OperatingPoint) -> None:
        if self.layout.states.stack("pinned").any():
            for row in np.flatnonzero(moving_at_rest(self.algebra, point)[0] & self.live):
                raise NoStationaryShareError(
                    f"{self.layout.states.labels[row]} drifts from its `initial` value and reaches "
                    "a limit, so there is no stationary distribution. Make it a parameter, at the "
                    "value to design for"
                )


def _is_affine(rows: Any, symbols: Any) -> bool:
    return not ca.depends_on(ca.jacobian(rows, symbols), symbols)
