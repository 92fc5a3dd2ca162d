"""What an answer holds against, in words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from backoff_fw._plugins.context import Context
from backoff_fw._study.settings import BackoffSettings

_MAX_NAMED = 3  # Disturbances of one motion that fit a sentence.
_ALL_ALIKE = {
    "step": "one step from rest",
    "any": "any {signal} in the {range}",
    "rate": "any {signal} in the {range} and within max_rate",
    "constant": "any constant value in the {range}",
}
_MIXED = {
    "any": "any {signal} in {names}",
    "rate": "any {signal} within max_rate in {names}",
    "step": "one step in {names}",
    "constant": "any constant value of {names}",
}
_SETTLED = "any disturbance in the {range}, in steady states alone"


def holds_against(context: Context) -> str:
    """A phrase to follow "safe against"."""
    layout, confidence = context.model.layout, context.settings_as(BackoffSettings).confidence
    if not (layout.has_noise and confidence):
        return _of_ranges(context)
    random = [w.name for w in layout.disturbances if w.motion == "random"]
    share = f"for {percent(confidence)} of the time" + " at each limit" * (
        len(layout.constraints) > 1
    )
    if np.all(context.box.having("random") == (context.box.width > 0)):
        return f"random noise {share}"
    return f"{_of_ranges(context)}, with random noise in {_named(random)}, {share}"


def percent(share: float) -> str:
    return f"{100 * share:.12g}\u00a0%"


def _of_ranges(context: Context) -> str:
    box, layout = context.box, context.model.layout
    settings = context.settings_as(BackoffSettings)
    words = {
        "signal": "sequence" if context._provides("simulator", "sequences") else "signal",
        "range": "set" if box.uncertainty else "range",
    }
    if not box.free.size:
        return "no disturbance"
    if not (layout.states.size and settings.transients):
        return _SETTLED.format(**words)
    groups: dict[str, list[str]] = {kind: [] for kind in _MIXED}
    for name, span in layout.disturbances.spans.items():
        if box.width[span].any() and box.motion[span.start] != "random":
            is_limited = np.isfinite(box.max_rate[span]).any()
            groups["rate" if is_limited else box.motion[span.start]].append(name)
    kinds = [kind for kind, names in groups.items() if names]
    if len(kinds) == 1:
        phrase = _ALL_ALIKE[kinds[0]].format(**words)
    else:
        phrase = ", with ".join(_MIXED[k].format(names=_named(groups[k]), **words) for k in kinds)
    is_set_unsaid = box.uncertainty is not None and " set" not in phrase
    return (
        phrase
        + ", within the set" * is_set_unsaid
        + ", up to the horizon" * (not settings.beyond_horizon)
    )


def saved_claim(result: Mapping[str, Any]) -> str:
    """That of a result. One of release 0.1.0 does not say, but its study shows it."""
    if "holds_against" in result:
        return str(result["holds_against"])
    provenance = result.get("provenance") or {}
    if not (provenance.get("study") or {}).get("study", {}).get("transients", True):
        return _SETTLED.format(range="range")
    kind = "any" if provenance.get("method") == "mpc" else "step"
    return _ALL_ALIKE[kind].format(signal="sequence", range="range")


def _named(names: list[str]) -> str:
    return _listed(names if len(names) <= _MAX_NAMED else [names[0], f"{len(names) - 1} more"])


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
