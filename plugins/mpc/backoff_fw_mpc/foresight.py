"""The paper's policy: each worst disturbance sequence gets an input sequence of its own."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from backoff_fw.api import Array, Context, LinearProblem
from backoff_fw_mpc.linear import pulse_response, spectral_radius
from backoff_fw_mpc.riccati import regulator
from backoff_fw_mpc.rows import TOLERANCE, Cut, Limited, solved


def worst_sequences(response: Array, low: Array, high: Array) -> Array:
    """For each row of a pulse response, the sequence that is worst at its last step.

    It is the bound with the sign of each coefficient (the paper's equation 9). The worst sequence
    for an earlier step is the end of this one. The axes are row, time and disturbance.
    """
    backwards = np.moveaxis(response[::-1], 0, 1)
    size = abs(backwards * (high - low))
    # A tail that has died out keeps its sign; only rounding beside a true zero is dropped.
    felt = size > 1e-14 * np.maximum.accumulate(size.max(axis=2, initial=0), axis=1)[..., None]
    return np.where(felt, np.where(backwards > 0, high, low), 0.0)


class Foresight:
    """Tells whether margins let the inputs answer every worst sequence, known in advance.

    One input sequence often serves many disturbance sequences at once, which one LP on the
    envelope of their responses shows. A group that fails is halved, down to a single sequence,
    and the duals of that sequence's LP are the cut.
    """

    def __init__(self, context: Context, plant: Limited, steps: int) -> None:
        self._context, self._solver = context, context.solver("lp")
        radius, gain = spectral_radius(plant.A), None
        if radius**steps > 10:  # Responses are added up, so they must not grow.
            size, inputs = plant.B.shape
            gain = regulator(plant.A, plant.B, np.eye(size), np.eye(inputs)).gain
        self._response = plant.response(steps, gain)
        G, _, direct = plant.rows.pick(plant.by_margins.any(axis=1))
        signs = pulse_response(plant.A / max(1, radius), plant.E, G, direct, steps)
        self._longest = list(np.unique(worst_sequences(signs, plant.low, plant.high), axis=0))
        dynamics, rows = plant.in_time(plant.rows, steps)
        self._equations, count = dynamics.shape
        self._problem = LinearProblem(
            name="foresight",
            cost=np.r_[np.zeros(count), 1],
            matrix=sparse.block_array([[dynamics, None], [rows, -np.ones((rows.shape[0], 1))]]),
            row_lower=np.r_[np.zeros(self._equations), np.full(rows.shape[0], -np.inf)],
            lower=np.r_[np.full(count, -np.inf), 0],
        )
        self._failed: Array | None = None

    def cut(self, room: Array) -> Cut | None:
        """What is missing in `room`, or None if it is enough."""
        if self._failed is not None and (cut := self._try(self._failed, room)):
            return cut
        for _ in self._longest:
            for cut in self._halving(self._responses(self._longest[0]), room):
                return cut
            self._longest.append(self._longest.pop(0))
        return None

    def _responses(self, longest: Array) -> Array:
        """The rows under each end of a sequence, by its length less one and then by time."""
        responses = np.moveaxis(self._response @ longest[::-1].T, 2, 0).copy()
        for length in range(1, len(longest)):
            responses[length, 1:] += responses[length - 1, :-1]
        return responses

    def _halving(self, responses: Array, room: Array) -> Iterator[Cut]:
        cut = self._try(responses.max(axis=0), room)
        if cut and len(responses) == 1:
            self._failed = responses[0].copy()
            yield cut
        elif cut:
            # The longest sequence is the likeliest to fail, and gives the deepest cut.
            yield from self._halving(responses[-1:], room)
            for half in np.array_split(responses[:-1], min(2, len(responses) - 1))[::-1]:
                yield from self._halving(half, room)

    def _try(self, response: Array, room: Array) -> Cut | None:
        if np.all(response <= room + TOLERANCE):
            return None
        upper = np.r_[np.zeros(self._equations), (room - response).ravel()]
        _, shortfall, duals = solved(
            self._context, self._solver, self._problem.changed(row_upper=upper)
        )
        weights = -duals[self._equations :].reshape(response.shape).sum(axis=0)
        return Cut(weights, shortfall + weights @ room) if shortfall > TOLERANCE else None
