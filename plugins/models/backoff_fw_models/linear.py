"""What sampled linear models share."""

import math
from typing import Any

import casadi as ca
from attrs import frozen

from backoff_fw.api import Array, StateSpace, StudyError, Variables, option
from backoff_fw_models.base import TableModel
from backoff_fw_models.tables import ModelTable, Output

MAX_DELAY_SAMPLES = 1000


@frozen
class LinearTable(ModelTable):
    sample_time: float = option(above=0, doc="The time from one sample to the next.")
    outputs: dict[str, Output] = option({}, doc="What is controlled.")


class LinearModel(TableModel):
    """A model whose dynamics and outputs are matrices."""

    def realize(self, matrices: StateSpace, states: Variables, outputs: Variables) -> None:
        self._matrices = matrices
        scope = self.begin(
            states=states, outputs=outputs, sampled=True, sample_time=self.options.sample_time
        )
        s = scope.symbols
        values = _times(matrices.C, s.states)
        for name, span in outputs.spans.items():
            own = states.spans.get(name)
            if own is None or not ca.is_equal(values[span], s.states[own]):
                scope.bind(name, values[span], f"model.outputs.{name}")
        scope.define({f"model.definitions.{n}": d for n, d in self.options.definitions.items()})
        following = (
            _times(matrices.A, s.states)
            + _times(matrices.B, s.inputs)
            + _times(matrices.S, s.decisions)
            + _times(matrices.E, s.disturbances)
        )
        self.complete(following, values)

    def split_delay(self, delay: float, key: str) -> tuple[int, float]:
        """A delay as whole samples, and the time that is left."""
        samples = delay / self.options.sample_time
        if samples > MAX_DELAY_SAMPLES:
            message = f"is past the limit of {MAX_DELAY_SAMPLES} samples. Raise sample_time."
            raise StudyError(*self.mistakes, *StudyError.at(key, message).mistakes)
        if math.isclose(samples, round(samples), abs_tol=1e-9):
            return round(samples), 0.0
        return int(samples), delay - int(samples) * self.options.sample_time


def _times(matrix: Array, vector: Any) -> Any:
    if not matrix.size:
        return ca.SX.zeros(matrix.shape[0])
    return ca.densify(ca.mtimes(ca.sparsify(ca.DM(matrix)), vector))
