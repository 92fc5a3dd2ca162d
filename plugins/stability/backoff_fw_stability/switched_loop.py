"""A predictive loop as a switched linear system, with one law for each active set of its QP."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from backoff_fw.api import Array, Context, PredictiveLoop, SolverError
from backoff_fw.control import ActiveSet, CriticalRegion, ParametricQp
from backoff_fw_stability.scaled_loop import scaled_loop
from backoff_fw_stability.starts import Starts

ON_CIRCLE = 1e-6  # A double pole at 1 is computed only to the root of the machine's precision.
_LEAST_SIZE = 1e-3  # Of the largest reach: the size of a limit at zero that no start moves.
_CANCELLED = 1e-11  # A sum that is this share of its terms is rounding.


class SwitchedLoop:
    """`z+ = A z + B moves + E d`, where `moves` is the part of the QP's plan that is applied.

    "Free" means without limits. `errors_A` and `errors_B` are what each gain error adds to `A` and
    `B`, in the rows `uncertain`. States and excesses are columns, in the units of `scaled_loop`.
    """

    def __init__(self, loop: PredictiveLoop, context: Context) -> None:
        loop = scaled_loop(loop)
        self.loop, self.context, self.starts = loop, context, Starts(loop)
        self.qp = qp = ParametricQp(loop, context.solver("qp"))
        states = len(loop.A)
        errors = np.reshape([*loop.gain_errors.values()], (-1, states, states + len(loop.hessian)))
        self._applied: Any = loop.B.any(axis=0) | errors[:, :, states:].any(axis=(0, 1))
        self.sparse_A = csr_array(loop.A)
        self.B = loop.B[:, self._applied]
        self.errors_A = errors[..., :states]
        self.errors_B = errors[..., states:][..., self._applied]
        self.uncertain = errors.any(axis=(0, 2))
        self.free_gain, self.free_offset = qp.gain[self._applied], qp.offset[self._applied, None]
        self.free_A = loop.A + self.B @ self.free_gain
        self.first_excess = qp.excess_by_state @ self.starts.first
        """The first QP's excess, as a map of the start."""
        reach = abs(self.first_excess).sum(axis=1)
        self.first_excess[:, -1] += qp.excess_offset
        self.sizes = np.maximum(abs(qp.excess_offset) + reach, _LEAST_SIZE * reach.max(initial=0))
        """Of each limit. Tolerances are shares of these, so that units do not matter."""
        self.sizes[self.sizes == 0] = 1

    def region(self, active: ActiveSet) -> CriticalRegion:
        """Of a set that is known to pass Test I."""
        region = self.qp.region(active)
        assert region is not None
        return region

    def excess(self, states: Array) -> Array:
        return self.qp.excess_by_state @ states + self.qp.excess_offset[:, None]

    def margins(self, region: CriticalRegion, excess: Array) -> Array:
        """The room to each inactive limit, and each active one's multiplier; linear in `excess`.

        The set is the active one where none is negative: Zafiriou and Chiou (1989), equations 15
        (Test II) and 16 (Test III).
        """
        own = excess[region.indices]
        margins = region.relief @ own - excess
        margins[region.indices] = region.multipliers @ own
        return np.asarray(margins / self.sizes[:, None])

    def moves_by_excess(self, region: CriticalRegion) -> Array:
        """What the excess of the active limits adds to the moves."""
        return np.asarray(region.change[self._applied])

    def gain(self, region: CriticalRegion) -> Array:
        """The state feedback on a set: Zafiriou and Chiou (1989), equations 9 and 11."""
        moves, excess = self.moves_by_excess(region), self.qp.excess_by_state[region.indices]
        gain = self.free_gain + moves @ excess
        # A saturated input has no feedback at all, and rounding must not give it some.
        terms = abs(self.free_gain) + abs(moves) @ abs(excess)
        return np.where(abs(gain) < _CANCELLED * terms, 0.0, gain)

    def solve(
        self, excess: Array, must_decide: bool = False
    ) -> tuple[list[ActiveSet], Array, dict[int, str]]:
        """For each column, its QP's active set and what that adds to the moves.

        Last come the columns without a solution, each "infeasible" or "undecided". With
        `must_decide`, the latter is a `SolverError`.
        """
        sets: list[ActiveSet] = [()] * excess.shape[1]
        if excess.max(initial=0) <= 0:  # Most steps of a run; it spares their bookkeeping.
            return sets, np.zeros((len(self.free_gain), len(sets))), {}
        change, multipliers, unsolved = self.qp.solve(excess.T, self.sizes)
        limited = np.flatnonzero(multipliers.any(axis=1)).tolist()
        for column in limited:
            sets[column] = self.qp.active_set(multipliers[column])
        self.context.counts["qps"] += len(limited) + len(unsolved)
        lost = dict.fromkeys(unsolved, "infeasible")
        for column, answer in unsolved.items():
            if answer.status != "infeasible":
                self.context.check_time()
                cause = answer.message or answer.status
                if must_decide:
                    raise SolverError(f"The solver failed on the first QP of a start ({cause}).")
                self.context.warn(f"The solver failed on a QP ({cause}). Its run is undecided.")
                lost[column] = "undecided"
        return sets, change[:, self._applied].T, lost

    def first_sets(self, starts: Array) -> list[tuple[ActiveSet, Array]]:
        """Each start whose first QP has a solution, after that QP's active set."""
        sets, _, lost = self.solve(self.first_excess @ starts, must_decide=True)
        return [(active, starts[:, i]) for i, active in enumerate(sets) if i not in lost]
