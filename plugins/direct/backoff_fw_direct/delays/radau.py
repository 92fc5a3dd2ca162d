"""Radau's collocation with true dead times, after Guglielmi and Hairer (2001).

SUNDIALS and SciPy have no integrator for them. What leaves a line at a node is read from the past,
or from the step's own polynomial, so that a step may be far longer than a dead time.
"""

from __future__ import annotations

import bisect
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw.api import Algebra, Array, Compiled
from backoff_fw_direct.delays.past import Lines
from backoff_fw_direct.delays.polynomials import Basis
from backoff_fw_direct.response import Response

# A state's error is about these shares of what its defects, at the start and the probe, would do.
_OF_THE_DEFECTS = 0.05, 0.3
# In tolerances. A step is judged by its dense output, and its end is far better. So errors do not
# add up as those of CVODES do, which come to about as much.
_SLACK = 10
_NEWTON_STEPS, _NEWTON_ERROR = 10, 0.1  # The latter in tolerances.
_SLOW = 0.1  # A contraction at which a new Jacobian pays, as across a kink.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.8, 0.1, 8.0  # From one step's length to the next.
_AFTER_NO_ROOT = 0.3  # Mostly a kink in the step is the cause, and no far shorter one is needed.
_FIRST_STEP = 0.5  # Of the fastest time constant.
_STRETCH = 1.05  # A step goes so much further, to leave no sliver before a stop.
_RUNAWAY = 1e12  # Swings. A drift stays below, and a growing wave need not be followed further.
_MAX_DENSE = 160  # Equations. With more, a sparse LU is quicker.


class Collocation:
    """The equations of one step, in deviations from an origin as shares of the swing."""

    def __init__(self, algebra: Algebra, lines: Lines, basis: Basis) -> None:
        self.shares = np.append(basis.nodes[1:], basis.probe)
        """Those of the step at which the past is read."""
        variables, size = ca.vertcat(algebra.states, algebra.unknowns), algebra.states.numel()
        count, places = variables.numel(), lines.places.tolist()
        rows = ca.vertcat(*algebra.values[:2])
        plant = ca.Function("plant", [variables, algebra.held], [rows, algebra.signals])
        stages, start = ca.SX.sym("stages", count, basis.degree), ca.SX.sym("start", count)
        origin, swing = ca.SX.sym("origin", count), ca.SX.sym("swing", count)
        drift, length = ca.SX.sym("drift", algebra.held.numel()), ca.SX.sym("length")
        past, nodes = ca.SX.sym("past", len(places), self.shares.size), ca.horzcat(start, stages)

        def at(share: float) -> tuple[Any, Any, Any]:
            values = nodes @ ca.sparsify(ca.DM(basis.weights(share)), 1e-12)
            return values, *plant(origin + swing * values, algebra.held + share * length * drift)

        found = [at(share) for share in (0, *self.shares)]
        signals = ca.horzcat(*(signal for *_, signal in found[:-1]))
        defects = []
        for index, (share, (values, rows, _)) in enumerate(
            zip((0, *self.shares), found, strict=True)
        ):
            slopes = basis.slopes(share)
            rows[:size] = nodes[:size, :] @ slopes - length * rows[:size] / swing[:size]
            for line, (place, dead_time) in enumerate(zip(places, lines.times, strict=True)):
                back = share - dead_time / length
                own = ca.polyval(np.flipud(basis.to_powers).copy() @ signals[line, :].T, back)
                leaving = ca.if_else(back > 0, own, past[line, index - 1])
                rows[place] = (
                    values[place] - (leaving - origin[place]) / swing[place] if index else 0
                )
            defects.append(rows)
        residuals, unknown = ca.vertcat(*defects[1:-1]), ca.vec(stages)
        jacobian = ca.jacobian(residuals, unknown)
        given = [
            unknown,
            ca.vertcat(start, algebra.held, drift, origin, swing, length, ca.vec(past)),
        ]
        self.residuals = Compiled(given, [residuals])
        self._jacobian = Compiled(given, [jacobian.nz[:]])
        self._pattern = [np.array(part, np.int32) for part in jacobian.sparsity().get_ccs()[::-1]]
        self._places = np.array(jacobian.sparsity().find())
        shares = [np.r_[np.full(size, share), np.ones(count - size)] for share in _OF_THE_DEFECTS]
        weighted = [ca.repmat(defects[k] * shares[k], basis.degree) for k in (0, -1)]
        bend = signals @ basis.weights(basis.probe) - found[-1][2]
        self.checks = Compiled(given, [ca.vertcat(*weighted), ca.vec(signals), bend])
        """Two defects, as if each held at all nodes; the signals; and the error of those."""

    def factorized(self, stages: Array, given: Array) -> Callable[[Array], Array] | None:
        """What solves with the Jacobian there; None if that is singular."""
        from scipy.linalg import lapack

        values, size = self._jacobian(stages, given)[0], stages.size
        if not np.isfinite(values).all():
            return None
        if size > _MAX_DENSE:
            return _sparse_lu(values, *self._pattern)
        dense = np.zeros(size * size)
        dense[self._places] = values
        lu, pivots, fault = lapack.dgetrf(dense.reshape(size, size).T, overwrite_a=True)
        return None if fault else lambda right: lapack.dgetrs(lu, pivots, right)[0]


def _sparse_lu(*parts: Any) -> Callable[[Array], Array] | None:
    from scipy.sparse import csc_array, linalg

    try:
        return linalg.splu(csc_array(parts, shape=(parts[2].size - 1,) * 2)).solve  # type: ignore[no-any-return]
    except RuntimeError:
        return None


class Radau:
    """Follows one response, and records its signals. `fastest` is the plant's fastest rate."""

    def __init__(
        self, equations: Collocation, response: Response, tolerance: float, fastest: float
    ) -> None:
        assert response.past
        self._equations, self._response, self._past = equations, response, response.past
        self._tolerance, self._fastest = tolerance, fastest
        self._origin = response.point.rest
        self._fixed = np.concatenate([response.drift, self._origin, response.swing])

    @np.errstate(all="ignore")
    def steps(
        self, start: Array, span: tuple[float, float], longest: float, most: int
    ) -> tuple[Array, Array, str]:
        """The times and values of the nodes, so many at `most`; and any trouble."""
        response, past, (now, end) = self._response, self._past, span
        past.forget_after(response.began + now)
        stops, trouble = self._stops(now, end), ""
        length = max(_FIRST_STEP / self._fastest, _LEAST_FACTOR * now)
        scaled, most_factor = (start - self._origin) / response.swing, _MOST_FACTOR
        times, rows = [np.zeros(0)], [np.zeros((0, start.size))]
        while now < end and (len(times) - 1) * past.basis.degree < most:
            clock = response.began + now
            shortest = past.shortest_step(clock, self._fastest)
            length = max(min(length, longest), shortest)
            stop = stops[min(bisect.bisect(stops, now + shortest / 2), len(stops) - 1)]
            until = stop if now + _STRETCH * length >= stop else now + length
            error, nodes, signals = self._try(scaled, now, until - now)
            factor = _SAFETY * (error + 1e-30) ** (-1 / (past.basis.degree + 1))
            if error > 1 and length > shortest:
                # An error that falls as slowly as this is a kink's.
                factor = factor if most_factor > 1 else _SAFETY * error**-0.5
                factor = _AFTER_NO_ROOT if np.isinf(error) else max(factor, _LEAST_FACTOR)
                length, most_factor = (until - now) * factor, 1.0
                continue
            if np.isinf(error) or abs(scaled[: response.point.states.size]).max() > _RUNAWAY:
                trouble = "no step succeeds"
                break
            if error > 1:
                nodes, signals = past.basis.straightened(nodes), past.basis.straightened(signals)
            past.record(clock, response.began + until, signals)
            times.append(np.append(now + past.basis.nodes[1:-1] * (until - now), until))
            rows.append(nodes[1:])
            length = min((until - now) * factor, length * most_factor)
            scaled, now, most_factor = nodes[-1], until, _MOST_FACTOR
        return np.concatenate(times), self._origin + response.swing * np.vstack(rows), trouble

    def _stops(self, now: float, end: float) -> list[float]:
        """The start of each piece comes out as a kink, which is milder each time around a loop."""
        rounds = np.arange(1, 1 - np.log10(self._tolerance) / 2)
        lags = np.outer(rounds, [dead_time for dead_time, _ in self._past.groups]).ravel()
        starts, began = self._past.starts, self._response.began
        recent = np.array(starts[bisect.bisect(starts, began + now - lags.max()) :])
        stops = np.unique((recent - began)[:, None] + lags)
        return [*stops[stops < end - self._past.resolution(began + end)].tolist(), end]

    def _try(self, start: Array, now: float, length: float) -> tuple[float, Array, Array]:
        """A step's error in tolerances, infinite if it fails; its nodes; and its signals there."""
        response, past = self._response, self._past
        times = now + self._equations.shares * length
        is_within = times[0] - now > past.groups[-1][0]  # Then the past is not read.
        leaving = (
            np.zeros((times.size, past.dead_times.size))
            if is_within
            else past.leaving(response.began, times)
        )
        given = np.concatenate(
            [start, response.held_at(now), self._fixed, [length], leaving.ravel()]
        )
        stages = np.concatenate([start] * past.basis.degree)
        allowed = self._tolerance * (1 + abs(stages))
        if (solve := self._newton(stages, given, allowed)) is None:
            return np.inf, start, start
        defects, signals, bend = self._equations.checks(stages, given)
        nodes = np.concatenate([start, stages]).reshape(-1, start.size)
        signals, places = signals.reshape(len(nodes), -1), past.lines.places
        of_signals = past.allowed + self._tolerance * abs(signals[-1] - signals[0])
        errors = (abs(solve(defects.reshape(2, -1).T)).T / allowed).ravel(), abs(bend) / of_signals
        if (error := np.concatenate(errors).max() / _SLACK) <= 1:
            leaving = self._origin[places] + response.swing[places] * nodes[:, places]
            miss = past.miss(response.began + now, length, leaving) / of_signals
            error = max(error, miss.max() / _SLACK)
        return np.inf if np.isnan(error) else error, nodes, signals

    def _newton(
        self, stages: Array, given: Array, allowed: Array
    ) -> Callable[[Array], Array] | None:
        """Moves the stages to the root. Gives the last Jacobian's solver, or None if it fails."""
        solve, last = None, np.inf
        for _ in range(_NEWTON_STEPS):
            if (solve := solve or self._equations.factorized(stages, given)) is None:
                break
            step = solve(self._equations.residuals(stages, given)[0])
            stages -= step
            size = (abs(step) / allowed).max()
            rate = size / last if last < np.inf else 1.0
            if size * min(1, 2 * rate) < _NEWTON_ERROR:
                return solve
            if not np.isfinite(size):
                break
            solve, last = None if rate > _SLOW and last < np.inf else solve, size
        return None
