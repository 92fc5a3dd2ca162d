"""The impulse response model that QDMC predicts with: Zafiriou and Chiou (1989), equation 1."""

from typing import Any

import casadi as ca
import numpy as np
from attrs import evolve, frozen

from backoff_fw.api import (
    Approximation,
    Approximator,
    Array,
    ExplicitModel,
    Region,
    StateSpace,
    StudyError,
    Symbols,
    Variable,
    Variables,
    option,
)
from backoff_fw.control import markov_parameters, spectral_radius

MAX_COEFFICIENTS = 500  # Each adds a state for every input.
_WHOLE_RESPONSE = 4 * MAX_COEFFICIENTS + 1  # Samples: enough to see what the longest model omits.
_LEFT_OUT = 1e-3  # The share of a response that a model omits by default.
_INTEGRATING = 1e-9  # A pole this near to the unit circle is on it, but for rounding.


@frozen
class ImpulseOptions:
    coefficients: int | None = option(
        None,
        at_least=1,
        at_most=MAX_COEFFICIENTS,
        doc="Samples of the response. By default `controller.coefficients`, or else enough to "
        "leave out less than 0.1 % of it.",
    )


class ImpulseResponse(Approximator):
    """Cuts a stable linear model's response to its inputs off after some samples.

    The new model has the same inputs and outputs, and its states are the past inputs. Its error
    is the largest share of an output's response that is left out.
    """

    name = "impulse_response"
    Options = ImpulseOptions
    needs = frozenset({"linear_model"})

    def approximate(self, region: Region) -> Approximation:
        plant = input_to_output(self.model.matrices)
        inputs, outputs = plant.B.shape[1], len(plant.C)
        C = np.vstack([plant.C, *plant.gain_errors.values()])
        H = markov_parameters(plant.A, plant.B, C, np.zeros((len(C), inputs)), _WHOLE_RESPONSE)[1:]
        left_out = np.cumsum((abs(H[:, :outputs]) @ self._input_sizes())[::-1], axis=0)[::-1]
        left_out = (left_out / np.where(left_out[0] > 0, left_out[0], 1)).max(axis=1)
        length = (
            self.options.coefficients or self.context.controller_as(ImpulseOptions).coefficients
        )
        if not length:
            length = max(1, int((left_out > _LEFT_OUT).sum()))
            if length > MAX_COEFFICIENTS:
                raise StudyError.at(
                    "model.sample_time",
                    f"is so short that the plant needs more than the limit of {MAX_COEFFICIENTS} "
                    "coefficients to settle. Raise it, or give controller.coefficients.",
                )
        if not H[:length, :outputs].any():
            raise StudyError.at(
                "controller.coefficients", "ends before the shortest dead time does. Raise it."
            )
        nominal, *errors = np.split(np.hstack(list(H[:length])), len(C) // outputs)
        size = length * inputs
        matrices = StateSpace(
            A=np.eye(size, k=-inputs),
            B=np.eye(size, inputs),
            S=np.zeros((size, 0)),
            E=np.zeros((size, 0)),
            C=nominal,
            gain_errors=dict(zip(plant.gain_errors, errors, strict=True)),
        )
        return Approximation(
            model=self._as_model(matrices),
            region=region,
            error=float(left_out[length]),
            details={"coefficients": length},
        )

    def _input_sizes(self) -> Array:
        """Each input's range, so that its unit does not matter; if one has none, all are 1."""
        inputs = self.model.layout.inputs
        widths = inputs.upper - inputs.lower
        return widths if np.all((widths > 0) & (widths < np.inf)) else np.ones(inputs.size)

    def _as_model(self, matrices: StateSpace) -> ExplicitModel:
        layout = evolve(
            self.model.layout,
            states=Variables([Variable("past_inputs", size=len(matrices.A))]),
            decisions=Variables(),
            disturbances=Variables(),
            constraints=(),
            maximize=None,
        )
        symbols = Symbols.of(layout)
        equations = symbols.equations(
            dynamics=ca.vertcat(symbols.inputs, symbols.states)[: len(matrices.A)],
            residuals=(),
            excess=(),
            objective=ca.SX(0),
            outputs=ca.mtimes(ca.DM(matrices.C), symbols.states),
        )
        return ExplicitModel(layout, equations, matrices)


def input_to_output(matrices: StateSpace | None) -> StateSpace:
    """The states that lie between an input and an output. They must be stable."""
    if matrices is None or not matrices.B.size:
        raise StudyError.at("model.inputs", "is missing. QDMC needs a linear model with an input.")
    m = _measured_before_the_move(matrices)
    links = m.A != 0
    seen = np.vstack([m.C, *m.gain_errors.values()]).any(axis=0)
    kept = _reached(links, m.B.any(axis=1)) & _reached(links.T, seen)
    if not kept.any():
        raise StudyError.at("model.inputs", "has none that reaches an output. Check the gains.")
    A = m.A[np.ix_(kept, kept)]
    if (radius := spectral_radius(A)) > 1 - _INTEGRATING:
        raise StudyError.at(
            "model",
            f"has a pole of size {radius:.6g}, but an impulse response model needs a stable plant "
            "that does not integrate. Close a loop around it, or give it a long lag.",
        )
    errors = {name: error[:, kept] for name, error in m.gain_errors.items()}
    return StateSpace(
        A=A, B=m.B[kept], S=m.S[kept], E=m.E[kept], C=m.C[:, kept], gain_errors=errors
    )


def _measured_before_the_move(m: StateSpace) -> StateSpace:
    """The direct part of an input shows in the next measurement, so the last inputs are states."""
    if m.D is None:
        return m
    count = m.B.shape[1]
    below, beside = ((0, count), (0, 0)), ((0, 0), (0, count))
    return StateSpace(
        A=np.pad(m.A, (0, count)),
        B=np.vstack([m.B, np.eye(count)]),
        S=np.pad(m.S, below),
        E=np.pad(m.E, below),
        C=np.hstack([m.C, m.D[:, :count]]),
        gain_errors={name: np.pad(error, beside) for name, error in m.gain_errors.items()},
    )


def _reached(links: Any, sources: Any) -> Any:
    """The states to which a chain of links leads from the sources."""
    reached, new = sources, sources
    while new.any():
        new = links[:, new].any(axis=1) & ~reached
        reached = reached | new
    return reached
