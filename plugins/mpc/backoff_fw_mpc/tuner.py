"""The search for a good tuning, where the study gives none."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve

from backoff_fw.api import Array, Box, SimulationError
from backoff_fw_mpc.closed_loop import LinearLoop
from backoff_fw_mpc.sampling import horizon_samples
from backoff_fw_mpc.sequences import sign_sequences
from backoff_fw_mpc.simulator import Loop
from backoff_fw_mpc.tuning import ControllerTable, Knobs

GAIN_ERRORS = (0.6, 1.5)
"""A tuning that stays stable with the plant's gain at these multiples beats any that does not."""

# For each knob: the key of [controller] that overrules it, and the values to try, in order.
_SCALES: dict[str, tuple[str, tuple[float, ...]]] = {
    "move": ("move_weight", (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1, 10)),
    "correction": ("correction", (0.05, 0.1, 0.2, 0.5, 1)),
    "input": ("input_weight", (1e-8, 1e-4, 1e-2, 1)),
    "limit": ("limit_weight", (1e-3, 1, 30, 1e3, 1e5)),
    "caution": ("tightening", (1.5, 5, 50)),
    "foresight": ("prediction_horizon", (1, 3, 10)),
}
_EMPHASES = (1e-4, 1e-2, 1, 1e2)
_MAX_EMPHASIZED = 8
_WORTHWHILE = 2e-3


def retuned(
    loop: Loop, box: Box, known: list[Array], merit: Callable[[Array], float], stake: float
) -> Knobs:
    """Turn one knob at a time, for as long as the merit falls by a share of what is at `stake`.

    A tuning is tried on the linear model, under its own sign sequences and the `known` ones.
    `merit` gets the changes of the constraints' peaks from those of `loop`.
    """
    site = loop.site
    slowest = max(2 * horizon_samples(site.context), site.open_memory, 60)

    def peaks(trial: Loop) -> Array:
        runs = trial.run([*known, *sign_sequences(trial, box)], "linear")
        return np.asarray(runs.peaks.max(axis=0))

    def faults(trial: Loop) -> tuple[int, int]:
        fragile = sum(not LinearLoop(trial.law, gain).is_stable for gain in GAIN_ERRORS)
        return fragile, max(min(trial.memory, site.longest) - slowest, 0)

    base = peaks(loop)
    knobs, best = loop.knobs, (faults(loop), merit(0 * base))
    for turns in _turns(site.context.controller, loop.plant.output_scale.size):
        for direction in (-1, 1):
            before = knobs
            for candidate in turns(knobs, direction):
                try:
                    trial = Loop(site, candidate)
                    if (found := faults(trial)) > best[0]:
                        break
                    score = merit(peaks(trial) - base)
                except SimulationError:
                    break
                if found == best[0] and not score < best[1] - _WORTHWHILE * stake:
                    break
                knobs, best = candidate, (found, score)
            if knobs != before:
                break
    return knobs


def _turns(given: ControllerTable, outputs: int) -> list[Callable[[Knobs, int], Iterator[Knobs]]]:
    """For each knob that the study leaves open: the knobs with it turned ever further."""

    def turn(name: str, knobs: Knobs, direction: int) -> Iterator[Knobs]:
        for value in _onwards(_SCALES[name][1], getattr(knobs, name), direction):
            yield evolve(knobs, **{name: value})

    def emphasize(index: int, knobs: Knobs, direction: int) -> Iterator[Knobs]:
        for value in _onwards(_EMPHASES, knobs.emphasis.get(index, 1), direction):
            yield evolve(knobs, emphasis={**knobs.emphasis, index: value})

    def is_open(key: str) -> bool:
        return not isinstance(getattr(given, key), int | float)

    emphasized = outputs if is_open("output_weight") and 1 < outputs <= _MAX_EMPHASIZED else 0
    return [
        *(partial(turn, name) for name, (key, _) in _SCALES.items() if is_open(key)),
        *(partial(emphasize, index) for index in range(emphasized)),
    ]


def _onwards(values: tuple[float, ...], now: float, direction: int) -> list[Any]:
    return [value for value in values[::direction] if (value - now) * direction > 0]
