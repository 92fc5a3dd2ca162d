"""What does not go with a random disturbance."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from backoff_fw._errors import Mistake
from backoff_fw._models.layout import Layout
from backoff_fw._plugins.context import Context
from backoff_fw._study.settings import BackoffSettings

MAX_SIZE = 300  # States and unknowns. The Lyapunov equation and the runs' Jacobians are dense.


def with_a_range(layout: Layout) -> list[str]:
    """The disturbances that are not random, and have room to move."""
    return [
        w.name for w in layout.disturbances if w.motion != "random" and np.any(w.lower != w.upper)
    ]


def noise_mistakes(context: Context) -> Iterator[Mistake]:
    layout, settings = context.model.layout, context.settings_as(BackoffSettings)
    random = [w for w in layout.disturbances if w.motion == "random"]
    key = f"model.disturbances.{random[0].name}.motion"
    if settings.confidence is None:
        message = f'is missing, and {key} = "random" needs it. Give the share of the time for '
        yield Mistake("study.confidence", message + "which each limit must hold, such as 0.99.")
    elif settings.confidence == 1:
        message = "cannot be 1, as Gaussian noise has no bounds. Give less, or a range with motion"
        yield Mistake("study.confidence", message + ' = "any".')
    yield from (
        Mistake(other, f'cannot go with {key} = "random". {why}')
        for other, why in _clashes(context)
    )
    ranged = with_a_range(layout)
    if ranged and (not context.model.is_affine or layout.dead_times.any()):
        yield Mistake(
            f"model.disturbances.{ranged[0]}",
            f'has a range, and {key} is "random". The two kinds add up only on a linear plant '
            "without dead time. Make all random, give all a range, or sweep over this one's value.",
        )
    _note_unused(context, is_mixed=bool(ranged))


def _clashes(context: Context) -> Iterator[tuple[str, str]]:
    layout, settings = context.model.layout, context.settings_as(BackoffSettings)
    if layout.states.size and not settings.transients:
        yield "study.transients", "A plant never settles under noise. Remove that key."
    elif not settings.beyond_horizon:
        yield "study.beyond_horizon", "A share of the time has no horizon. Remove that key."
    if settings.flexibility:
        yield "study.flexibility", "The index scales ranges, and noise has none. Sweep over `std`."
    if layout.worst_objective:
        yield "model.objective.case", "Noise has no worst case. Remove that key."
    for u in (u for u in layout.decisions if u.adjustable):
        yield f"model.decisions.{u.name}.adjustable", "Write a loop that sets it instead."
    if uncertainty := layout.disturbances.uncertainty:
        is_random = layout.disturbances.stack("correlation_time") > 0
        for row in np.flatnonzero(uncertainty.reads[:, is_random].any(axis=1))[:1]:
            yield f"model.uncertainty.{uncertainty.names[row]}", "Noise keeps to no set."
    if (size := layout.states.size + layout.unknowns.size) > MAX_SIZE:
        yield "model.states", f"{size} states and unknowns are past its limit of {MAX_SIZE}."
    if context.has("approximator"):
        yield "plugins.approximator", "An approximation is fitted to steps. Remove that key."


def _note_unused(context: Context, *, is_mixed: bool) -> None:
    run, layout = context._run, context.model.layout
    names = [f"model.disturbances.{w.name}" for w in layout.disturbances if w.motion == "random"]

    def leave_out(keys: list[str], why: str) -> None:
        run.leave_out([key for key in keys if key in run.key_log.written], why)

    leave_out(
        [f"{name}.{key}" for name in names for key in ("min", "max", "max_rate")],
        "Random noise is Gaussian, and has no bounds. For one, write clip() in the equations.",
    )
    if not layout.states.size:
        why = "A model without states follows a disturbance at once, however fast that moves."
        leave_out([f"{name}.correlation_time" for name in names], why)
    if not is_mixed:
        leave_out(["study.horizon"], "A share of the time is that of the long run.")
