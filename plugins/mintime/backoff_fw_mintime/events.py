"""The events of a study, in the order of its file."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from backoff_fw.api import Array, Box, Mistake, Variables, show, suggest
from backoff_fw_mintime.plant import Plant
from backoff_fw_mintime.records import Event
from backoff_fw_mintime.settings import MinTimeSettings

MAX_EVENTS = 1024  # The corners of ten disturbances. Every pair of events is compared.


def list_events(plant: Plant, settings: MinTimeSettings) -> list[Event]:
    """The setpoints, then the disturbances with the low end before the high one."""
    disturbances, outputs = plant.layout.disturbances, plant.layout.outputs
    events = []
    for setpoint in settings.setpoints:
        target, named = plant.outputs.copy(), np.zeros(outputs.size, dtype=bool)
        for name, value in setpoint.items():
            target[outputs.spans[name]], named[outputs.spans[name]] = value, True
        name = _name(outputs, target, np.flatnonzero(named)) or "no change"
        events.append(Event(name, plant.disturbance, target, is_setpoint=True))
    ends = list(zip(disturbances.lower, disturbances.upper, strict=True))
    if settings.events == "single":
        for index, end in ((i, end) for i, pair in enumerate(ends) for end in pair):
            values = plant.disturbance.copy()
            values[index] = end
            events.append(Event(_name(disturbances, values, [index]), values, plant.outputs))
    elif ends:
        for corner in Box(disturbances.lower, disturbances.upper, disturbances.nominal).corners():
            name = _name(disturbances, corner, range(corner.size))
            events.append(Event(name, corner, plant.outputs))
    return events


def event_mistakes(
    settings: MinTimeSettings, outputs: Variables, disturbances: Variables
) -> list[Mistake]:
    """What is wrong with the setpoints, or with the number of events."""
    mistakes = []
    for index, setpoint in enumerate(settings.setpoints):
        for name, value in setpoint.items():
            key = f"study.setpoints[{index}].{name}"
            if (span := outputs.spans.get(name)) is None:
                mistakes.append(Mistake(key, f"is no output. {suggest(name, outputs.spans)}"))
            elif isinstance(value, tuple) and len(value) != span.stop - span.start:
                message = f"has {len(value)} figures where {span.stop - span.start} are needed."
                mistakes.append(Mistake(key, message))
    count = 2 * disturbances.size
    if count and settings.events == "simultaneous":
        count = 2 ** Box.of(disturbances).free.size
    if max(count, len(settings.setpoints)) > MAX_EVENTS:
        key = "study.events" if count > MAX_EVENTS else "study.setpoints"
        advice = 'Use events = "single".' if settings.events != "single" else "Leave some out."
        mistakes.append(Mistake(key, f"makes more events than the limit of {MAX_EVENTS}. {advice}"))
    if not count and not settings.setpoints:
        message = "is missing, and the model has no disturbances. Add either, to have an event."
        mistakes.append(Mistake("study.setpoints", message))
    return mistakes


def _name(variables: Variables, values: Array, indices: Iterable[int]) -> str:
    return show({variables.labels[index]: float(values[index]) for index in indices})
