"""The steady states of a piecewise-linear model."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from backoff_fw.api import Array, Layout, Model, OperatingPoint, SimulationError
from backoff_fw_cpwl.canonical_form import NestedForm, Sector
from backoff_fw_cpwl.katzenelson import find_near_root, find_root

_VAST = 100  # A range of more times its decision's size is only written to be out of the way.
_OPEN_SPAN = 10  # The multiple of its size by which such a decision is expected to move.
_DRIFT = 1e-7  # Of an equation's terms: the imbalance that an LP solver may leave.
_LEAST_DRIFT = 1e-14  # Rounding, for an equation whose terms are all zero.
_INWARD = 1e-7  # Of a span: clear of rounding, and too short to pass another boundary.
_RANK = 1e-13  # A singular value below this share of the largest is a rounding error.


def decision_spans(layout: Layout, decisions: Array) -> Array:
    """How far each decision can be expected to move, also where its range is open or vast."""
    guesses, widths = layout.decisions.nominal, layout.decisions.upper - layout.decisions.lower
    sizes = np.maximum(abs(decisions), np.where(guesses != 0, abs(guesses), 1.0))
    return np.where((widths > 0) & (widths <= _VAST * sizes), widths, _OPEN_SPAN * sizes)


class RestJacobians(NamedTuple):
    """By the decisions, which the rest follows. The partials are by the root and the decisions."""

    rest: Array
    excess: Array
    objective: Array
    objective_partials: Array


class Balance:
    """The plant at rest, as a form in the rest, the imbalances and the decisions.

    Its values are the equations, each constraint's excess, and the objective. As in
    `Model.steady_states`, each integrator keeps its amount and has an imbalance that must be zero.
    """

    def __init__(
        self, source: Model, form: NestedForm, centre: OperatingPoint, sizes: Array
    ) -> None:
        layout, steady = source.layout, source.steady_states
        self.layout, self._centre = layout, centre
        self._last: tuple[Array, RestJacobians] | None = None
        states, rest, free = centre.states.size, sizes.size, steady.guess.size
        columns = free + centre.decisions.size + 1
        self._equations = slice(0, free)
        select = sparse.eye_array(columns, format="csr")
        constants = np.concatenate([np.zeros(layout.inputs.size), layout.disturbances.nominal])
        pinned = np.flatnonzero(layout.states.stack("pinned"))
        at_rest = select[:rest].tolil()
        at_rest[pinned, pinned], at_rest[pinned, -1] = 0, centre.states[pinned]
        held = sparse.csr_array(constants[:, None]) @ select[-1:]
        variables = sparse.vstack([at_rest, select[free:-1], held, at_rest, select[-1:]])
        count = len(layout.constraints) + 1
        rates = np.setdiff1d(np.arange(rest), pinned)
        pick = sparse.lil_array((free + count, form.direct.shape[0] - form.size))
        pick[rates, rates] = 1
        pick[free + np.arange(count), rest + np.arange(count)] = 1
        added = np.zeros((free + count, columns))
        added[pinned, pinned], added[pinned, -1] = 1, -centre.states[pinned]
        self.sizes = np.concatenate([sizes, np.ones(free - rest)])
        if free > rest:
            held = _constant_jacobian(steady.equations[rest:], steady.variables)
            added[rest:free, :free], added[rest:free, -1] = held, -held[:, :rest] @ centre.rest
            added[:rest, rest:free] = _constant_jacobian(steady.equations[:rest], steady.imbalances)
        self.form = form.derived(pick, variables, sparse.csr_array(added))
        self._columns = self.form.direct.toarray()
        self._states, self._rest, self._free = states, rest, free

    def solve(self, decisions: Array) -> tuple[Array, Sector]:
        """The rest and the imbalances, by Algorithm 1 from the fit's centre; and the sector."""
        start = self._root(self._centre)
        found = find_root(self.form, self._from(start, decisions), self._equations, self.sizes)
        if found is None:
            raise SimulationError("no steady state: no path through the sectors leads to one")
        return start + found[0], found[1]

    def sector_near(self, root: Array, decisions: Array) -> Sector | None:
        """That of the steady state, if a guess of its root is good enough to need no path."""
        found = find_near_root(self.form, self._from(root, decisions), self._equations, self.sizes)
        return None if found is None else found[1]

    def at(self, decisions: Array) -> OperatingPoint:
        root, sector = self.solve(decisions)
        affine = self.affine(sector, root, decisions)
        jacobian = affine[self.form.size :][: self._rest, :-1]
        terms = abs(jacobian) @ abs(np.concatenate([self.sizes, decisions]))
        imbalances = slice(self._rest, self._free)
        terms -= abs(jacobian[:, imbalances]).sum(axis=1)
        if np.any(abs(jacobian[:, imbalances] @ root[imbalances]) > _DRIFT * terms + _LEAST_DRIFT):
            raise SimulationError("no steady state: an integrator drifts at these decisions")
        states, unknowns = np.split(root[: self._rest], [self._states])
        return OperatingPoint(np.array(decisions, float), states, unknowns, float(affine[-1, -1]))

    def affine(self, sector: Sector, root: Array, decisions: Array) -> Array:
        """A sector's map, in moves from a point of the rest, the imbalances and the decisions."""
        columns = self._columns.copy()
        columns[:, -1] = self._offset(root, decisions)
        return self.form.affine(sector, columns)

    def root_moves(self, root: Array) -> tuple[Array, Array]:
        """The least and the most that a root may move: its imbalances must come to zero."""
        is_rest = np.arange(self._free) < self._rest
        return np.where(is_rest, -np.inf, -root), np.where(is_rest, np.inf, -root)

    def excess(self, point: OperatingPoint) -> Array:
        """Each constraint's excess before the step."""
        values = self.form.locate(self._offset(self._root(point), point.decisions))[1]
        return values[self.form.size + self._free : -1]

    def jacobians(self, decisions: Array) -> RestJacobians:
        """Equations 23 and 24 of Figueroa and Desages (2003). The last ones are kept."""
        if self._last is None or not np.array_equal(self._last[0], decisions):
            self._last = decisions.copy(), self._jacobians(decisions)
        return self._last[1]

    def _jacobians(self, decisions: Array) -> RestJacobians:
        # A trifle inside the ranges, since a kink on a bound has only one side.
        lower, upper = self.layout.decisions.lower, self.layout.decisions.upper
        trifle = _INWARD * decision_spans(self.layout, decisions) * (upper > lower)
        root, sector = self.solve(np.clip(decisions, lower + trifle, upper - trifle))
        partials = self.affine(sector, root, decisions)[self.form.size :, :-1]
        by_root, by_decisions = np.hsplit(partials[self._equations], [self._free])
        rows = abs(by_root * self.sizes).max(axis=1, initial=1e-150)[:, None]
        scaled = np.linalg.lstsq(by_root * self.sizes / rows, by_decisions / rows, rcond=_RANK)[0]
        rest = (-scaled * self.sizes[:, None])[: self._rest]
        values = partials[self._free :, : self._rest] @ rest + partials[self._free :, self._free :]
        return RestJacobians(rest, values[:-1], values[-1], partials[-1])

    def _root(self, point: OperatingPoint) -> Array:
        return np.append(point.rest, np.zeros(self._free - self._rest))

    def _from(self, root: Array, decisions: Array) -> Array:
        return np.column_stack([self._columns[:, : self._free], self._offset(root, decisions)])

    def _offset(self, root: Array, decisions: Array) -> Array:
        return np.asarray(self._columns @ np.concatenate([root, decisions, [1.0]]))


def _constant_jacobian(expressions: Any, symbols: Any) -> Array:
    return np.asarray(ca.evalf(ca.jacobian(expressions, symbols)).full())
