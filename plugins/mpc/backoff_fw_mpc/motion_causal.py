"""The causal policy under motions and sets."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from backoff_fw.api import Array, Context, LinearProblem, Mask, SimulationError
from backoff_fw_mpc.causal import Causal
from backoff_fw_mpc.constrained_plant import ConstrainedPlant

_CURVED = 1e-4  # Of a row's swing. Planes close in on a curved set only slowly.
_MAX_ROUNDS = 300  # Of new planes. An ellipsoid needs a few dozen.


class MotionCausal(Causal):
    """The inputs also rest at values that are linear in the constants.

    For each row, disturbance and age the LP has a *coefficient*: the pulse response for one that
    moves, the step response for a step, and the steady gain for a constant. A *term* is the most
    that the range makes of a coefficient. The row's worst case is the sum of the moving terms, and
    the lasting terms of the worst age. A `max_rate` enters by its duals, which change the
    coefficients at a price. The disturbances of a set share a term, which lies above a plane for
    each point of the set that has proved to matter (Kelley, 1960).
    """

    def __init__(self, context: Context, plant: ConstrainedPlant, steps: int) -> None:
        super().__init__(context, plant, steps)
        motions, box = plant.motions, plant.motions.box
        self._gains, self._shifts = plant.equilibria
        in_set = np.zeros(box.nominal.size, dtype=bool)
        if box.uncertainty:
            in_set |= box.uncertainty.reads.any(axis=0)
            self._tolerance = _CURVED
        shared = [
            group for group in (in_set & motions.free, in_set & motions.lasting) if group.any()
        ]
        self._groups = np.array([*shared, *np.diag(~in_set)[~in_set]])
        self._shared, self._rounds = len(shared), 0
        self._planes: dict[int, list[tuple[int, int, Array]]] = {}
        """By row: the group, the age and the point of each plane beyond those along the axes."""

    def _need(self, response: Array, x: Array | None) -> Array:
        if x is None:
            return self._plant.need(response, self._gains)
        moved = self._shifts @ x[self._path : self._first].reshape(len(self._plant.reach) + 1, -1).T
        return np.asarray(self._plant.need(response, self._gains + moved[:, :-1]) + moved[:, -1])

    def _grown(self, x: Array | None) -> bool:
        assert x is not None
        ages, count, is_cut = self._span + 1, len(self._plant.reach), False
        rows = np.flatnonzero(self._kept).tolist()
        for row, own in zip(rows, np.split(x[self._first : -1], len(rows)), strict=True):
            coefficients, terms = np.vsplit(own[:-1].reshape(-1, ages), [count])
            for index, group in enumerate(self._groups[: self._shared]):
                points = self._farthest(coefficients.T, group)
                gaps = np.sum(points * coefficients.T, axis=1) - terms[index]
                for age in np.flatnonzero(gaps > _CURVED / (2 * ages)).tolist():
                    self._planes.setdefault(row, []).append((index, age, points[age]))
                    is_cut = True
        self._rounds += is_cut
        if self._rounds > _MAX_ROUNDS:
            raise SimulationError(f"{_MAX_ROUNDS} rounds of planes did not close in on the set")
        return is_cut or super()._grown(x)

    def _farthest(self, directions: Array, group: Mask) -> Array:
        plant = self._plant
        points = plant.motions.farthest(directions * group / plant.reach)
        return np.asarray((points - plant.motions.box.nominal) / plant.reach * group)

    def _build(self) -> LinearProblem:
        """Variables: states and inputs; the rest under each constant, and under the gain error;
        for each row its coefficients, terms, duals and worst age; and the shortfall."""
        plant, ages, count = self._plant, self._span + 1, len(self._plant.reach)
        motions, rows = plant.motions, np.flatnonzero(self._kept).tolist()
        dynamics = sparse.kron(sparse.eye_array(count), plant.in_time(plant.rows, ages - 2)[0])
        pulses = (plant.E * ~motions.constants).T
        start = np.pad(pulses, ((0, 0), (0, (ages - 2) * len(plant.A)))).ravel()
        self._path = dynamics.shape[1]
        self._first = self._path + (count + 1) * self._shifts.shape[1]
        by_response, known = zip(*map(self._response, rows), strict=True)
        definition, worst, total = self._worst_case()
        bounds = sparse.block_diag([sparse.vstack([self._above(row), worst]) for row in rows])
        each = sparse.eye_array(len(rows))
        offsets = np.pad(
            self._shifts[rows] * plant.is_offset, ((0, 0), (self._first - self._shifts.shape[1], 0))
        )
        dynamics = sparse.hstack(
            [dynamics, sparse.csr_array((start.size, self._first - self._path))]
        )
        matrix = sparse.block_array(
            [
                [dynamics, None, None],
                [-sparse.vstack(by_response), sparse.kron(each, definition), None],
                [None, bounds, None],
                [sparse.csr_array(offsets), sparse.kron(each, total), -np.ones((len(rows), 1))],
            ]
        )
        fixed, others = np.r_[start, *known], bounds.shape[0] + len(rows)
        own = np.where(np.arange(total.size) < count * ages, -np.inf, 0)
        # Nothing bounds a rest that no row asks for, and the feedback must not have one.
        is_used = np.repeat([*motions.constants, plant.is_offset], self._shifts.shape[1])
        free = np.r_[np.full(self._path, np.inf), np.where(is_used, np.inf, 0)]
        return LinearProblem(
            name="causal",
            cost=np.eye(1, matrix.shape[1], matrix.shape[1] - 1)[0],
            matrix=matrix,
            row_lower=np.r_[fixed, np.full(others, -np.inf)],
            row_upper=np.r_[fixed, np.zeros(others)],
            lower=np.r_[-free, np.tile(own, len(rows)), 0],
            upper=np.r_[free, np.full(len(rows) * own.size + 1, np.inf)],
        )

    def _response(self, row: int) -> tuple[Any, Array]:
        """A row's response by disturbance and age: its matrix on the first variables, and the rest.

        That of a constant is its steady gain, at the first age.
        """
        plant, ages = self._plant, self._span + 1
        constants, first = plant.motions.constants, np.eye(ages, 1)
        later = sparse.kron(
            np.eye(ages, ages - 1, -1), np.hstack(plant.rows.pick([row])[:2]), "csr"
        )
        by_path = sparse.kron(sparse.diags_array(1.0 * ~constants), later)
        by_rests = np.kron(
            np.eye(constants.size, constants.size + 1) * constants[:, None],
            first * self._shifts[row],
        )
        known = np.where(constants, self._gains[row], plant.rows.disturbances[row])
        return sparse.hstack([by_path, sparse.csr_array(by_rests)]), np.kron(known, first[:, 0])

    def _worst_case(self) -> tuple[Any, Any, Array]:
        """On a row's own variables: what equals its response, what the worst age must exceed, and
        its worst case."""
        plant, motions, ages = self._plant, self._plant.motions, self._span + 1
        same = sparse.eye_array(ages)
        difference = same - sparse.eye_array(ages, k=-1)
        coefficients = sparse.block_diag([difference if own else same for own in motions.lasting])
        duals = sparse.kron(
            sparse.csr_array(np.eye(motions.limited.size)[:, motions.limited]), difference
        )
        is_lasting = (self._groups & motions.lasting).any(axis=1)
        unused = sparse.csr_array((coefficients.shape[0], is_lasting.size * ages))
        definition = sparse.hstack([coefficients, unused, duals, -duals, unused[:, :1]])
        prices = np.tile((motions.change / plant.reach)[motions.limited], 2)
        lasting = np.r_[0 * plant.reach, is_lasting, 0 * prices]
        worst = sparse.hstack(
            [sparse.kron(sparse.csr_array(lasting[None]), same), -np.ones((ages, 1))]
        )
        total = np.r_[np.repeat(np.r_[0 * plant.reach, ~is_lasting, prices], ages), 1]
        return definition, worst, total[None]

    def _above(self, row: int) -> Any:
        """On a row's own variables: each plane less its term."""
        ages, count = self._span + 1, len(self._plant.reach)
        width = count + len(self._groups) + 2 * int(self._plant.motions.limited.sum())
        planes = [(index, age, point) for index, point in self._axes for age in range(ages)]
        groups, at, points = map(np.array, zip(*planes, *self._planes.get(row, []), strict=True))
        each, columns = np.nonzero(points)
        rows = np.r_[each, np.arange(len(points))]
        columns = np.r_[columns, count + groups] * ages + at[rows]
        values = np.r_[points[points != 0], -np.ones(len(points))]
        return sparse.csr_array((values, (rows, columns)), (len(points), width * ages + 1))

    @cached_property
    def _axes(self) -> list[tuple[int, Array]]:
        """Each group's farthest points along its axes. For a lone disturbance those are all."""
        return [
            (index, point)
            for index, group in enumerate(self._groups)
            for axes in [np.diag(1.0 * group)[group]]
            for point in self._farthest(np.vstack([axes, -axes]), group)
        ]
