"""From a signal's adjoint to the signal that would be worst if that adjoint stayed as it is.

At each lag a moving disturbance takes the value that maximises the Hamiltonian (Pontryagin and
others, 1962). Where it enters linearly that is the end of its range which the sign of its effect
names: the sign rule of Figueroa and Desages (2003), at every instant.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from attrs import frozen

from backoff_fw.api import Array, Box, Indices, Mask, OperatingPoint, Signal
from backoff_fw_direct.signals.adjoint import History, Influence
from backoff_fw_direct.signals.curved_rates import CurvedRates
from backoff_fw_direct.signals.waveforms import (
    MAX_SPELLS,
    combined,
    delayed,
    rate_limited,
    spell_starts,
    spliced,
    staircase,
    without_needless_knots,
)

_FAINT = 0.1  # Of the precision: what the lags that are left out may add up to, and each spell.
_COARSEST_IN_A_SET = 1e-5  # A set's farthest point takes work, and its spells are limited anyway.
_AT_A_SWITCH = 5  # Times as many cells, in a step in which an effect changes its sign.
_NO_DECAY = 0.99  # The last quarter of the lags has this share of the effect of the one before.


@frozen(eq=False)
class Proposal:
    """The `old` signal and the `new`, on one clock.

    `gains` are what the adjoint promises for the moving disturbances, and for the others. A signal
    with more spells or a longer past could add `shortfall`, which is infinite where the effect
    never dies away.
    """

    box: Box
    old: Signal
    new: Signal
    gains: Array
    shortfall: float

    def table(self, shares: Iterable[float] = (1, 1)) -> Array:
        """These shares of the way from old to new: for the moving disturbances, and the others."""
        box, (moving, fixed) = self.box, shares
        moment = (1 - fixed) * _moment(self.old, box) + fixed * _moment(self.new, box)
        last = (1 - fixed) * self.old.values[-1] + fixed * self.new.values[-1]
        last = box.nearest(last) if box.uncertainty else last
        steps = delayed(Signal(np.zeros(1), last[None]), moment, _before(last, box))
        ends = [self.new] if moving == 1 else [self.old] if moving == 0 else [self.old, self.new]

        def blend(values: list[Array]) -> Array:
            between = values[1] + moving * (values[-1] - values[1])
            return np.where(box.having("any"), between, values[0]).clip(box.lower, box.upper)

        signal = without_needless_knots(combined([steps, *ends], blend), box.width)
        if not box.uncertainty or {moving, fixed} <= {0, 1}:
            return signal.table
        # Part of the way between two points of a set that is not convex may lie outside it.
        inside = np.where(box.having("any"), box.nearest(signal.values), signal.values)
        return Signal(signal.time, inside).table


def in_the_set(box: Box) -> Mask:
    """The disturbances that an inequality ties to others."""
    reads = box.uncertainty.reads if box.uncertainty else np.zeros((0, box.width.size), bool)
    return np.asarray(reads.any(axis=0))


def _before(values: Array, box: Box) -> Array:
    """The disturbances before anything moves."""
    return np.where(box.having("constant"), values, box.nominal)


def _moment(signal: Signal, box: Box) -> float:
    """When the steps come; at the end, if they have not."""
    has_come = (signal.values != box.nominal)[:, box.having("step")].any(axis=1)
    return float(signal.time[np.argmax(has_come) if has_come.any() else -1])


@frozen(eq=False)
class Curvature:
    """How to follow the Hamiltonian itself, for the `columns` in which it is not linear.

    The influence has one more column for each state with a `push`. `levels` are rows worth trying.
    """

    rates: CurvedRates
    point: OperatingPoint
    constraint: int
    columns: Indices
    push: Array
    levels: Array


class MaximumPrinciple:
    """One constraint's influence, cut into cells that are finer where it is strong.

    Row zero of `weights` is the last instant. Each further row is the effect over one cell, of a
    change by a whole range, from the latest cell to the earliest.
    """

    def __init__(self, box: Box, history: History, influence: Influence, precision: float) -> None:
        self._box, self._history, self._influence = box, history, influence
        self._moving, self._width = box.having("any"), np.where(box.width > 0, box.width, 1)
        lags, mean = influence.lags, influence.mean
        ends = (abs(influence.late) + abs(influence.early)) / 2
        by_column = np.maximum(ends, abs(mean)) * np.diff(lags)[:, None]
        effects = by_column.sum(axis=1)
        self.effect = float(effects.sum() + abs(influence.direct).sum()) or 1e-300
        self._loss = _FAINT * precision * self.effect
        turns = influence.late * influence.early < 0
        switches = np.cumsum(turns & (by_column > self._loss), axis=0).max(axis=1)
        matters = (np.cumsum(effects[::-1])[::-1] > self._loss) & (switches < MAX_SPELLS)
        kept = max(int(np.count_nonzero(matters)), 1)
        reach = np.maximum(box.upper - box.nominal, box.nominal - box.lower) / self._width
        most = by_column[:, : reach.size] @ (reach * self._moving)
        self._beyond = most[kept:].sum() + (self._extrapolated(most) if influence.is_cut else 0.0)
        fineness = max(precision, _COARSEST_IN_A_SET) if box.uncertainty else precision
        # What a switch loses by lying off its time goes with the square of a cell's length.
        needs = np.sqrt(effects / self.effect / fineness)
        needs *= np.where(turns.any(axis=1), _AT_A_SWITCH, 1)
        counts = np.ceil(needs[:kept]).astype(int).clip(1)
        self._step = step = np.repeat(np.arange(kept), counts)
        place = np.arange(step.size) - np.repeat(np.cumsum(counts) - counts, counts)
        late, early = place / counts[step], (place + 1) / counts[step]
        self.lags = np.r_[0, lags[step] + early * np.diff(lags)[step]]
        direct = np.pad(influence.direct, (0, mean.shape[1] - influence.direct.size))
        self.weights = np.vstack([direct, self._integral(early) - self._integral(late)])
        self._whole = influence.direct + (np.diff(lags) @ mean)[: influence.direct.size]

    @cached_property
    def gain_over_steps(self) -> float:
        """What signals can add to the worst step, on a plant that stays linear."""
        box, weights = self._box, self.weights[:, : self._width.size] / self._width
        above, below = box.upper - box.nominal, box.lower - box.nominal
        ever, once = (
            np.maximum(w * above, w * below).sum(axis=1) for w in (weights, weights.cumsum(axis=0))
        )
        return float(ever.sum() - once.max())

    def proposal(self, curvature: Curvature | None = None) -> Proposal:
        box, history = self._box, self._history
        slowest = np.max(box.width / box.max_rate, initial=0)  # To reach either end beforehand.
        end = max(history.end, self.lags[-1] + slowest)
        old = delayed(history.signal, end - history.end, _before(history.signal.values[0], box))
        time = np.maximum(end - self.lags, 0)
        as_it_is = np.vstack([history.last, old.at((time[1:] + time[:-1]) / 2)])
        fixed, gain_of_fixed = self._fixed(time, as_it_is)
        parts, gain, shortfall = [(np.flatnonzero(~self._moving), fixed)], 0.0, self._beyond
        for columns, signal, more, short in self._moving_parts(time, old, as_it_is, curvature):
            earlier = Signal(old.time, old.values[:, columns])
            parts.append((columns, spliced(earlier, float(signal.time[0]), signal)))
            gain, shortfall = gain + more, shortfall + short
        order = np.argsort(np.concatenate([columns for columns, _ in parts]))
        new = combined([signal for _, signal in parts], lambda found: np.hstack(found)[:, order])
        return Proposal(box, old, new, np.array([gain, gain_of_fixed]), shortfall)

    def _moving_parts(
        self, time: Array, old: Signal, as_it_is: Array, curvature: Curvature | None
    ) -> list[tuple[Indices, Signal, float, float]]:
        """Groups of columns, each with its signal, what that gains, and what it falls short by."""
        box, parts = self._box, []
        is_limited = self._moving & np.isfinite(box.max_rate)
        is_linear = self._moving & ~is_limited
        for column in np.flatnonzero(is_limited).tolist():
            parts.append((np.array([column]), *self._limited(column, time, old), 0.0))
        if curvature:
            is_linear[curvature.columns] = False
            for column in curvature.columns.tolist():
                parts.append((np.array([column]), *self._curved(column, time, curvature), 0.0))
        joint = is_linear & in_the_set(box)
        for group in filter(np.any, [joint, *np.diag(is_linear & ~joint)]):
            parts.append((np.flatnonzero(group), *self._linear(group, time, as_it_is)))
        return parts

    def _linear(self, group: Mask, time: Array, as_it_is: Array) -> tuple[Signal, float, float]:
        box, width = self._box, self._width[group]
        weights = self.weights[:, : group.size] * group / self._width
        best = box.farthest(weights[1:])[:, group]
        sizes = abs(weights[1:, group]) @ width
        starts = spell_starts(best / width, sizes, self._loss)
        levels = box.farthest(np.vstack([weights[:1], np.add.reduceat(weights[1:], starts)]))
        levels[0] = levels[0 if weights[0].any() else 1]
        levels, weights = levels[:, group], weights[:, group]
        chosen = levels[np.searchsorted(starts, np.arange(len(weights)) - 1, "right")]
        gain = float(np.sum(weights * (chosen - as_it_is[:, group])))
        short = float(np.sum(weights[1:] * (best - chosen[1:])))
        return _spells(time, starts, levels), gain, max(short, 0)

    def _limited(self, column: int, time: Array, old: Signal) -> tuple[Signal, float]:
        box, cells = self._box, self.weights[1:, column]
        low, width, rate = box.lower[column], box.width[column], box.max_rate[column]
        time = np.append(time, max(time[-1] - width / rate, 0))[::-1]
        weights = (np.r_[self.weights[0, column], cells / 2, 0] + np.r_[cells / 2, 0, 0])[::-1]
        before = (old.at(time)[:, column] - low) / width
        shares = rate_limited(weights, np.diff(time) * rate / width, before[0])
        signal = without_needless_knots(Signal(time, shares[:, None]), np.ones(1))
        return Signal(signal.time, low + width * signal.values), float(weights @ (shares - before))

    def _curved(self, column: int, time: Array, curvature: Curvature) -> tuple[Signal, float]:
        """Each step has two values worth having, and each of its cells takes the better."""
        box, history, influence = self._box, self._history, self._influence
        count, pushed = self._step[-1] + 1, np.flatnonzero(curvature.push)
        size = curvature.push.size + len(curvature.rates.layout.constraints)

        def costates(rows: Array) -> Array:
            """The last instant weighs the excess, and the other rows the rates."""
            found = np.zeros((1 + len(rows), size))
            found[0, curvature.push.size + curvature.constraint] = 1
            found[1:, pushed] = rows[:, box.nominal.size :] / curvature.push[pushed]
            return found

        path = (
            np.vstack([history.values, influence.values[:count]]),
            np.vstack([history.last, influence.disturbances[:count]]),
        )
        levels = np.r_[box.lower[column], curvature.levels[:, column], box.upper[column]]
        values, changes = curvature.rates.extremes(
            curvature.point, path, column, costates(influence.mean[:count]), levels
        )
        rows = np.r_[0, self._step + 1]
        heights = np.einsum("csk,ck->cs", changes[rows], costates(self.weights[1:]))
        best = values[rows, heights.argmax(axis=1)][:, None]
        sizes = np.ptp(heights, axis=1)
        starts = spell_starts(best[1:] / box.width[column], sizes[1:], self._loss)
        chosen = best[np.r_[0 if sizes[0] else 1, starts + 1]]
        return _spells(time, starts, chosen), float(heights.max(axis=1).sum())

    def _fixed(self, time: Array, as_it_is: Array) -> tuple[Signal, float]:
        """The constants, and the steps at their worst moment."""
        box = self._box
        is_step, is_constant = box.having("step"), box.having("constant")
        weights, last = self.weights[:, : is_step.size], self._history.last
        since = np.cumsum(weights, axis=0) if is_step.any() else weights[:1]
        directions = (since * is_step + self._whole * is_constant) / self._width
        farthest = box.farthest(directions)
        gains = np.sum(directions * (farthest - box.nominal), axis=1)
        so_far = weights * is_step * (as_it_is - box.nominal)
        so_far = so_far.sum(axis=0) + self._whole * is_constant * (last - box.nominal)
        cell = int(np.argmax(gains))
        values = np.where(directions[cell] != 0, farthest[cell], last)
        signal = delayed(Signal(np.zeros(1), values[None]), time[cell], _before(values, box))
        gain = float(gains[cell] - np.sum(so_far / self._width))
        return Signal(signal.time, signal.values[:, ~self._moving]), gain

    def _integral(self, shares: Array) -> Array:
        """Over a share of each cell's step, of the parabola with that step's ends and mean."""
        influence, step, s = self._influence, self._step, shares[:, None]
        late, early = influence.late[step], influence.early[step]
        bulge = 3 * (2 * influence.mean[step] - late - early)
        area = s * (late + s * ((early - late + bulge) / 2 - s * bulge / 3))
        return np.asarray(area * np.diff(influence.lags)[step, None])

    def _extrapolated(self, effects: Array) -> float:
        """The effect of the lags beyond the sweep, if it goes on dying away as it last did."""
        lags = self._influence.lags
        so_far = np.interp(lags[-1] * np.array([0.5, 0.75, 1]), lags, np.r_[0, np.cumsum(effects)])
        earlier, latest = np.diff(so_far)
        if latest <= self._loss:
            return 0.0
        if latest >= _NO_DECAY * earlier:
            return np.inf
        return float(latest**2 / (earlier - latest))


def _spells(time: Array, starts: Indices, levels: Array) -> Signal:
    """In the order of time. `levels` has the last instant's, and then that of each spell."""
    edges = time[np.r_[0, starts, time.size - 1]]
    return staircase(edges[::-1], levels[::-1])
