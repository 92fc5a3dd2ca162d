"""The disturbances that lie on a table's corner, or just beside a condition's switch.

A spike or a band between those can be too narrow for any sample, and has no slope that leads to it.
So they are read from the equations, and each is tried.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, distinct, finite
from backoff_fw._backoff.settled_plant import Settled, SettledPlant
from backoff_fw._errors import SimulationError
from backoff_fw._models.algebraic import Algebra
from backoff_fw._models.compiled import Compiled
from backoff_fw._models.conditions import COMPARISONS, gap_of, has_switches, table_corners
from backoff_fw._models.instructions import nodes_of
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context

MAX_COMBINATIONS = 700  # At a simulation each. Enough for a band in each of four disturbances.
# How far beside a switch, as a share of its gap's range. A settled state has fewer digits.
_BESIDE, _BESIDE_IF_SETTLED = 1e-9, 1e-6
_NEWTON_STEPS = 10  # One is enough for a straight gap.
_OTHER_STARTS = 4  # A curved gap may be zero in several places, and level at the first start.
_SWEPT_LIMITS = 4  # The tightest. The others are judged on the same trials.


class _Target(NamedTuple):
    row: int
    side: int


def breakpoint_scenarios(
    context: Context, point: OperatingPoint, known: Sequence[Array]
) -> list[Array]:
    """Those that drive each limit highest and lowest; with recourse, all."""
    model, box = context.model, context.box
    if not (model.layout.piecewise or has_switches(model.equations)):
        return []
    if not (breakpoints := _Breakpoints(context, point)).groups:
        return []
    context.progress("Verifying: the corners of tables, and the switches of conditions")
    simulator = context.with_part("simulator", "cvodes").simulator.rough
    tried: dict[bytes, tuple[Array, Array]] = {}

    def peaks(steps: Iterable[Array]) -> Array:
        """A row for each: the peaks, and then how low each limit ends."""
        for step in (steps := list(steps)):
            if step.tobytes() not in tried:
                try:
                    path = simulator.respond(point, step)
                    tried[step.tobytes()] = step, np.r_[path.peak, -path.excess[-1]]
                except SimulationError:  # The verification is to judge that.
                    tried[step.tobytes()] = step, np.full(2 * count, np.inf)
        return np.array([tried[step.tobytes()][1] for step in steps])

    count = len(model.layout.constraints)
    corners = () if known else box.random_corners(context.rng("breakpoints"), 2 * box.free.size)
    starts = [box.nominal, *(np.atleast_2d(w)[-1, -box.width.size :] for w in known), *corners]
    heights = peaks(starts)[:, :count]
    tightest = np.argsort(-finite(heights).max(axis=0) / (np.ptp(finite(heights), axis=0) + 1e-300))
    for row in tightest[:_SWEPT_LIMITS]:
        worst = starts[heights[:, row].argmax()]
        places = [worst, *breakpoints.combinations(worst)]
        worst = places[peaks(places)[:, row].argmax()]
        # One group after another from the worst so far, so that spikes add up.
        for group in breakpoints.groups * min(len(breakpoints.groups), 2):
            places = [worst, *(w for one in group for w in breakpoints.onto([one], worst))]
            worst = places[peaks(places)[:, row].argmax()]
    steps, found = zip(*tried.values(), strict=True)
    chosen = range(len(steps)) if model.layout.has_recourse else np.argmax(found, axis=0)
    return distinct(steps[place] for place in chosen)


class _Breakpoints:
    """Each of the `groups` has those of one quantity. One of the states counts once settled."""

    def __init__(self, context: Context, point: OperatingPoint) -> None:
        self._context, self._point, self._box = context, point, context.box
        s, values = context.model.symbolic()
        column = ca.substitute(ca.vertcat(*values[:3]), s.inputs, ca.SX.zeros(s.inputs.shape))
        switches, moving = nodes_of(column, COMPARISONS), ca.vertcat(s.states, s.unknowns)
        gaps = ca.vertcat(ca.SX(0, 1), *map(gap_of, switches), table_corners(column))
        self.groups: list[list[_Target]] = []
        if not (gaps.numel() and self._box.free.size):
            return
        held = ca.vertcat(s.decisions, s.disturbances, s.rest)
        by_moving, by_w = ca.jacobian(gaps, moving), ca.jacobian(gaps, s.disturbances)
        self._evaluate = Compiled([moving, held], [gaps, by_moving, by_w], (1, 2))
        self._settles = np.array([ca.depends_on(gap, moving) for gap in ca.vertsplit(gaps)])
        self._is_curved = [ca.depends_on(row, s.disturbances) for row in ca.vertsplit(by_w)]
        self._others = self._box.latin_hypercube(context.rng("breakpoints"), _OTHER_STARTS)
        normals = [self._at(w, any(self._settles))[1] for w in (self._box.nominal, *self._others)]
        self._reads = np.any(normals, axis=0)
        self._spans = abs(np.array(normals)).sum(axis=2).max(axis=0)
        groups: defaultdict[Any, list[_Target]] = defaultdict(list)
        for row, normal in enumerate(np.hstack(normals)):
            if normal.any():
                key = self._settles[row], *np.round(normal / normal[abs(normal).argmax()], 6)
                groups[key] += [_Target(row, k) for k in ((-1, 1) if row < len(switches) else (0,))]
        self.groups = list(groups.values())

    def combinations(self, start: Array) -> list[Array]:
        """Of bands and spikes in different disturbances, which may act only together."""
        narrow = [
            group
            for group in self.groups
            if len({t.row for t in group}) > 1 and not self._settles[group[0].row]
        ]
        narrow.sort(key=lambda group: (not any(t.side for t in group), len(group)))
        while math.prod(len(group) + 1 for group in narrow) > MAX_COMBINATIONS:
            if any(target.side for target in narrow.pop()) and narrow:
                self._context.warn(
                    f"The conditions on the disturbances have more than {MAX_COMBINATIONS} "
                    "combinations, and not all were tried. A limit may be broken where several "
                    "narrow bands hold at once."
                )
        choices = itertools.product(*([None, *group] for group in narrow))
        joint = (targets for choice in choices if len(targets := [*filter(None, choice)]) > 1)
        return [w for targets in joint for w in self.onto(targets, start)[:1]]

    def onto(self, targets: Sequence[_Target], start: Array) -> list[Array]:
        """The disturbances that meet all targets, and differ from `start` only where they must."""
        rows = [target.row for target in targets]
        starts = [start]
        if any(self._is_curved[row] for row in rows):
            starts += list(np.where(self._reads[rows].any(axis=0), self._others, start))
        found = (w for one in starts if (w := self._newton(targets, one)) is not None)
        width = np.where(self._box.width > 0, self._box.width, 1)
        return list({np.round(w / width, 7).tobytes(): w for w in found}.values())

    def _newton(self, targets: Sequence[_Target], w: Array) -> Array | None:
        box, (rows, sides) = self._box, np.array(targets).T
        settles, spans = self._settles[rows], self._spans[rows]
        beside = np.where(settles, _BESIDE_IF_SETTLED, _BESIDE)
        for _ in range(_NEWTON_STEPS):
            gaps, jacobian = (part[rows] for part in self._at(w, settles.any()))
            miss, jacobian = gaps / spans - sides * beside, jacobian / spans[:, None]
            if np.all(abs(miss) < beside / 2):
                return w
            step = np.linalg.lstsq(jacobian, miss)[0]
            held = ((w <= box.lower) & (step > 0)) | ((w >= box.upper) & (step < 0))
            aim = w - box.width * np.linalg.lstsq(jacobian * ~held, miss)[0]
            before, w = w, np.clip(aim, box.lower, box.upper)
            if not box.contains(w):  # The others give way first.
                inner = np.where(jacobian.any(axis=0), w, box.nominal)
                w = inner if box.contains(inner) else box.nearest(w, exactly=True)
            if np.array_equal(w, before):
                break
        return None

    def _at(self, w: Array, settles: bool) -> tuple[Array, Array]:
        """The gaps, and their Jacobian by the disturbances in shares of the ranges."""
        point, held = self._point, Algebra.hold(self._point, w)
        # Any branch will do for a proposal, and continuation would crawl over every corner.
        steady = self._plant.steady if settles else None
        root = steady.roots.solve(steady.variables_of(point), held) if steady else None
        rest = point.rest if root is None else root[: point.rest.size]
        gaps, by_moving, jacobian = map(finite, self._evaluate(rest, held))
        if root is not None:
            follows = self._plant.jacobians(Settled(root, held))[0][
                : rest.size, point.decisions.size :
            ]
            jacobian = jacobian + by_moving @ follows[:, : w.size]
        return gaps, jacobian * self._box.width

    @cached_property
    def _plant(self) -> SettledPlant:
        return SettledPlant(self._context.model, self._context.model._guarded)
