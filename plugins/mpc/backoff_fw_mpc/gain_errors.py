"""A model's gain errors, which count as constant disturbances that the controller does not know."""

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw.api import Array, Context, ExplicitModel, Model, PredictiveLoop, Symbols, Values
from backoff_fw_mpc.loop import Loop
from backoff_fw_mpc.predictive_law import PredictiveLaw
from backoff_fw_mpc.scaled_plant import ScaledPlant
from backoff_fw_mpc.variants import without_gain_errors


def counting_gain_errors(context: Context) -> Context:
    """The context on the model with its gain errors, or a warning where they cannot count."""
    matrices = context.model.matrices
    if not (matrices and matrices.gain_errors):
        return context
    parts = {"simulator": context.simulator, "searcher": context.searcher}
    causes = [
        f"The {role} '{part.name}' does not provide motions"
        for role, part in parts.items()
        if "motions" not in part.provides
    ]
    if not causes and (model := context.model.with_gain_errors()) is not context.model:
        return context.with_model(model)
    cause = causes[0] if causes else f"The model '{context.model.name}' cannot apply it"
    context.warn(
        f"Not used: the gain_error {', '.join(matrices.gain_errors)}. {cause}, so the answer holds "
        "for the nominal gains only."
    )
    return context


def is_affine(model: Model) -> bool:
    """Whether the model is affine while its gain errors have any fixed values."""
    errors = model.layout.disturbances.stack("is_gain_error")
    if not errors.any():
        return model.is_affine
    s = Symbols.of(model.layout)
    fixed = ca.vertcat(*(1 if error else s.disturbances[j] for j, error in enumerate(errors)))
    values = Values(*model.equations(*s._replace(disturbances=fixed)))
    return ExplicitModel(model.layout, s.equations(**values._asdict())).is_affine


def with_gain_errors(loop: Loop) -> PredictiveLoop | None:
    """The loop for an analyzer, with what each gain error adds to it; or a warning without."""
    law, nominal, layout = loop.law, loop.law.predictive_loop(), loop.plant.layout
    errors = np.flatnonzero(loop.factory.variants.gain_errors).tolist()
    if nominal is not None and loop.exact_plant:
        if isinstance(law, PredictiveLaw):
            return law.around(loop.exact_plant).predictive_loop()
        loop.context.warn("The analyzer's verdict is for the controller's model of the dead times.")
    if nominal is None or not errors:
        return nominal

    def change(error: int, size: float) -> Array:
        assert isinstance(law, PredictiveLaw)
        values = layout.disturbances.nominal + size * (np.arange(layout.disturbances.size) == error)
        plant = loop.factory.variants.under(loop.point, values, loop.linearized.state_scale).plant
        known = ScaledPlant(layout, without_gain_errors(layout, plant.system))
        other = law.around(known).predictive_loop()
        return np.hstack([other.A - nominal.A, other.B - nominal.B])

    if isinstance(law, PredictiveLaw):
        added = {layout.disturbances.labels[error]: change(error, 1) for error in errors}
        # An error changes which sum of integrators is hidden, and then it does not merely add.
        if all(map(np.allclose, added.values(), (-change(error, -1) for error in errors))):
            return evolve(nominal, gain_errors=added)
    loop.context.warn("The analyzer's stability verdict is for the nominal gains only.")
    return nominal
