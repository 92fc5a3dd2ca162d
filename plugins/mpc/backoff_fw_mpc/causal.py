"""The causal policy: inputs are linear in the disturbances up to the step before."""

import numpy as np
from scipy import sparse

from backoff_fw.api import Array, Context, LinearProblem
from backoff_fw.control import markov_parameters
from backoff_fw_mpc.constrained_plant import TOLERANCE, BendersCut, ConstrainedPlant, solved
from backoff_fw_mpc.scaled_plant import LinearRows, worst_sum

_FIRST_SPAN = 32  # Samples. Most feedbacks are done by then, and the span doubles for the others.


class Causal:
    """Tells whether margins let a linear feedback keep every row, under every sequence.

    The feedback is the same at each step, so its variables are its response to one pulse of each
    disturbance, and the worst case of a row is the sum of that response's absolute values.

    The LP holds only the rows that have proved to matter, over the first `span` steps. That is a
    relaxation, so its cuts hold. Its answer, with the inputs at rest afterwards, is then tried on
    all rows and steps, and the LP grows until that passes.
    """

    _tolerance = 2 * TOLERANCE

    def __init__(self, context: Context, plant: ConstrainedPlant, steps: int) -> None:
        self._context, self._plant, self._steps = context, plant, steps
        self._solver = context.solver("lp")
        self._span = min(steps, _FIRST_SPAN)
        self._kept = np.zeros(len(plant.fixed), dtype=bool)
        self._problem: LinearProblem | None = None

    def cut(self, room: Array) -> BendersCut | None:
        """What is missing in `room`, or None if it is enough."""
        plant = self._plant
        while True:
            states, x = plant.E, None
            response = plant.rows.disturbances[None]
            if self._problem is not None:
                count = int(self._kept.sum())
                upper = np.r_[self._problem.row_upper[:-count], room[self._kept]]
                x, shortfall, duals = solved(
                    self._context, self._solver, self._problem.changed(row_upper=upper)
                )
                if shortfall > TOLERANCE:
                    weights = np.zeros(room.size)
                    weights[self._kept] = -duals[-count:]
                    return BendersCut(weights, shortfall + float(weights @ room))
                response, states = self._responses(x)
            with np.errstate(all="ignore"):
                left = self._steps + 1 - len(response)
                tail = markov_parameters(plant.A, states, plant.rows.states, 0 * response[0], left)
                broken = ~(self._need(np.vstack([response, tail]), x) <= room + self._tolerance)
            if (broken & ~self._kept).any():
                self._kept |= broken
            elif not (broken.any() and self._grown(x)):
                return None
            self._problem = self._build()

    def _need(self, response: Array, x: Array | None) -> Array:
        """How far each row can rise under the LP's answer, which has this pulse response."""
        return worst_sum(response, self._plant.low, self._plant.high)

    def _grown(self, x: Array | None) -> bool:
        """Make the LP less of a relaxation, if it still is one."""
        before, self._span = self._span, min(2 * self._span, self._steps)
        return self._span > before

    def _responses(self, x: Array) -> tuple[Array, Array]:
        """All rows over the span, and the states that follow it, for each disturbance."""
        plant = self._plant
        shape = (plant.E.shape[1], self._span, sum(plant.B.shape))
        path = np.moveaxis(x[: np.prod(shape)].reshape(shape), 0, 2)
        response = np.hstack(plant.rows[:2]) @ path
        return np.vstack([plant.rows.disturbances[None], response]), np.hstack(
            [plant.A, plant.B]
        ) @ path[-1]

    def _build(self) -> LinearProblem:
        """Variables: states and inputs, each quantity's rises, its falls, and the shortfall."""
        plant, span = self._plant, self._span
        rows = plant.rows.pick(self._kept)
        quantities, factors = _quantities(rows)
        dynamics, values = plant.in_time(quantities, span - 1)
        pulses = sparse.eye_array(plant.E.shape[1])
        dynamics, values = (sparse.kron(pulses, part) for part in (dynamics, values))
        start = np.pad(plant.E.T, ((0, 0), (0, (span - 1) * len(plant.A)))).ravel()
        parts = sparse.eye_array(values.shape[0])

        def sums(signed: Array) -> Array:
            worst = np.maximum(
                signed * plant.low[:, None, None], signed * plant.high[:, None, None]
            )
            return np.concatenate(list(np.tile(worst, span)), axis=1)

        direct = worst_sum(rows.disturbances[None], plant.low, plant.high)
        matrix = sparse.block_array(
            [
                [dynamics, None, None, None, None],
                [values, -parts, parts, None, None],
                [None, sums(factors), sums(-factors), direct[:, None], -np.ones((len(factors), 1))],
            ]
        )
        free, signed = dynamics.shape[1], 2 * values.shape[0]
        fixed = np.r_[start, np.zeros(values.shape[0])]
        return LinearProblem(
            name="causal",
            cost=np.r_[np.zeros(free + signed + 1), 1],
            matrix=matrix,
            row_lower=np.r_[fixed, np.full(len(factors), -np.inf)],
            row_upper=np.r_[fixed, np.zeros(len(factors))],
            lower=np.r_[np.full(free, -np.inf), np.zeros(signed), 1, 0],
            upper=np.r_[np.full(free + signed, np.inf), 1, np.inf],
        )


def _quantities(rows: LinearRows) -> tuple[LinearRows, Array]:
    """Rows that are multiples of one another, as upper and lower limits are, share a quantity.

    Returns the quantities, and the factors that give each row from them.
    """
    both = np.hstack(rows[:2])
    largest = both[np.arange(len(both)), abs(both).argmax(axis=1)]
    unit = both / np.where(largest != 0, largest, 1)[:, None]
    _, first, which = np.unique(unit.round(12) + 0, axis=0, return_index=True, return_inverse=True)
    factors = (
        np.eye(len(first))[which]
        * (largest / np.where(largest != 0, largest, 1)[first][which])[:, None]
    )
    return rows.pick(first), factors
