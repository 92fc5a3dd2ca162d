"""States whose motion no output or constraint shows, as in a realisation that is not minimal.

They have to come to rest like any other. Whether that is meant only the user knows, so a time or a
verdict that is owed to them is not called proven, and they are named.
"""

from __future__ import annotations

import numpy as np
from attrs import evolve

from backoff_fw.api import show
from backoff_fw_mintime.controllability import complement, controllable_subspace
from backoff_fw_mintime.planner import Planner
from backoff_fw_mintime.plant import Plant
from backoff_fw_mintime.program import NEARLY

_NAMED = 10  # The most states that a message lists.


def hidden_states(plant: Plant) -> list[str]:
    """The states of a linear model that take part in such a motion."""
    if plant.hides_states or not plant.is_linear:
        return []
    m, own = plant.conditioned.matrices, slice(plant.layout.states.size)
    shown = controllable_subspace(m.A[own, own].T, np.vstack([m.C, m.G])[:, own].T)
    moves = np.hstack([m.A, m.B, m.E])[own].any(axis=1)
    hidden = moves & (abs(complement(shown)).max(axis=1, initial=0) > NEARLY)
    # The copies of a state behind its dead times have its label. One that shows is enough.
    labels = np.array(plant.layout.states.labels)
    return [label for label in plant.model.layout.states.labels if hidden[labels == label].all()]


def compare(planner: Planner, outputs_only: Planner, hidden: list[str]) -> None:
    """Correct the planner's outcomes by those for which only what shows has to rest."""
    names = ", ".join(hidden[:_NAMED]) + ", ..." * (len(hidden) > _NAMED)
    advice = (
        f"No output or constraint shows some motion of {names}. If that need not come to rest, "
        "remove it from the model, or use a transfer model"
    )
    for member, outcome in planner.outcomes.items():
        other = outputs_only.outcomes[member]
        outcome = evolve(outcome, proven=outcome.proven and other.proven)
        if other.plan and outcome.reason not in ("limit", "failed"):
            time = show(other.plan.steps * planner.plant.sample_time)
            if not outcome.plan:
                detail = f"the outputs recover at time {time}, but not all states. {advice}"
                outcome = evolve(outcome, proven=False, detail=detail)
            elif other.plan.steps < outcome.plan.steps:
                outcome = evolve(outcome, proven=False)
                planner.context.warn(f"The outputs alone could recover sooner. {advice}.")
        planner.outcomes[member] = outcome
