"""What sampled linear models share."""

from typing import Any

import casadi as ca
from attrs import evolve, frozen

from backoff_fw.api import Array, Mistake, Model, StateSpace, StudyError, Symbols, Variables, option
from backoff_fw.control import split_delay
from backoff_fw_models.base import TableModel
from backoff_fw_models.tables import Disturbance, ModelTable, Output

MAX_DELAY_SAMPLES = 1000  # Each sample of delay is a state in dense matrices.
# What a gain error is called while the expressions are read, as its own name may be any text.
_STAND_IN = "gain_error_{}__"


@frozen
class LinearTable(ModelTable):
    sample_time: float = option(above=0, doc="The time from one sample to the next.")
    outputs: dict[str, Output] = option({}, doc="What is controlled.")


class LinearModel(TableModel):
    """A model whose dynamics and outputs are matrices."""

    def realize(self, matrices: StateSpace, states: Variables, outputs: Variables) -> None:
        """Complete the model. The matrices hold the inputs' delays, so the layout loses them."""
        inputs = Variables(evolve(variable, delay=0.0) for variable in self.draft.inputs)
        period = self.options.sample_time
        scope = self.begin(
            states=states, inputs=inputs, outputs=outputs, sampled=True, sample_time=period
        )
        s = scope.symbols
        values = _times(matrices.C, s.states)
        if matrices.D is not None:
            values += _times(matrices.D, ca.vertcat(s.inputs, s.decisions, s.disturbances))
        values += self._gain_error_terms(matrices, s)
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
        self.complete(following, values, matrices=matrices)

    def with_gain_errors(self) -> Model:
        assert self.matrices is not None
        error = Disturbance(min=-1.0, max=1.0, motion="constant")
        errors = {_STAND_IN.format(i): error for i in range(len(self.matrices.gain_errors))}
        if errors.keys() <= self.options.disturbances.keys():
            return self
        disturbances = {**self.options.disturbances, **errors}
        return type(self)(evolve(self.options, disturbances=disturbances))

    def _gain_error_terms(self, matrices: StateSpace, s: Symbols) -> Any:
        """What the errors that are disturbances add to the outputs. They get their names here."""
        spans, members = self.draft.disturbances.spans, {w.name: w for w in self.draft.disturbances}
        terms = ca.SX.zeros(len(matrices.C))
        for index, (name, matrix) in enumerate(matrices.gain_errors.items()):
            if (own := _STAND_IN.format(index)) in spans:
                terms += s.disturbances[spans[own]] * _times(matrix, s.states)
                shown = f"gain_error.{name}" if name in spans else name
                members[own] = evolve(members[own], name=shown, is_gain_error=True)
        self.draft = evolve(self.draft, disturbances=Variables(members.values()))
        return terms

    def delay_in_samples(self, delay: float, key: str) -> tuple[int, float]:
        """The whole samples, and the fraction of one that is left. Too long a delay is refused."""
        if delay / self.options.sample_time > MAX_DELAY_SAMPLES:
            message = f"is past the limit of {MAX_DELAY_SAMPLES} samples. Raise sample_time."
            raise StudyError(*self.mistakes, Mistake(key, message))
        whole, fraction = split_delay(delay, self.options.sample_time)
        return int(whole), float(fraction)


def _times(matrix: Array, vector: Any) -> Any:
    if not matrix.size:
        return ca.SX.zeros(matrix.shape[0])
    return ca.densify(ca.mtimes(ca.sparsify(ca.DM(matrix)), vector))
