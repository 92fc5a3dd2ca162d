"""What to fix first: the objective gained by narrowing each disturbance, to first order.

It is the price of each binding peak times how far that peak falls (the envelope theorem). Where
peaks tie and their prices are not unique, it is the least such sum.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from backoff_fw._arrays import Array, Mask, distinct, finite, or_one
from backoff_fw._backoff.other_motions import has_transients
from backoff_fw._backoff.result_keys import true_simulator
from backoff_fw._backoff.verification import Verification
from backoff_fw._errors import SimulationError, SolverError, TimeLimitError
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.disturbances import Signal
from backoff_fw._plugins.records import Candidate, HeldPeak, Trajectory

SHARE = 0.1  # Small enough for prices to hold, and large against a rough simulation's error.
_FREE = 1e-6  # Of the objective: a cost of safety that is only the optimizer's aim inside a limit.
_LEAST_BUDGET = 64  # Simulations. More are allowed only where the verification took more.
# Scenarios that nearly tie are simulated too: so many, for so many limits, for each disturbance.
_RIVALS, _CONTESTED = 2, 2
_APART = 1.2  # The ratio of two times at which one response has different peaks.
_ALIKE = 0.8  # Peaks of one limit whose falls are within this ratio stand for one worst case.
_PARALLEL = 1e-3  # Gradients that differ by less are the same, but for their errors.
_AT_REST = 1e-5  # Of a limit: a peak that is no higher is the excess at rest.
_AT_A_BOUND = 1e-6  # Of a natural step: a decision that is no further from it stays there.
_NOISE = 5e-4  # Of the cost of safety: the error of rough simulations.


class _NoEstimate(Exception):
    """Why, as the end of a sentence."""


def narrowing_values(
    context: Context, candidate: Candidate, check: Verification, cost: float
) -> dict[str, Any]:
    """The result's `narrowing`, for a verified point."""
    try:
        with context._run.warnings_apart():
            gains = _gains(context, candidate, check, cost)
    except _NoEstimate as error:
        why = str(error)
    except TimeLimitError:
        why = "no time was left"
    except (SimulationError, SolverError) as error:
        why = f"a narrower disturbance could not be simulated ({error})"
    else:
        return as_values(gains)
    return {"share": SHARE, "gains": None, "reason": why}


def as_values(gains: dict[str, float]) -> dict[str, Any]:
    entries = [
        {"disturbance": name, "gain": gains[name]}
        for name in sorted(gains, key=lambda n: -gains[n])
    ]
    return {"share": SHARE, "gains": entries, "reason": None}


def _gains(
    context: Context, candidate: Candidate, check: Verification, cost: float
) -> dict[str, float]:
    layout, point = context.model.layout, check.point
    assert point is not None
    if cost <= _FREE * abs(point.objective) or not context.box.free.size:
        return dict.fromkeys(_groups(context, np.inf), 0.0)
    if layout.has_recourse:
        raise _NoEstimate("the adjustable decisions would have to be set anew for each case")
    held = _held_peaks(candidate, check)
    if not any(peak.price for peak in held):
        raise _NoEstimate("no limit with a price holds the point back")
    if any(peak.constraint >= len(layout.constraints) and peak.price for peak in held):
        raise _NoEstimate("a condition in the model holds the point back, and not a limit")
    held = [peak for peak in held if peak.constraint < len(layout.constraints)]
    scenarios = distinct(peak.case.disturbance for peak in held)
    groups = _groups(context, max(_LEAST_BUDGET, check.scenarios) / len(scenarios))
    context.progress("Estimating what narrower disturbances would gain")
    falls = _Falls(context, point, check, held).under(list(groups.values()))
    gains = (min(_priced(context, point, held, row), cost) for row in falls)
    return {name: gain * (gain > _NOISE * cost) for name, gain in zip(groups, gains, strict=True)}


def _held_peaks(candidate: Candidate, check: Verification) -> Sequence[HeldPeak]:
    """Of an optimizer that gives only prices, each limit's worst case."""
    if candidate.prices is None:
        raise _NoEstimate("the optimizer gave no prices")
    if not len(check.worst_cases) == check.scales.size == candidate.prices.size:
        raise _NoEstimate("the verification gave no worst cases")
    return candidate.held_peaks or [
        HeldPeak(row, case, price, np.zeros(0))
        for row, (case, price) in enumerate(zip(check.worst_cases, candidate.prices, strict=True))
        if price
    ]


def _groups(context: Context, most: float) -> dict[str, Mask]:
    """What is narrowed together: each element, or where those are too many each whole vector."""
    variables, is_free = context.model.layout.disturbances, context.box.width > 0
    names = [v.name for v in variables for _ in range(v.size or 1)]
    for labels in map(np.array, (variables.labels, names)):
        groups = {str(label): is_free & (labels == label) for label in labels[is_free]}
        if len(groups) <= most:
            return groups
    raise _NoEstimate("with so many disturbances it would take more work than the verification")


class _Falls:
    """How far the held peaks fall on the true model, while the decisions stay."""

    def __init__(
        self, context: Context, point: OperatingPoint, check: Verification, held: Sequence[HeldPeak]
    ) -> None:
        self._point, self._check, self._held = point, check, held
        self._simulator, self._box = true_simulator(context), context.box
        self._has_ramps = bool(
            np.isfinite(self._box.max_rate).any()
            and has_transients(context)
            and not context._provides("simulator", "sequences")
        )
        self._is_scaled = np.isfinite(self._box.max_rate)
        if self._box.uncertainty:
            self._is_scaled |= self._box.uncertainty.reads.any(axis=0)
        self._peaks: dict[bytes, Array] = {}
        self._tried = np.reshape([peaks for _, peaks in check.tried], (-1, check.scales.size))

    def under(self, groups: list[Mask]) -> Array:
        """A row for each group of disturbances that is narrowed, and a column for each peak."""
        none = np.zeros_like(groups[0])
        scenarios = [
            [self._narrowed(peak.case.disturbance, group) for peak in self._held]
            for group in (none, *groups)
        ]
        self._simulate(scenario for row in scenarios for scenario in row)
        values = np.array([list(map(self._value, self._held, row)) for row in scenarios])
        falls = np.maximum(finite(values[0] - values[1:]), 0)
        rows = np.array([peak.constraint for peak in self._held])
        point, nominal = self._point, self._box.nominal
        at_rest = self._simulator.algebra.excess(point, nominal, point.states, point.unknowns)
        is_hidden = values[1:] < (at_rest + _AT_REST * self._check.scales)[rows]
        prices, contested = np.array([peak.price for peak in self._held]), []
        for group, fall, hidden in zip(groups, falls, is_hidden, strict=True):
            for place in np.flatnonzero(hidden).tolist():
                fall[place] = self._rise(self._held[place], group, values[0, place])
            dearest = np.argsort(-np.bincount(rows, prices * fall))
            for place, row in enumerate(dearest[np.isin(dearest, rows)].tolist()):
                own = fall[rows == row]
                # Where the falls differ, the prices already share the gain out.
                if own.min() > _ALIKE * own.max() and not hidden[rows == row].any():
                    most = _RIVALS * (place < _CONTESTED)
                    contested.append((fall, row, *self._rivals(row, group, own.max(), most)))
        self._simulate(rival for *_, rivals in contested for rival in rivals)
        for fall, row, floor, rivals in contested:
            highest = max([floor, *(self._peaks[rival.tobytes()][row] for rival in rivals)])
            room = max(self._check.worst_cases[row].excess - highest, 0)
            fall[rows == row] = np.minimum(fall[rows == row], room)
        return np.asarray(falls)

    def _rise(self, peak: HeldPeak, group: Mask, before: float) -> float:
        """A loop that regains its set point hides the fall. A wider swing shows its slope."""
        own = self._narrowed(peak.case.disturbance, np.zeros_like(group))
        wider = 2 * own - self._narrowed(peak.case.disturbance, group)
        if not peak.price:
            return 0.0
        if self._box.uncertainty and not self._box.contains(wider[..., -group.size :]).all():
            raise _NoEstimate("a loop hides the effect of less swing, and the set allows no more")
        self._simulate([wider])
        return max(self._value(peak, wider) - before, 0)

    def _narrowed(self, scenario: Array, group: Mask) -> Array:
        """A set and a `max_rate` shrink with the range. Otherwise a value inside it can stay."""
        box = self._box
        if scenario.ndim == 1 and self._has_ramps:
            scenario = Signal.of(scenario, box).table
        found = scenario.astype(float)
        values = found[..., -group.size :]
        low, high, scaled = (w + SHARE * (box.nominal - w) for w in (box.lower, box.upper, values))
        narrow = np.where(self._is_scaled, scaled, np.clip(values, low, high))
        values[..., group] = narrow[..., group]
        if box.uncertainty and group.any():  # Outside its set, a plant need not be defined.
            values[:] = box.nearest(values, exactly=values.ndim == 1)
        return found

    def _simulate(self, scenarios: Iterable[Array]) -> None:
        if new := [one for one in distinct(scenarios) if one.tobytes() not in self._peaks]:
            peaks = self._simulator.peaks(self._point, new)[0]
            self._peaks |= {one.tobytes(): peak for one, peak in zip(new, peaks, strict=True)}

    def _value(self, peak: HeldPeak, scenario: Array) -> float:
        """A response can tie with itself: where a valve just saturates, its dip and its end do."""
        row, time = peak.constraint, peak.case.time
        times = np.array(
            [
                other.case.time
                for other in self._held
                if other.constraint == row
                and np.array_equal(other.case.disturbance, peak.case.disturbance)
            ]
        )
        before, after = times[_APART * times < time], times[times > _APART * time]
        if not (before.size or after.size):
            return float(self._peaks[scenario.tobytes()][row])
        span = (before.max(initial=-np.inf) + time) / 2, (after.min(initial=np.inf) + time) / 2
        return _highest_between(self._simulator.respond(self._point, scenario), row, *span)

    def _rivals(self, row: int, group: Mask, fall: float, most: int) -> tuple[float, list[Array]]:
        """Of the verification's scenarios that may then be the worst: the highest peak of those
        that stay as they are, and the first few that use the group in another way, narrowed."""

        def use(scenario: Array) -> bytes:
            return scenario[..., -group.size :][..., group].tobytes()

        own = (peak.case.disturbance for peak in self._held if peak.constraint == row)
        seen, rivals = {use(self._narrowed(scenario, group)) for scenario in own}, list[Array]()
        peaks = self._tried[:, row]
        higher = np.flatnonzero(peaks > self._check.worst_cases[row].excess - fall)
        for place in higher[np.argsort(-peaks[higher], kind="stable")].tolist():
            scenario = self._check.tried[place][0]
            narrow = self._narrowed(scenario, group)
            if np.array_equal(narrow, self._narrowed(scenario, np.zeros_like(group))):
                return peaks[place], rivals
            if len(rivals) < most and use(narrow) not in seen:
                seen.add(use(narrow))
                rivals.append(narrow)
        return -np.inf, rivals


def _highest_between(path: Trajectory, row: int, since: float, until: float) -> float:
    if since <= path.peak_time[row] <= until:
        return float(path.peak[row])
    inside = path.excess[(since <= path.time) & (path.time <= until), row]
    return float(np.max([*inside, *np.interp([since, until], path.time, path.excess[:, row])]))


def _priced(
    context: Context, point: OperatingPoint, held: Sequence[HeldPeak], falls: Array
) -> float:
    """The least that the falls are worth, over all prices that balance the objective's gradient."""
    from scipy.optimize import linprog

    prices = np.array([peak.price for peak in held])
    ranges, at = context.model.layout.decisions, point.decisions
    if len(held) == 1 or held[0].gradient.size != at.size:
        return float(prices @ falls)
    steps = ranges.natural_steps(at)
    is_free = np.minimum(at - ranges.lower, ranges.upper - at) > _AT_A_BOUND * steps
    gradients = finite(np.array([peak.gradient for peak in held])) * steps * is_free
    sizes = or_one(np.linalg.norm(gradients, axis=1))
    left, singular, _ = np.linalg.svd(gradients / sizes[:, None], full_matrices=False)
    basis = left[:, singular > _PARALLEL].T
    if not 0 < len(basis) < len(held) or not prices @ falls:
        return float(prices @ falls)
    # In units in which the given prices, and what the falls are worth by them, add up to one.
    margins = np.array([0.0 if peak.price else max(-peak.case.excess, 0) for peak in held])
    total, worth = prices @ sizes, prices @ falls
    costs = (falls + margins) / sizes * total / worth
    least = linprog(costs, A_eq=basis, b_eq=basis @ (prices * sizes / total))
    return float(worth * (least.fun if least.success else 1))
