"""Uncertainty sets that cannot be meant, and inequalities that cut nothing off."""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, Indices, Mask, finite, without_numerical_warnings
from backoff_fw._errors import Mistake
from backoff_fw._models.compiled import Compiled
from backoff_fw._models.sets.factor import box_samples
from backoff_fw._models.uncertainty import UncertaintySet
from backoff_fw._plugins.context import Context

_TABLE = "model.uncertainty"
_ROUNDING = 1e-12  # Of how far an excess moves in the box.
_CLIMBS = 4  # In search of what an inequality cuts off, where no sample shows it.
_MOST_NAMED = 6  # Disturbances in a message.


def set_mistakes(context: Context) -> list[Mistake]:
    """What is wrong with the study's uncertainty set. It warns of what has no effect."""
    if (uncertainty := context.box.uncertainty) is None:
        return []
    with without_numerical_warnings():
        checks = _SetChecks(context, uncertainty)
        if mistakes := [*checks.of_inequalities()] or [*checks.of_nominal_point()]:
            return mistakes
        why = "It holds all over the disturbances' ranges, and so cuts nothing off them."
        context._run.leave_out(checks.idle_keys(), why)
    return []


class _SetChecks:
    def __init__(self, context: Context, uncertainty: UncertaintySet) -> None:
        self._box = box = context.box
        self._layout, self._set, self._reads = context.model.layout, uncertainty, uncertainty.reads
        self._keys = np.array([f"{_TABLE}.{name}" for name in uncertainty.names])
        self._samples = np.vstack([box.nominal, box_samples(box.lower, box.upper, box.nominal)])
        self._excess: Array = uncertainty.excess(self._samples.T).full().T
        self._rounding = _ROUNDING * np.ptp(finite(self._excess), axis=0)

    def of_inequalities(self) -> Iterator[Mistake]:
        box, is_cut_off = self._box, np.any(self._excess > 0, axis=1)
        for key in dict.fromkeys(self._keys.tolist()):
            rows = np.flatnonzero(self._keys == key)
            undefined = np.isnan(self._excess[:, rows]).any(axis=1) & ~is_cut_off
            reads = np.asarray(self._reads[rows].any(axis=0))
            if not reads.any():
                message = "reads no disturbance. Write it in terms of some, or remove it."
                yield Mistake(key, message)
            elif undefined.any():
                where = self._at(self._samples[undefined.argmax()], reads)
                message = f"gives no number at {where}, so it cannot say whether that may occur. "
                yield Mistake(key, message + "Rewrite it, or narrow the disturbances' ranges.")
            elif self._layout.states.size:  # Without states, no motion differs from a step.
                faults = (self._of_motions(self._reads[row] & (box.width > 0)) for row in rows)
                if fault := next(filter(None, faults), ""):
                    yield Mistake(key, fault)

    def _of_motions(self, reads: Mask) -> str:
        labels = np.array(self._layout.disturbances.labels)
        moving = reads & self._box.having("any")
        if moving.any() and (others := np.flatnonzero(reads & ~moving)).size:
            return (
                f'joins {labels[moving][0]}, whose motion is "any", with {labels[others[0]]}, '
                f'whose motion is "{self._box.motion[others[0]]}". Give them the same motion, or '
                "an inequality each."
            )
        if (limited := moving & np.isfinite(self._box.max_rate)).any():
            return (
                f"reads {labels[limited][0]}, which has a max_rate, and no search holds a signal "
                "to both. Remove the max_rate, or bound that disturbance by its min and max alone."
            )
        return ""

    def of_nominal_point(self) -> Iterator[Mistake]:
        box, excess = self._box, self._excess[0]
        # A row that reads only disturbances without a range belongs to no factor.
        broken = ~self._reads[:, box.free].any(axis=1) & (excess > _ROUNDING * self._terms())
        if broken.any():
            yield self._empty(np.flatnonzero(broken)[:1])
        for own, factor in box._factors:
            if not factor.contains(box.nominal[None, own])[0]:
                rows = np.flatnonzero(self._reads[:, own].any(axis=1))
                yield self._empty(rows) if factor.is_empty() else self._off_nominal(rows)

    def _terms(self) -> Array:
        point = ca.SX.sym("point", self._box.nominal.size)
        jacobian = Compiled([point], [ca.jacobian(self._set.excess(point), point)], (0,))
        return abs(finite(jacobian(self._box.nominal)[0])) @ abs(self._box.nominal)

    def _empty(self, rows: Indices) -> Mistake:
        names = list(dict.fromkeys(self._set.names[row] for row in rows))
        key, what = _TABLE, f"{', '.join(names[:-1])} and {names[-1]} together"
        if len(names) == 1:
            key, what = self._keys[rows[0]], "it"
        message = (
            f"leaves an empty set: no disturbance within the ranges was found to meet {what}. "
        )
        return Mistake(str(key), message + "Check the figures, and the direction of each <= or >=.")

    def _off_nominal(self, rows: Indices) -> Mistake:
        shares = self._excess[0, rows] / np.where(self._rounding > 0, self._rounding, 1)[rows]
        row = rows[np.nanargmax(shares)]
        return Mistake(
            str(self._keys[row]),
            f"leaves out the nominal point, {self._at(self._box.nominal, self._reads[row])}, where "
            f"it fails by {self._excess[0, row]:.3g}. The plant rests there, so the set must hold "
            "it. Centre the set on the nominal values, or change them.",
        )

    def idle_keys(self) -> Iterator[str]:
        cuts = np.any(self._excess > self._rounding, axis=0)
        for key in dict.fromkeys(self._keys.tolist()):
            rows = np.flatnonzero(self._keys == key)
            if not (cuts[rows].any() or any(map(self._cuts_between_samples, rows.tolist()))):
                yield key

    def _cuts_between_samples(self, row: int) -> bool:
        from scipy.optimize import minimize

        box, scale = self._box, self._rounding[row] / _ROUNDING or 1.0
        shares = ca.SX.sym("shares", box.nominal.size)
        cost = -self._set.excess(box.lower + box.width * shares)[row] / scale
        function = Compiled([shares], [cost, ca.gradient(cost, shares)])
        starts = self._samples[np.argsort(-self._excess[:, row])[:_CLIMBS]] - box.lower
        return any(
            minimize(
                lambda at: tuple(map(finite, function(at))),
                finite(start / box.width),
                jac=True,
                bounds=[(0, 1)] * start.size,
            ).fun
            < -_ROUNDING
            for start in starts
        )

    def _at(self, point: Array, named: Mask) -> str:
        labels = self._layout.disturbances.labels
        values = [f"{labels[index]} = {point[index]:.6g}" for index in np.flatnonzero(named)]
        return ", ".join(values[:_MOST_NAMED] + ["..."] * (len(values) > _MOST_NAMED))
