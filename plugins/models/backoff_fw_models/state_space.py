"""Sampled models given as matrices."""

from functools import cached_property

import numpy as np
from attrs import frozen

from backoff_fw.api import (
    Array,
    Matrix,
    Mistake,
    StateSpace,
    StudyError,
    Variable,
    Variables,
    in_order,
    option,
)
from backoff_fw.control import DelayLine
from backoff_fw_models.linear import LinearModel, LinearTable
from backoff_fw_models.tables import MAX_ELEMENTS, read_variables


@frozen
class StateSpaceTable(LinearTable):
    A: Matrix = option(doc="The next state from the state.")
    B: Matrix | None = option(None, doc="The next state from the inputs.")
    S: Matrix | None = option(None, doc="The next state from the decisions.")
    E: Matrix | None = option(None, doc="The next state from the disturbances.")
    C: Matrix | None = option(None, doc="The outputs from the state; by default the states.")
    D: Matrix | None = option(
        None, doc="The outputs straight from the inputs, then the decisions, then the disturbances."
    )
    states: tuple[str, ...] = option((), doc="Names for the states.")
    input_output: bool = option(
        False, doc="Whether only what shows in the outputs and limits has to come to rest."
    )


class StateSpaceModel(LinearModel):
    """`x+ = A x + B inputs + S decisions + E disturbances`, with outputs by `C` and `D`."""

    name = "state_space"
    Options = StateSpaceTable

    def __init__(self, options: StateSpaceTable) -> None:
        super().__init__(options)
        layout, size = self.draft, len(options.A)
        if not 0 < size <= MAX_ELEMENTS:
            raise StudyError.at("model.A", f"needs from 1 row to the limit of {MAX_ELEMENTS}.")
        outputs = read_variables("outputs", options.outputs, self.mistakes)
        states = self._states(outputs)
        if not options.outputs:
            outputs = (
                states if options.C is None else Variables([Variable("y", size=len(options.C))])
            )
        before = len(self.mistakes)
        sources = Variables([*layout.inputs, *layout.decisions, *layout.disturbances])
        direct = self._fitted("D", outputs, sources, "input, decision and disturbance")
        matrices = StateSpace(
            A=self._fitted("A", states, states, "state"),
            B=self._fitted("B", states, layout.inputs, "input"),
            S=self._fitted("S", states, layout.decisions, "decision"),
            E=self._fitted("E", states, layout.disturbances, "disturbance"),
            C=self._fitted("C", outputs, states, "state"),
            D=direct if direct.any() else None,
        )
        if len(self.mistakes) == before:
            matrices, states = self._with_input_delays(matrices, states)
        self.realize(matrices, states, outputs)

    @cached_property
    def capabilities(self) -> frozenset[str]:
        own = {"input_output_model"} if self.options.input_output else set()
        return super().capabilities | own

    def _states(self, outputs: Variables) -> Variables:
        names, size = self.options.states, len(self.options.A)
        if len(names) == len(set(names)) == size:
            return Variables(map(Variable, names))
        if names:
            message = f"needs {size} different names, one for each row of A."
            self.mistakes.append(Mistake("model.states", message))
        if self.options.C is None and outputs.size == size:
            return Variables(Variable(y.name, size=y.size, unit=y.unit) for y in outputs)
        taken = {*self.options.outputs, *self.options.inputs, *self.options.decisions}
        return Variables([Variable("state" if "x" in taken else "x", size=size)])

    def _fitted(self, name: str, down: Variables, across: Variables, column: str) -> Array:
        rows, columns = down.size, across.size
        matrix: Array | None = getattr(self.options, name)
        if matrix is None:
            if name == "C" and rows == columns:
                return np.eye(rows)
            # Decisions and disturbances may stand in constraints alone; an input needs its B.
            if name == "C" or (name in "BE" and columns):
                message = f"is missing. Add it, with {rows} rows and {columns} columns."
                self.mistakes.append(Mistake(f"model.{name}", message))
        elif matrix.shape != (rows, columns):
            message = (
                f"is {matrix.shape[0]} by {matrix.shape[1]}, which does not fit. It needs {rows} "
                f"by {columns}: a row for each {'output' if name in 'CD' else 'state'} and a "
                f"column for each {column}."
            )
            self.mistakes.append(Mistake(f"model.{name}", message))
        else:
            try:
                return in_order(matrix, down.labels, across.labels)
            except StudyError as error:
                self.mistakes.append(Mistake(f"model.{name}", str(error)))
        return np.zeros((rows, columns))

    def _with_input_delays(self, m: StateSpace, states: Variables) -> tuple[StateSpace, Variables]:
        """Each sample of delay becomes a state that holds a past input."""
        inputs, delays = self.draft.inputs, self.draft.inputs.stack("delay")
        for label, delay in zip(inputs.labels, delays, strict=True):
            key = f"model.inputs.{label}.delay"
            if self.delay_in_samples(delay, key)[1]:
                message = "must be a multiple of sample_time. A transfer model takes any delay."
                self.mistakes.append(Mistake(key, message))
        line = DelayLine(delays, self.options.sample_time)
        if not line.size:
            return m, states
        pick = np.eye(line.size + inputs.size)
        past, B = np.hsplit(
            np.vstack([m.B @ pick[line.arriving(0)], pick[line.shift]]), [line.size]
        )
        A, S, E, C = (np.pad(X, ((0, line.size), (0, 0))) for X in (m.A, m.S, m.E, m.C.T))
        C, D = C.T, m.D
        if D is not None:
            late, now = np.hsplit(D[:, : inputs.size] @ pick[line.arriving(0)], [line.size])
            C, D = np.hstack([m.C, late]), np.hstack([now, D[:, inputs.size :]])
        matrices = StateSpace(A=np.hstack([A, past]), B=B, S=S, E=E, C=C, D=D)
        return matrices, Variables([*states, Variable("past_inputs", size=line.size)])
