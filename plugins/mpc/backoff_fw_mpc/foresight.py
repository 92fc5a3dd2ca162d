"""The paper's policy: each worst disturbance sequence gets an input sequence of its own."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from backoff_fw.api import Array, Context, LinearProblem, SolverError, distinct
from backoff_fw.control import markov_parameters, spectral_radius
from backoff_fw_mpc.constrained_plant import TOLERANCE, BendersCut, ConstrainedPlant, solved
from backoff_fw_mpc.lqr import lqr

_ROUNDING = 1e-14  # Of the largest pulse so far.
_LENGTHS = 48  # Of the sequences under other motions. Fewer than all still give a bound.


def worst_sequences(response: Array, low: Array, high: Array) -> Array:
    """For each row of a pulse response, the sequence that is worst at its last step.

    It is the bound with the sign of each coefficient (the paper's equation 9). The worst sequence
    for an earlier step is the end of this one. The axes are row, time and disturbance.
    """
    backwards = np.moveaxis(response[::-1], 0, 1)
    size = abs(backwards * (high - low))
    # A tail that has died out keeps its sign; only rounding beside a true zero is dropped.
    felt = size > _ROUNDING * np.maximum.accumulate(size.max(axis=2, initial=0), axis=1)[..., None]
    return np.where(felt, np.where(backwards > 0, high, low), 0.0)


class Foresight:
    """Tells whether margins let the inputs answer every worst sequence, known in advance.

    One input sequence often serves many disturbance sequences at once, which one LP on the
    envelope of their responses shows. A group that fails is halved, down to a single sequence,
    and the duals of that sequence's LP are the cut.
    """

    def __init__(self, context: Context, plant: ConstrainedPlant, steps: int) -> None:
        self._context, self._solver = context, context.solver("lp")
        radius = spectral_radius(plant.A)
        G, _, direct = plant.rows.pick(plant.by_margins.any(axis=1))
        signs = markov_parameters(plant.A / max(1, radius), plant.E, G, direct, steps)
        self._sequences, self._equilibria = self._worst(plant, signs), plant.equilibria
        if radius > 10 ** (1 / steps):  # Responses are added up, so they must not grow.
            size, inputs = plant.B.shape
            plant = plant.under(lqr(plant.A, plant.B, np.eye(size), np.eye(inputs)).gain)
        self._plant, self._response = plant, plant.response(steps)
        self._steps, self._problem = steps, self._programme(*plant.in_time(plant.rows, steps))
        self._failed: Array | None = None

    def cut(self, room: Array) -> BendersCut | None:
        """What is missing in `room`, or None if it is enough."""
        if self._failed is not None and (cut := self._try(self._failed, room)):
            return cut
        # The longest sequences are the likeliest to fail, and give the deepest cuts.
        for lengths in (np.s_[-1:], np.s_[:-1]):
            for sequences in self._sequences:
                if len(responses := self._responses(sequences)[lengths]):
                    for cut in self._halving(responses, room):
                        return cut
        return None

    def _worst(self, plant: ConstrainedPlant, signs: Array) -> list[Array]:
        """For each row, what `_responses` makes its worst sequences of."""
        return list(np.unique(worst_sequences(signs, plant.low, plant.high), axis=0))

    def _responses(self, longest: Array) -> Array:
        """The rows under each end of a sequence, by its length less one and then by time."""
        responses = np.moveaxis(self._response @ longest[::-1].T, 2, 0).copy()
        for length in range(1, len(longest)):
            responses[length, 1:] += responses[length - 1, :-1]
        return responses

    def _halving(self, responses: Array, room: Array) -> Iterator[BendersCut]:
        cut = self._try(responses.max(axis=0), room)
        if cut and len(responses) == 1:
            self._failed = responses[0].copy()
            yield cut
        elif cut:
            for half in np.array_split(responses, 2)[::-1]:
                yield from self._halving(half, room)

    def _try(self, response: Array, room: Array) -> BendersCut | None:
        if np.all(response <= room + TOLERANCE):
            return None
        equations = self._problem.row_lower.size - response.size
        problem = self._problem.changed(
            row_upper=np.r_[np.zeros(equations), (room - response).ravel()]
        )
        try:
            _, shortfall, duals = solved(self._context, self._solver, problem)
        except SolverError:
            if not equations:
                raise
            # A simplex basis may run the dynamics backwards, where quick modes blow up.
            rows = self._plant.by_inputs(self._steps)
            self._problem = self._programme(sparse.csr_array((0, rows.shape[1])), rows)
            return self._try(response, room)
        weights = -duals[equations:].reshape(response.shape).sum(axis=0)
        return BendersCut(weights, shortfall + weights @ room) if shortfall > TOLERANCE else None

    def _programme(self, dynamics: Any, rows: Any) -> LinearProblem:
        """The least shortfall, on all rows alike, with which some inputs keep them."""
        equations, count = dynamics.shape
        return LinearProblem(
            name="foresight",
            cost=np.r_[np.zeros(count), 1],
            matrix=sparse.block_array([[dynamics, None], [rows, -np.ones((rows.shape[0], 1))]]),
            row_lower=np.r_[np.zeros(equations), np.full(rows.shape[0], -np.inf)],
            lower=np.r_[np.full(count, -np.inf), 0],
        )


class MotionForesight(Foresight):
    """Under motions and sets. Its sequences are all admissible, so what fails here cannot be done.

    The plant starts from any rest that the constants allow. That rest must keep the rows too, so
    it comes as one more step, before the first.
    """

    def _worst(self, plant: ConstrainedPlant, signs: Array) -> list[Array]:
        motions, count = plant.motions, len(signs)
        lengths = np.unique(np.geomspace(1, count, _LENGTHS).round().astype(int))
        found = []
        for row in plant.gradients(signs, signs.sum(axis=0)):
            gradients = np.array([np.pad(row[-n:], ((0, count - n), (0, 0))) for n in lengths])
            gradients[:, 0] = np.where(motions.constants, row[0], gradients[:, 0])
            sequences = distinct(motions.nearest(motions.worst(gradients)))
            found.append((np.array(sequences) - motions.box.nominal) / plant.reach)
        return distinct(found)

    def _responses(self, sequences: Array) -> Array:
        count, moving = sequences.shape[1], sequences * ~self._plant.motions.constants
        spectra = np.fft.rfft(moving, 2 * count, 1), np.fft.rfft(self._response, 2 * count, 0)
        responses = np.fft.irfft(np.einsum("sfd,frd->sfr", *spectra), 2 * count, 1)[:, :count]
        at_rest = sequences[:, :1] @ self._equilibria[0].T
        return np.concatenate([at_rest, at_rest + responses], axis=1)

    def _programme(self, dynamics: Any, rows: Any) -> LinearProblem:
        shifts = self._equilibria[1]
        rows = sparse.vstack([sparse.csr_array((len(shifts), rows.shape[1])), rows])
        shifts = sparse.csr_array(np.tile(shifts, (rows.shape[0] // len(shifts), 1)))
        unshifted = sparse.csr_array((dynamics.shape[0], shifts.shape[1]))
        return super()._programme(
            sparse.hstack([dynamics, unshifted]), sparse.hstack([rows, shifts])
        )
