"""The sample time, and what the method refuses before any work starts."""

import math

import numpy as np
from attrs import frozen

from backoff_fw.api import BackoffSettings, Context, Mistake, StudyError
from backoff_fw.control import whole_samples

# Past these sizes a run would take hours, or the dense matrices gigabytes.
MAX_SAMPLES = 1000
MAX_STATES = 300
MAX_CONSTRAINTS = 200
MAX_INPUTS = MAX_DISTURBANCES = 40


@frozen
class _Clock:
    """The one key of `[controller]` that the method itself reads, whatever the kind."""

    sample_time: float | None = None


def sample_time(context: Context) -> float:
    """The time between the controller's moves, from `[controller]` or else from `[model]`."""
    layout, given = context.model.layout, context.controller_as(_Clock).sample_time
    if given and layout.sampled and not math.isclose(given, layout.sample_time or 1):
        message = f"differs from the model's ({layout.sample_time}). Leave it out."
        raise StudyError.at("controller.sample_time", message)
    found = given or layout.sample_time or (1 if layout.sampled else None)
    if found is None:
        table = "controller" if hasattr(context.controller, "sample_time") else "model"
        message = "is missing. Add the time between the controller's moves."
        raise StudyError.at(f"{table}.sample_time", message)
    return float(found)


def horizon_samples(context: Context) -> int:
    horizon = context.settings_as(BackoffSettings).horizon or 0
    return max(1, int(whole_samples(horizon, sample_time(context))))


def too_many_states(count: float) -> str:
    return (
        f"has {count:.0f} states, with one or more for each sample of dead time, which is past "
        f"this method's limit of {MAX_STATES}. Reduce it, or raise the sample time."
    )


def check_study(context: Context) -> None:
    """Raise `StudyError` for a plant that this controller cannot serve, or one past a limit."""
    layout, settings, period = (
        context.model.layout,
        context.settings_as(BackoffSettings),
        sample_time(context),
    )
    delays = np.r_[layout.inputs.stack("delay"), layout.outputs.stack("delay"), layout.dead_times]
    with np.errstate(over="ignore"):
        states = layout.states.size + np.ceil(delays / period - 1e-9).sum()
    faults = {
        "study.transients": (
            not settings.transients,
            'must be true: a predictive controller acts in time. Use method = "direct" for '
            "steady states alone.",
        ),
        "study.horizon": (
            (settings.horizon or 0) > MAX_SAMPLES * period * (1 + 1e-9),
            f"is past the limit of {MAX_SAMPLES} samples. Shorten it, or raise the sample time.",
        ),
        "model.inputs": (
            not 0 < layout.inputs.size <= MAX_INPUTS,
            f"needs from 1 input to the limit of {MAX_INPUTS}: what the controller moves. Without "
            'any, use method = "direct".',
        ),
        "model.outputs": (
            not layout.outputs.stack("measured").any(),
            "has none that is measured, so the controller sees nothing. Add one.",
        ),
        "model.states": (
            not layout.states.size,
            'is missing, and a predictive controller needs dynamics. Use method = "direct".',
        ),
        "model": (states > MAX_STATES, too_many_states(states)),
        "model.constraints": (
            len(layout.constraints) > MAX_CONSTRAINTS,
            f"are more than this method's limit of {MAX_CONSTRAINTS}. Leave some out.",
        ),
        "model.disturbances": (
            not 0 < layout.disturbances.size <= MAX_DISTURBANCES,
            f"needs from 1 disturbance to the limit of {MAX_DISTURBANCES}.",
        ),
    }
    sharp = layout.piecewise_keys("jump", "fixed jump", "turning table")
    faults["study.method"] = (
        bool(sharp),
        f"'mpc' cannot take the jump, or the table that rises and falls, in {sharp}: its search "
        'could miss what lies beyond it. Write it with min, max or clip, or use "direct".',
    )
    for role, part in (("approximator", context.approximator), ("simulator", context.simulator)):
        faults[f"plugins.{role}"] = (
            layout.dead_times.any() and "delays" not in part.provides,
            f"'{part.name}' does not provide 'delays', which delay() needs. Leave the key out.",
        )
    if mistakes := [Mistake(key, text) for key, (found, text) in faults.items() if found]:
        raise StudyError(*mistakes)
    if not math.isclose(layout.sample_time or period, period):
        context.warn("Not used: model.sample_time. controller.sample_time takes its place.")
    disturbances, box = layout.disturbances, context.box
    is_loose = np.isfinite(box.max_rate) & (box.max_rate * period >= box.width)
    if names := [name for name, span in disturbances.spans.items() if is_loose[span].all()]:
        keys = ", ".join(f"model.disturbances.{name}.max_rate" for name in names)
        context.warn(f"Not used: {keys}. It allows a jump over the whole range at each sample.")
