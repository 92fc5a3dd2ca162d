"""Checks of a simulator or a searcher that provides "motions", on a plant in continuous time."""

import math
from functools import partial
from typing import Any

import numpy as np

from backoff_fw._plugins.disturbances import Signal
from backoff_fw._plugins.records import Trajectory, WorstCase
from backoff_fw.testing import _plants as plants
from backoff_fw.testing._findings import Checks, expect, expect_close, expect_type
from backoff_fw.testing._subject import Subject

_TOLERANCE = 1e-3
# The loop's highest response to a signal from -1 to 1: the integral of its impulse response's size.
_RESONANCE = plants.PEAK / (2 - plants.PEAK)


def simulator_checks(subject: Subject) -> Checks:
    yield "a signal with a jump and a ramp", partial(_signal, subject)
    yield "a limit that peaks just before a jump", partial(_before_a_jump, subject)
    yield "a constant disturbance, under which it has settled", partial(_constant, subject)
    yield "a step under `max_rate`", partial(_ramp, subject)


def searcher_checks(subject: Subject) -> Checks:
    # Each of the loop's two disturbances pushes it by -0.1 to 0.2.
    moving, step, still = 0.05 + 0.15 * _RESONANCE, 0.2 * plants.PEAK, 0.2
    yield "a signal at resonance", partial(_mixed, subject, "any", "any", 2 * moving)
    yield "a signal beside a step", partial(_mixed, subject, "any", "step", moving + step)
    yield "a signal beside a constant", partial(_mixed, subject, "constant", "any", still + moving)
    yield "a signal under `max_rate`", partial(_limited, subject)
    yield "a plant that remembers past the horizon", partial(_slow, subject)


def _lag(rate: str = "u + w - x", limit: str = "x <= 2", **motion: Any) -> plants.Tables:
    w = {"min": -0.2, "max": 0.5, "nominal": 0, **motion}
    return plants.lag(rate, disturbances={"w": w}, constraints={"high": limit})


def _respond(subject: Subject, study: plants.Tables, scenario: Any) -> Trajectory:
    simulator = subject.context(study).simulator
    path = simulator.respond(simulator.steady_state(np.ones(1)), np.array(scenario, dtype=float))
    expect(np.all(np.diff(expect_type("the response", path, Trajectory).time) >= 0), "`time` falls")
    return path


def _signal(subject: Subject) -> None:
    path = _respond(subject, _lag(motion="any"), [[0, 0.5], [1, 0.5], [1, 0], [3, 0.4]])
    since = [np.maximum(path.time - start, 0) for start in (0, 1, 3)]
    steps = [1 - np.exp(-time) for time in since]
    right = 1 + 0.5 * (steps[0] - steps[1]) + 0.2 * (since[1] - steps[1] - since[2] + steps[2])
    expect_close("the state", path.states[:, 0], right, _TOLERANCE, path.time)


def _before_a_jump(subject: Subject) -> None:
    study = _lag(limit="x + w <= 2", motion="any")
    path = _respond(subject, study, [[0, 0.5], [2, 0.5], [2, 0]])
    expect_close("`peak`", path.peak, [-0.5 * math.exp(-2)], _TOLERANCE)
    expect_close("`peak_time`", path.peak_time, [2], _TOLERANCE)


def _constant(subject: Subject) -> None:
    study = _lag(limit="x - steady(x) <= 2", motion="constant")
    path = _respond(subject, study, [0.5])
    expect_close("the first state", path.states[0], [1.5], _TOLERANCE)
    expect_close("`peak`, with `steady` at its nominal value,", path.peak, [-1.5], _TOLERANCE)


def _ramp(subject: Subject) -> None:
    path = _respond(subject, _lag(limit="w - x <= 2", motion="any", max_rate=0.25), [0.5])
    expect_close(
        "`peak`, at the ramp's end,", path.peak, [0.25 * (1 - math.exp(-2)) - 3], _TOLERANCE
    )


def _mixed(subject: Subject, first: str, second: str, rise: float) -> None:
    a, b = (plants.LOOP["model"]["disturbances"][name] for name in "ab")
    both = {"a": {**a, "motion": first}, "b": {**b, "motion": second}}
    _expect_worst(subject, plants.changed(plants.LOOP, disturbances=both), rise - 1)


def _limited(subject: Subject) -> None:
    study = _lag(limit="w - x <= 2", motion="any", max_rate=0.35)
    _expect_worst(subject, study, 0.35 * (1 - math.exp(-2)) - 3)


def _slow(subject: Subject) -> None:
    _expect_worst(subject, _lag("(u + w - x) / 200", "w - x <= 2", motion="any"), 0.7 - 3)


def _expect_worst(subject: Subject, study: plants.Tables, excess: float) -> None:
    context = subject.context(study)
    box, point = context.box, context.simulator.steady_state(np.ones(1))
    case = expect_type("a worst case", context.searcher.search(point, box, ())[0], WorstCase)
    signal = Signal.of(case.disturbance, box)
    lengths, changes = (
        np.diff(signal.time, prepend=0),
        np.diff(signal.values, axis=0, prepend=[box.nominal]),
    )
    expect(signal.time[0] == 0 and np.all(lengths >= 0), "a signal's times must rise from zero")
    expect(np.all(box.contains(signal.values)), "its signal leaves the box")
    is_limited = np.isfinite(box.max_rate)
    reach = np.outer(lengths, box.max_rate[is_limited])
    expect(np.all(abs(changes[:, is_limited]) <= reach * (1 + 1e-6) + 1e-9), "it passes `max_rate`")
    expect(not changes[1:, box.having("constant")].any(), "it moves a constant disturbance")
    steps = np.flatnonzero(changes[:, box.having("step")].any(axis=1))
    expect(steps.size <= 1 and not lengths[steps].any(), "the steps must be one jump, together")
    peak = context.simulator.respond(point, case.disturbance).peak[0]
    expect_close("the excess under the signal that it names", case.excess, peak, _TOLERANCE)
    expect_close("the worst excess", case.excess, excess, _TOLERANCE)
