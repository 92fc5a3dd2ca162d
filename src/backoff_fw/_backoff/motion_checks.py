"""Motions, sets and dead times that do not go with the rest of a study."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from backoff_fw._backoff.other_motions import has_transients
from backoff_fw._backoff.outer_loop import has_surrogate
from backoff_fw._backoff.set_checks import set_mistakes
from backoff_fw._errors import Mistake
from backoff_fw._models.layout import Motion, Variable, delay_key
from backoff_fw._plugins.context import Context
from backoff_fw._study.settings import BackoffSettings


def motion_mistakes(context: Context) -> Iterator[Mistake]:
    """What the study says of its disturbances, and its settings or its parts cannot hold."""
    disturbances = context.model.layout.disturbances
    for variable in disturbances:
        motion = context.box.motion[disturbances.spans[variable.name].start]
        yield from _of_disturbance(context, variable, motion)
    if disturbances.uncertainty and (lack := _lack(context, "uncertainty_sets", "searcher")):
        yield Mistake("model.uncertainty", lack)
    yield from set_mistakes(context)
    _warn_of_bands(context)
    if context.model.layout.dead_times.any():
        yield from _of_dead_times(context)


def _warn_of_bands(context: Context) -> None:
    box, keys = context.box, context.model.layout.piecewise_keys("jump", "turning table")
    is_tied = np.isfinite(box.max_rate) | (
        box.uncertainty.reads.any(axis=0) if box.uncertainty else False
    )
    if keys and has_transients(context) and np.any(box.having("any") & is_tied):
        context.warn(
            "Under max_rate or in an uncertainty set, no signal is searched for that returns again "
            f"and again to a narrow band or spike of {keys}. Such a signal may break a limit."
        )


def _of_dead_times(context: Context) -> Iterator[Mistake]:
    layout, settings = context.model.layout, context.settings_as(BackoffSettings)
    key, longest = delay_key(layout), layout.dead_times.max()
    if not layout.states.size and settings.transients:
        message = (
            "has a dead time, but a model without states has no response in time. Add a state,"
        )
        yield Mistake(key, f"{message} or write study.transients = false for steady states alone.")
    elif not settings.beyond_horizon and longest >= (settings.horizon or np.inf):
        context.warn(
            f"A dead time of {longest:g} reaches past the horizon, and study.beyond_horizon is "
            "false: what it passes on was not checked."
        )
    roles = [role for role in ("simulator", "analyzer") if context.has(role)]
    if context.has("approximator"):  # Of these, only a surrogate's analyzer meets the true model.
        roles = [role for role in roles if role == "analyzer" and has_surrogate(context)]
    if lack := _lack(context, "delays", *roles):
        yield Mistake(key, f"has a dead time, and {lack}")


def _of_disturbance(context: Context, variable: Variable, motion: Motion) -> Iterator[Mistake]:
    settings, key = context.settings_as(BackoffSettings), f"model.disturbances.{variable.name}"
    has_rate = bool(np.isfinite(variable.max_rate).any())
    roles: tuple[str, ...] = ()
    if has_rate and motion != "any":
        message = f'limits a disturbance that keeps moving, and this one\'s motion is "{motion}". '
        yield Mistake(f"{key}.max_rate", message + 'Add motion = "any", or remove it.')
    elif context._provides("simulator", "sequences"):
        # A step is a sequence like any other. The loop settles under a constant or a slow ramp.
        roles = ("simulator",) * (has_rate or motion == "constant")
        roles += ("searcher",) * (has_rate or motion != "any")
    elif not context.model.layout.states.size:
        why = "A model without states follows a disturbance at once, however fast that moves."
        context._run.leave_out([f"{key}.max_rate"] * has_rate, why)
    elif motion == "any" and not settings.transients:
        message = 'is "any", but study.transients = false holds the limits only once the plant has '
        yield Mistake(f"{key}.motion", message + "settled. Remove one of the two.")
    elif motion == "any" and not settings.beyond_horizon:
        message = 'is "any", which holds however long a signal lasts, but study.beyond_horizon = '
        yield Mistake(f"{key}.motion", message + "false ends at the horizon. Remove one of them.")
    elif motion != "step" and settings.transients:
        roles = ("simulator", "searcher") if motion == "any" else ("simulator",)
    if roles and has_surrogate(context):
        message = "cannot be held on an approximation, which is fitted to steps. "
        yield Mistake(f"{key}.motion", message + 'Use method = "direct", with no approximator.')
    elif lack := _lack(context, "motions", *roles):
        yield Mistake(f"{key}.{'max_rate' if has_rate else 'motion'}", lack)


def _lack(context: Context, capability: str, *roles: str) -> str:
    """The sentence for the first of these parts that does not provide the capability."""
    for role in roles:
        if not context._provides(role, capability):
            who = f"method '{context._run.method.name}'"
            who = f"{role} '{context._parts[role].part.name}'" if context.has(role) else who
            return (
                f"cannot be used by the {who}, which does not provide {capability}. Choose another "
                f"{role} or method: `backoff-fw plugins` lists what each provides."
            )
    return ""
