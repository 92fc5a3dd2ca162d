"""A measurement delay that may belong to a loop within the model's own equations."""

from __future__ import annotations

import numpy as np

from backoff_fw._models.dependence import incidence, reaches, read_from
from backoff_fw._models.model import Model

_EQUATIONS = ("dynamics", "residuals")


def late_loops(model: Model) -> list[str]:
    """The key of each delay on an output that the equations seem to act on."""
    return [
        f"model.outputs.{output.name}.measurement_delay"
        for output in model.layout.outputs
        if model.layout.states.size
        and np.any(output.delay)
        and output.name not in read_by_loops(model)
        and _may_be_fed_back(model, output.name)
    ]


def read_by_loops(model: Model) -> set[str]:
    """The outputs whose measurement delays the model's PID loops have in the equations."""
    return {name for loop in model.layout.loops for name in loop.reads}


def _may_be_fed_back(model: Model, name: str) -> bool:
    """Equations do not say which of their terms are a controller, so this goes by signs."""
    equations = [key for key in model.keys_read if key.endswith((".rate", ".equation"))]
    equations += [key for key in model.keys_read if key.startswith("model.loops.")]
    read = read_from(model.keys_read, equations)
    own = read_from(model.keys_read, [f"model.outputs.{name}"])
    if read & {f"model.outputs.{name}", f"model.definitions.{name}"}:
        return True
    if not model.layout.inputs.size:
        # With no controller outside the equations, whatever of it they read may be the loop.
        variable = {f"model.{role}.{name}" for role in ("states", "unknowns", "disturbances")}
        if read & own & variable or not model.keys_read:
            return True
    return _is_held_at_a_set_point(model, name)


def _is_held_at_a_set_point(model: Model, name: str) -> bool:
    """Whether the equations read its steady value, or act on an integral of it."""
    span = model.layout.outputs.spans[name]
    shown = np.hstack([incidence(model, "outputs", s)[span] for s in ("states", "unknowns")])
    by_states, by_unknowns = (incidence(model, "dynamics", s) for s in ("states", "unknowns"))
    integrates = ~(by_states.diagonal() | by_unknowns.any(axis=1))
    integrates &= not model.layout.sampled  # There, such a state is a sample of dead time.
    integrates |= model.layout.states.stack("pinned") > 0
    others = by_states & ~np.eye(len(by_states), dtype=bool)
    acts = others.any(axis=0) | reaches(model, "states", ["residuals"])
    integrated = np.hstack([others, by_unknowns])[integrates & acts].any(axis=0)
    return bool(np.any(shown & (integrated | reaches(model, "rest", _EQUATIONS))))
