"""The steady states of a piecewise-linear model."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from backoff_fw.api import Array, Layout, Model, OperatingPoint, SimulationError
from backoff_fw_cpwl.form import Form, Sector
from backoff_fw_cpwl.path import find_root


def decision_spans(layout: Layout, decisions: Array) -> Array:
    """How far each decision can be expected to move, also where its range is open or vast."""
    guesses, widths = layout.decisions.nominal, layout.decisions.upper - layout.decisions.lower
    sizes = np.maximum(abs(decisions), np.where(guesses != 0, abs(guesses), 1.0))
    return np.where((widths > 0) & (widths <= 100 * sizes), widths, 10 * sizes)


class Balance:
    """The plant at rest, as a form in the rest, the imbalances and the decisions.

    Its values are the `equations`, each constraint's excess, and the objective. As in
    `Model.steady_states`, each integrator keeps its amount and has an imbalance that must be zero.
    """

    def __init__(self, source: Model, form: Form, centre: OperatingPoint, sizes: Array) -> None:
        layout, steady = source.layout, source.steady_states
        self._layout, self._centre = layout, centre
        states, rest, free = centre.states.size, sizes.size, steady.guess.size
        columns = free + centre.decisions.size + 1
        self.equations = slice(0, free)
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
            held = _constant_slopes(steady.equations[rest:], steady.variables)
            added[rest:free, :free], added[rest:free, -1] = held, -held[:, :rest] @ centre.rest
            added[:rest, rest:free] = _constant_slopes(steady.equations[:rest], steady.imbalances)
        self.form = form.derived(pick, variables, sparse.csr_array(added))
        self._along = self.form.direct.toarray()
        self._states, self._rest, self._free = states, rest, free

    def solve(self, decisions: Array) -> tuple[Array, Sector]:
        """The rest and the imbalances, by Algorithm 1 from the fit's centre; and the sector."""
        start = self._root(self._centre)
        along = np.column_stack([self._along[:, : self._free], self._offset(start, decisions)])
        found = find_root(self.form, along, self.equations, self.sizes)
        if found is None:
            raise SimulationError("no steady state: no path through the sectors leads to one")
        return start + found[0], found[1]

    def at(self, decisions: Array) -> OperatingPoint:
        root, sector = self.solve(decisions)
        affine = self.affine(sector, root, decisions)
        slopes = affine[self.form.size :][: self._rest, :-1]
        terms = abs(slopes) @ abs(np.concatenate([self.sizes, decisions]))
        imbalances = slice(self._rest, self._free)
        terms -= abs(slopes[:, imbalances]).sum(axis=1)
        if np.any(abs(slopes[:, imbalances] @ root[imbalances]) > 1e-7 * terms + 1e-14):
            raise SimulationError("no steady state: an integrator drifts at these decisions")
        states, unknowns = np.split(root[: self._rest], [self._states])
        return OperatingPoint(np.array(decisions, float), states, unknowns, float(affine[-1, -1]))

    def affine(self, sector: Sector, root: Array, decisions: Array) -> Array:
        """A sector's map, in moves from a point of the rest, the imbalances and the decisions."""
        along = self._along.copy()
        along[:, -1] = self._offset(root, decisions)
        return self.form.affine(sector, along)

    def root_moves(self, root: Array) -> tuple[Array, Array]:
        """The least and the most that a root may move: its imbalances must come to zero."""
        is_rest = np.arange(self._free) < self._rest
        return np.where(is_rest, -np.inf, -root), np.where(is_rest, np.inf, -root)

    def excess(self, point: OperatingPoint) -> Array:
        """Each constraint's excess before the step."""
        values = self.form.locate(self._offset(self._root(point), point.decisions))[1]
        return values[self.form.size + self._free : -1]

    def objective_range(self, point: OperatingPoint, spans: Array) -> float:
        """The most that the move of one decision by its span does to the objective."""
        sector = self.solve(self._inward(point.decisions))[1]
        slopes = self.affine(sector, self._root(point), point.decisions)[-1, :-1]
        by_rest, by_decisions = slopes[: self._rest], slopes[self._free :]
        net = abs(by_decisions + by_rest @ self.slope(point.decisions)) * spans
        # At a free optimum the net slopes are rounding errors.
        gross = abs(slopes) @ np.append(self.sizes, spans) + abs(point.objective)
        most = max(net.max(initial=0), 1e-4 * gross)
        # One decision with a prohibitive price must not make the others look free.
        return float(np.clip(abs(point.objective), 1e-3 * most, most))

    def _root(self, point: OperatingPoint) -> Array:
        return np.append(point.rest, np.zeros(self._free - self._rest))

    def _inward(self, decisions: Array) -> Array:
        """Decisions a trifle inside their ranges, where a kink on a bound has only one side."""
        lower, upper = self._layout.decisions.lower, self._layout.decisions.upper
        trifle = 1e-7 * decision_spans(self._layout, decisions) * (upper > lower)
        return np.clip(decisions, lower + trifle, upper - trifle)

    def slope(self, decisions: Array) -> Array:
        """The derivative of the rest by the decisions (23)."""
        root, sector = self.solve(self._inward(decisions))
        slopes = self.affine(sector, root, decisions)[self.form.size :][self.equations, :-1]
        by_root, by_decisions = slopes[:, : self._free] * self.sizes, slopes[:, self._free :]
        rows = abs(by_root).max(axis=1, initial=1e-150)[:, None]
        scaled = np.linalg.lstsq(by_root / rows, by_decisions / rows, rcond=1e-13)[0]
        return np.asarray(-scaled * self.sizes[:, None])[: self._rest]

    def _offset(self, root: Array, decisions: Array) -> Array:
        return np.asarray(self._along @ np.concatenate([root, decisions, [1.0]]))


def _constant_slopes(expressions: Any, symbols: Any) -> Array:
    return np.asarray(ca.evalf(ca.jacobian(expressions, symbols)).full())
