"""Detection and identification: section 7.3 of Carvalho, Westerberg and Morari (1989)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from attrs import frozen

from backoff_fw.api import Array, Context, Indices, Layout, Mask, SimulationError
from backoff_fw.control import markov_parameters
from backoff_fw_mintime.plant import HUGE, Plant
from backoff_fw_mintime.records import NEVER, Event
from backoff_fw_mintime.settings import MinTimeSettings

# The least change that is no rounding, as a share of a typical one: in matrix products, and in a
# simulation. A large value at rest adds to that, by a far smaller share of itself.
_LINEAR_RESOLUTION, _NONLINEAR_RESOLUTION, _OF_THE_REST = 1e-10, 1e-7, 1e-2
_SHORTER = 0.75  # Of the steps, after a runaway: few tries, and little of the record is lost.


@frozen(eq=False)
class InformationPattern:
    """Steps, by event. `learned` is when the record has told all that it ever will.

    `parting[i, j]` is the first step at which the records of two events differ, and `shared[i, j]`
    the first at which the controller may tell them apart. Only given times set the two apart.
    """

    detection: Indices
    identification: Indices
    learned: Indices
    parting: Indices
    shared: Indices


class Sensors:
    """The measured outputs. A record has a row for each step, in units of a typical change."""

    def __init__(self, plant: Plant) -> None:
        outputs = plant.layout.outputs
        self.plant = plant
        self.measured = np.flatnonzero(outputs.stack("measured"))
        self.delays = plant.samples(outputs.stack("delay"))[self.measured]
        self.unit = plant.conditioned.output_unit[self.measured]
        self.resolution = _LINEAR_RESOLUTION if plant.is_linear else _NONLINEAR_RESOLUTION
        self._floor = abs(plant.outputs[self.measured]) / self.unit * self.resolution * _OF_THE_REST
        # By Cayley and Hamilton, a linear plant shows nothing new after as many steps as states.
        self._horizon = int(plant.start.size + self.delays.max(initial=0) + 2)

    def record(self, outputs: Array) -> Array:
        """What the controller has seen of the outputs' changes from rest, delayed."""
        taken = np.arange(len(outputs))[:, None] - self.delays
        return np.where(taken >= 0, outputs[np.maximum(taken, 0), self.measured] / self.unit, 0.0)

    def response(self, disturbance: Array, steps: int, inputs: Array) -> Array:
        """The record of a disturbance, less what the inputs would have done without it."""
        plant = self.plant
        if plant.is_linear:
            return self.linear_response(disturbance - plant.disturbance, steps)
        moves = np.zeros((steps, plant.lower.size))
        moves[: len(inputs)] = inputs
        paths = [plant.simulate(moves, values) for values in (disturbance, plant.disturbance)]
        return self.record(paths[0].outputs - paths[1].outputs)

    def linear_response(self, step: Array, steps: int) -> Array:
        """The record of a step in the disturbances, by the matrices (equation 28)."""
        m = self.plant.matrices
        with np.errstate(all="ignore"):
            outputs = markov_parameters(m.A, m.E @ step, m.C, m.F @ step, steps - 1).cumsum(axis=0)
        return self.record(np.nan_to_num(outputs).clip(-HUGE, HUGE))

    def noise(self, records: Array) -> Array:
        """By step and output, the difference up to which records count as the same."""
        sizes = np.maximum.accumulate(abs(records).max(axis=0), axis=0)
        overall = sizes[: self._horizon].max(initial=0).clip(max=1)
        return np.asarray(self.resolution * np.maximum(sizes, overall) + self._floor + 1e-300)

    def open_loop_records(self, events: Sequence[Event], context: Context) -> Array:
        """The events' records with the inputs at zero, for as long as they can tell anything."""
        plant, steps = self.plant, self._horizon
        if plant.is_linear:
            changes = (event.disturbance - plant.disturbance for event in events)
            return np.array([self.linear_response(change, steps) for change in changes])
        while True:
            context.check_time()
            try:
                idle = np.zeros((steps, plant.lower.size))
                paths = [plant.simulate(idle, event.disturbance) for event in events]
                break
            except SimulationError:  # What it has shown by the time it runs away must do.
                if steps == 1:
                    raise
                steps = int(steps * _SHORTER)
        held = np.minimum(np.arange(self._horizon), steps)
        outputs = (np.vstack([path.outputs, path.last_outputs[-1]])[held] for path in paths)
        return np.array([self.record(rows - plant.outputs) for rows in outputs])


def information_pattern(
    context: Context, sensors: Sensors, events: Sequence[Event]
) -> InformationPattern:
    """When each event is detected and identified, and how long they look alike."""
    upsets = [event for event in events if not event.is_setpoint]
    # Setpoints come first, and are known at once.
    times = [np.zeros(len(events), dtype=int) for _ in range(3)]
    pairs = [NEVER * np.eye(len(events), dtype=int) for _ in range(2)]
    if upsets:
        for whole, part in zip(times + pairs, _of_upsets(context, sensors, upsets), strict=True):
            whole[(slice(-len(upsets), None),) * whole.ndim] = part
    return InformationPattern(*times, *pairs)


def measurement_keys(layout: Layout) -> Iterator[str]:
    """The keys by which the controller sees less than every output at once."""
    for output in layout.outputs:
        if not output.measured:
            yield f"model.outputs.{output.name}.measured"
        elif np.any(output.delay):
            yield f"model.outputs.{output.name}.measurement_delay"


def _of_upsets(context: Context, sensors: Sensors, events: Sequence[Event]) -> tuple[Indices, ...]:
    """The fields of `InformationPattern`, for steps in the disturbances."""
    settings, plant = context.settings_as(MinTimeSettings), sensors.plant
    records = sensors.open_loop_records(events, context)
    records = records / sensors.noise(records)
    steps = np.array([event.disturbance - plant.disturbance for event in events])
    detection = _first(abs(records) > 1)  # Equation 30.
    shared = parting = first_differences(records)
    if settings.events == "single":
        identification, learned = _identify_single(records, steps, detection)
    else:
        identification, learned = _identify_corners(records, steps)
    for key, measured in (("detection_time", detection), ("identification_time", identification)):
        given, keys = getattr(settings, key), ", ".join(measurement_keys(plant.layout))
        if (
            keys
            and given is not None
            and np.any(plant.samples(given) < measured[steps.any(axis=1)])
        ):
            context.warn(
                f"study.{key} is sooner than the measurements allow, and overrules {keys}. "
                "A controller that has only those measurements may need longer."
            )
    if settings.detection_time is not None:
        detection = np.full(len(events), plant.samples(settings.detection_time))
        shared = np.maximum(shared, detection)
    if settings.identification_time is not None:
        identification = learned = np.full(len(events), plant.samples(settings.identification_time))
        together = detection[:, None] == detection
        shared = np.where(together, np.maximum(identification, detection), 0)
        shared = np.maximum(shared, np.minimum(detection[:, None], detection))
        np.fill_diagonal(shared, NEVER)
    identification = np.maximum(identification, detection)
    last_parting = np.where(shared < NEVER, shared, 0).max(axis=1)
    learned = np.maximum.reduce([learned, detection, last_parting])
    learned = np.where(shared == NEVER, learned, 0).max(axis=1)
    return detection, identification, learned, parting, shared


def first_differences(records: Array) -> Indices:
    """For each pair of records, in units of their noise, the first step at which they differ."""
    shared = np.full((len(records), len(records)), NEVER)
    groups = [np.arange(len(records))]
    for step in range(records.shape[1]):
        waiting, groups = [group for group in groups if group.size > 1], []
        while waiting:
            group = waiting.pop()
            same = (abs(records[group, step] - records[group[0], step]) <= 1).all(axis=1)
            groups.append(group[same])
            if not same.all():
                shared[np.ix_(group[same], group[~same])] = step
                shared[np.ix_(group[~same], group[same])] = step
                waiting.append(group[~same])
    return shared


def _identify_single(records: Array, steps: Array, detection: Indices) -> tuple[Indices, Indices]:
    """An event is identified once no other disturbance fits its record, at any size in range."""
    identification, learned = detection.copy(), detection.copy()
    source = abs(steps).argmax(axis=1)
    for event in np.flatnonzero(detection < NEVER):
        step = detection[event]
        others = records[(source != source[event]) & (detection == step)]
        first, own = others[:, step], records[event]
        sizes = np.clip(first @ own[step] / (first**2).sum(axis=1), 0, 1)
        # Each of the two records has a unit of noise.
        ruled_out = _first(abs(sizes[:, None, None] * others - own) > 2)
        identification[event] = ruled_out.max(initial=step)
        learned[event] = ruled_out[ruled_out < NEVER].max(initial=step)
    return identification, learned


def _identify_corners(records: Array, steps: Array) -> tuple[Indices, Indices]:
    """All are identified once the stacked record has the rank of the disturbances (equation 32)."""
    full = np.linalg.matrix_rank(steps / np.maximum(abs(steps).max(axis=0), 1e-300))
    rank, learned, seen = 0, 0, np.zeros((0, len(records)))
    for step in range(records.shape[1]):
        seen = np.asarray(np.linalg.qr(np.vstack([seen, records[:, step].T]), mode="r"))
        if seen.size and (now := np.linalg.matrix_rank(seen, np.sqrt(seen.size))) > rank:
            rank, learned = now, step
        if rank >= full:
            break
    identified = learned if rank >= full else NEVER
    return np.full(len(records), identified), np.full(len(records), learned)


def _first(flags: Mask) -> Indices:
    """For each record, the first step at which any output is flagged."""
    steps = np.arange(flags.shape[1])[:, None]
    return np.asarray(np.where(flags, steps, NEVER).min(axis=(1, 2), initial=NEVER))
