"""Checks of a Simulator."""

from functools import partial
from typing import Any, get_args

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._errors import SimulationError
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.records import Ending, Trajectory
from backoff_fw._study.settings import BackoffSettings
from backoff_fw.testing import _plants as plants
from backoff_fw.testing._findings import (
    Checks,
    Wrong,
    expect,
    expect_array,
    expect_close,
    expect_type,
)
from backoff_fw.testing._motions import simulator_checks
from backoff_fw.testing._subject import Subject

_TOLERANCE = 1e-4
_STEP = 0.5


def checks(subject: Subject) -> Checks:
    if subject.takes_sequences:
        yield "a step on a sampled plant", partial(_sequence, subject, np.array([0.1]))
        yield "a sequence", partial(_sequence, subject, np.array([[0.1], [-0.1], [0.05]] * 4))
        yield "the plant follows the inputs that it reports", partial(_inputs, subject)
        return
    yield "the steady state", partial(_steady_state, subject)
    yield "steps on a second-order loop", partial(_loop, subject)
    yield "the peak and its time", partial(_peak, subject)
    yield "many steps in one batch", partial(_batch, subject)
    yield "the slopes of the peak", partial(_gradient, subject)
    yield "steady states alone", partial(_settling, subject)
    yield "a plant that is slower than the horizon", partial(_slow, subject)
    yield "an unknown that jumps at the step", partial(_unknown, subject)
    yield "a model without states", partial(_static, subject)
    yield "a controller with `initial` and `steady`", partial(_controlled, subject)
    if "motions" in subject.part.provides:
        yield from simulator_checks(subject)
    if "delays" in subject.part.provides:
        yield "a loop with a dead time", partial(_late, subject, "u + w - delay(x, 1)", 0.75)
        pulse = "u + 100*(delay(w, 30) - delay(w, 30.01)) - x"
        yield (
            "a short pulse in a long dead time",
            partial(_late, subject, pulse, -50 * np.expm1(-0.01)),
        )
    if subject.takes_curves:
        yield "a nonlinear plant", partial(_curved, subject)
        yield "a rate that leaves its domain", partial(_domain, subject)


def _respond(context: Context, disturbance: Any, u: float = 1.0) -> Trajectory:
    """The response, once its form is checked."""
    simulator, layout = context.simulator, context.model.layout
    point = simulator.steady_state(np.array([u]))
    answer = simulator.respond(point, np.array(disturbance, dtype=float, ndmin=1))
    path = expect_type("the response", answer, Trajectory)
    rows, limits = np.size(path.time), len(layout.constraints)
    shapes = {
        "time": (rows,),
        "states": (rows, layout.states.size),
        "unknowns": (rows, layout.unknowns.size),
        "excess": (rows, limits),
        "peak": (limits,),
        "peak_time": (limits,),
    }
    for name, shape in shapes.items():
        expect_array(f"`{name}`", getattr(path, name), shape)
    expect(path.ending in get_args(Ending), f"`ending` must be one of {get_args(Ending)}")
    expect(np.all(path.peak >= path.excess.max(axis=0) - _TOLERANCE), "`peak` is below `excess`")
    settings = context.settings_as(BackoffSettings)
    if layout.states.size and settings.transients:
        expect_close("the first time", path.time[0], 0, 0)
        expect(np.all(np.diff(path.time) >= 0), "`time` must never fall")
        end, horizon = path.time[-1], settings.horizon or 0
        expect(end >= horizon - 1e-9, f"it ends at time {end:g}, before the horizon of {horizon:g}")
    return path


def _steady_state(subject: Subject) -> None:
    point = subject.context(plants.LOOP).simulator.steady_state(np.array([1.5]))
    expect_close("the state at u = 1.5", point.states, [1.5, 0], 1e-6)
    expect_close("the objective 3*u", point.objective, 4.5, 1e-6)


def _loop(subject: Subject) -> None:
    context = subject.context(plants.LOOP)
    # One simulator takes them in turn, which shows anything that is kept from the run before.
    for disturbance, u in ((plants.UP, 1), (plants.DOWN, 1), (plants.UP, 1.5), ((0, 0.5), 1)):
        path = _respond(context, disturbance, u)
        right = plants.loop_states(path.time, np.array(disturbance)) + np.array([u - 1, 0])
        expect_close("the state", path.states, right, _TOLERANCE, path.time)
        excess = np.column_stack([right[:, 0] - 2, -1 - right[:, 0]])
        expect_close("the excess", path.excess, excess, _TOLERANCE, path.time)


def _peak(subject: Subject) -> None:
    context = subject.context(plants.LOOP)
    for row, disturbance in enumerate((plants.UP, plants.DOWN)):
        path, right = _respond(context, disturbance), plants.loop_peaks(1, disturbance)
        expect_close("`peak`, also between the rows,", path.peak, right, _TOLERANCE)
        expect_close("`peak_time`", path.peak_time[row], plants.PEAK_TIME, 0.05)


def _batch(subject: Subject) -> None:
    simulator = subject.context(plants.LOOP).simulator
    point, steps = simulator.steady_state(np.ones(1)), [plants.UP, plants.DOWN, plants.UP]
    right = np.array([plants.loop_peaks(1, step) for step in steps])
    found = np.array([path.peak for path in simulator.respond_to_each(point, steps)])
    for name, peaks in (("respond_to_each", found), ("peaks", simulator.peaks(point, steps)[0])):
        expect_array(f"what `{name}` gives", peaks, right.shape)
        expect_close(f"each peak from `{name}`, in order,", peaks, right, _TOLERANCE)


def _gradient(subject: Subject) -> None:
    simulator = subject.context(plants.LOOP).simulator
    point = simulator.steady_state(np.ones(1))
    for row, (sign, disturbance) in enumerate(((1, plants.UP), (-1, plants.DOWN))):
        by_u, by_w = simulator.gradient(point, disturbance.copy(), row, plants.PEAK_TIME)
        expect_close("the slope by the decision", by_u, [sign], 1e-2)
        right = sign * plants.PEAK * np.array([1, -2])
        expect_close("the slope by the disturbances", by_w, right, 1e-2)


def _settling(subject: Subject) -> None:
    path = _respond(subject.context(plants.LOOP, transients=False), plants.UP)
    expect_close("the settled state", path.states, [[1.4, 0]], 10 * _TOLERANCE)
    expect_close("`peak`, without the transient,", path.peak, [-0.6, -2.4], 10 * _TOLERANCE)


def _slow(subject: Subject) -> None:
    path = _respond(subject.context(plants.lag("(u + w - x) / 20")), _STEP)
    what = "`peak`, which with `beyond_horizon` is that of the settled plant,"
    expect_close(what, path.peak, [_STEP - 1], 10 * _TOLERANCE)


def _unknown(subject: Subject) -> None:
    study = plants.lag(
        "u + w - x",
        unknowns={"z": {"equation": "2*z == 6*w - 2*x"}},
        constraints={"high": "z <= 2"},
    )
    path = _respond(subject.context(study), _STEP)
    right = 3 * _STEP - (1 + _STEP * (1 - np.exp(-path.time)))
    expect_close("the unknown", path.unknowns[:, 0], right, _TOLERANCE, path.time)
    expect_close("`peak`, just after the step,", path.peak, [3 * _STEP - 3], _TOLERANCE)


def _static(subject: Subject) -> None:
    study = plants.lag("", states={}, unknowns={"x": {"equation": "2*x == u + w"}})
    path = _respond(subject.context(study), _STEP)
    expect_close("`peak`", path.peak, [(1 + _STEP) / 2 - 2], _TOLERANCE)


def _controlled(subject: Subject) -> None:
    states = {
        "x": {"guess": 1, "rate": "u + w - x + (steady(x) - x) + integral"},
        "integral": {"initial": 0, "rate": "steady(x) - x"},
    }
    path = _respond(subject.context(plants.lag("", states=states)), _STEP, u=1.5)
    right = 1.5 + _STEP * path.time * np.exp(-path.time)
    expect_close("the controlled state", path.states[:, 0], right, _TOLERANCE, path.time)


def _curved(subject: Subject) -> None:
    path = _respond(subject.context(plants.CURVED), _STEP)
    right = plants.curved_response(path.time, _STEP)
    expect_close("the state", path.states[:, 0], right, _TOLERANCE, path.time)


def _domain(subject: Subject) -> None:
    simulator = subject.context(plants.DRAINING).simulator
    point = simulator.steady_state(np.ones(1))
    try:
        simulator.respond(point, np.array([-0.2]))
    except SimulationError:
        return
    raise Wrong("the rate is the root of a negative number, so it must raise SimulationError")


def _sequence(subject: Subject, sequence: Array) -> None:
    path = _respond(subject.context(plants.RINGING), sequence)
    samples = np.floor(path.time + 1e-9).astype(int)
    right = plants.ringing_response(sequence, samples[-1] + 1)
    expect_close("the state", path.states[:, 0], right[samples], _TOLERANCE, path.time)
    expect_close("`peak`", path.peak, [right.max() - 2], _TOLERANCE)


def _inputs(subject: Subject) -> None:
    path = _respond(subject.context(plants.RINGING), 0.1)
    expect_array("`inputs`", path.inputs, (path.time.size, 1))
    # Where a sample has two rows, the later one holds the new move.
    rows = np.searchsorted(path.time, np.arange(30) + 1e-9) - 1
    level, trim = path.states[rows, 1], np.asarray(path.inputs)[rows, 0]
    expect(abs(trim).max() <= 1 + 1e-6, "an input leaves its range")
    right = 0.8 * level + 0.4 * trim + 0.1
    expect_close("the controlled state", level[1:], right[:-1], _TOLERANCE, path.time[rows[1:]])


def _late(subject: Subject, rate: str, rise: float) -> None:
    simulator = subject.context(plants.lag(rate)).simulator
    path = simulator.respond(simulator.steady_state(np.ones(1)), np.array([0.5]))
    expect_close("`peak`", path.peak, [rise - 1], 1e-4)
