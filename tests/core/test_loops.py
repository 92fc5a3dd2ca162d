"""PID loops, against closed forms and against the same laws written out by hand."""

import numpy as np
import pytest
from fixed_steps import responses
from pytest import approx
from support import ode_study

from backoff_fw import Study, StudyError, check, run, verify
from backoff_fw.api import BackoffMethod

PI = {"measure": "T", "setpoint": "target", "gain": 5, "reset_time": 4, "min": 0, "max": 150}


def plant(horizon, changes=None, **model):
    for disturbance in model["disturbances"].values():
        disturbance["motion"] = "step"
    study = Study({"study": {"horizon": horizon}, "model": model})
    return study.with_values({f"model.{key}": value for key, value in (changes or {}).items()})


def tank(changes=None, **loop):
    return plant(
        60,
        changes,
        decisions={"target": {"min": 55, "max": 69, "guess": 65}},
        disturbances={"inlet": {"nominal": 20, "min": 12, "max": 22}},
        loops={"steam": {key: v for key, v in (PI | loop).items() if v is not None}},
        states={"T": {"guess": 65, "rate": "(3*(inlet - T) + steam) / 10"}},
        constraints={"quality": "T >= 60"},
        objective={"minimize": "T"},
    )


def coldest(target, derivative_time, dead_time):
    def rates(now, late):
        (T, reset, filtered), seen = now, late[0]
        slope = (seen - filtered) / (derivative_time / 10)
        steam = min(5 * (target - seen - derivative_time * slope) + reset, 150)
        return (3 * (12 - T) + steam) / 10, (steam - reset) / 4, slope

    return responses(rates, [target, 3 * (target - 20), target], 6, 0.002, dead_time)[:, 0].min()


def rest(study):
    model = check(study).model
    return model.steady_states.at(model.layout.decisions.nominal)


@pytest.mark.parametrize("method", ["direct", "cpwl"])
def test_a_pid_loop_just_keeps_the_limit(method):
    result = run(tank(derivative_time=1, unit="kW").with_values({"study.method": method}))
    target = result["backoff"]["decisions"]["target"]
    assert coldest(target, 1, 0) == approx(60, abs=2e-4)
    assert result["backoff"]["loops"]["steam"]["output"] == approx(3 * (target - 20))
    (table,) = (b for b in BackoffMethod.summarize(result).blocks if b.title == "Loops at rest")
    assert table.rows[0][0] == "steam (kW)"
    assert result["warnings"] == []


def test_a_loop_sees_an_output_after_its_measurement_delay():
    study = tank(
        {"outputs.T.measurement_delay": 0.5, "decisions.target.guess": 63}, derivative_time=1
    )
    context = check(study)
    (excess,) = context.simulator.respond(rest(study), np.array([12.0])).peak
    assert excess == approx(60 - coldest(63, 1, 0.5), abs=1e-5)
    assert context.warnings == []


def test_only_what_a_loop_names_is_late():
    late = {"states.x": {"size": 200, "guess": 65, "rate": "T - x"}}
    late["outputs.x"] = {"size": 200, "measurement_delay": 2}
    assert check(tank(late, measure="x[3]")).model.layout.dead_times.tolist() == [2]
    hidden = {"outputs.T.measurement_delay": 2, "definitions.seen": "T"}
    with pytest.raises(StudyError, match=r"measurement_delay: .* Write delay\(x, time\)"):
        check(tank(hidden, measure="seen"))


def test_a_level_under_proportional_control_in_si_units():
    """The level settles (inflow - bias) / 0.05 above its set point."""
    pump = {"measure": "h", "setpoint": "target", "gain": -0.05, "bias": 0.01, "min": 0}
    study = plant(
        3000,
        decisions={"target": {"min": 0.5, "max": 4}},
        disturbances={"inflow": {"nominal": 0.02, "min": 0.015, "max": 0.03}},
        loops={"pump": pump},
        states={"h": {"guess": 0.1, "rate": "(inflow - pump) / 3"}},
        constraints={"rim": "h <= 3"},
        objective={"maximize": "h"},
    )
    assert rest(study).states == approx([2.25 + 0.01 / 0.05])
    changes = {"model.loops.pump.bias": False, "model.loops.pump.reset_time": 400}
    assert rest(study.with_values(changes)).states == approx([2.25, 0.02])


def reactor(outer=8, inner=-0.05):
    """Unstable without its cascade, and with guesses at which both loops are saturated."""
    return plant(
        10,
        decisions={"target": {"min": 330, "max": 370, "guess": 345}},
        disturbances={"feed": {"min": 347, "max": 353}},
        definitions={"k": "7.2e10*exp(-8750/T)"},
        loops={
            "water": {"measure": "jacket", "setpoint": "wanted", "gain": inner, "reset_time": 0.2}
            | {"min": 0, "max": 1},
            "wanted": PI | {"gain": outer, "reset_time": 1.5, "min": 270, "max": 350},
        },
        states={
            "c": {"guess": 0.9, "rate": "1 - c - k*c"},
            "T": {"guess": 320, "rate": "feed - T + 209*k*c + 2.09*(jacket - T)"},
            "jacket": {"guess": 300, "rate": "60*water*(275 - jacket) + 6*(T - jacket)"},
        },
        constraints={"hot": "T <= 352"},
        objective={"minimize": "c"},
    )


def test_a_cascade_finds_its_rest():
    k = 7.2e10 * np.exp(-8750 / 345)
    jacket = 345 - (5 + 209 * k / (1 + k)) / 2.09
    water = (345 - jacket) / (jacket - 275) / 10
    point = rest(reactor())
    assert point.states == approx([1 / (1 + k), 345, jacket, water, jacket])
    assert not point.unknowns.size


def flow_loop(gain):
    return plant(
        20,
        decisions={"target": {"min": 1, "max": 9}},
        disturbances={"drop": {"min": 3e5, "max": 5e5}},
        definitions={"flow": "0.02*valve*sqrt(drop)"},
        loops={"valve": PI | {"measure": "flow", "gain": gain, "max": 1}},
        constraints={"most": "flow <= 8"},
        objective={"maximize": "flow"},
    )


def test_a_measure_that_follows_the_output_at_once():
    """The flow peaks at the step, before the reset has moved."""
    before, after = 0.02 * np.sqrt([4e5, 5e5])
    target = 8 * (1 + 0.3 * after) / (after * (0.3 + 1 / before))
    assert run(flow_loop(0.3))["backoff"]["objective"] == approx(target, 1e-6)


def three_loops(gain):
    return plant(
        20,
        decisions={"target": {"min": 0, "max": 2, "guess": 0.8}},
        disturbances={"w": {"min": -0.1, "max": 0.1}},
        loops={"u": PI | {"measure": "x", "gain": gain, "max": [5, 5, 0.5]}},
        states={"x": {"size": 3, "guess": 0, "rate": "u + w - x"}},
        constraints={"top": "x <= 1"},
        objective={"maximize": "sum(x)"},
    )


def test_a_vector_of_loops_of_which_one_rests_saturated():
    result = verify(three_loops([1, 2, 3]), {"target": 0.8})
    loop = result["backoff"]["loops"]["u"]
    assert (loop["measure"], loop["saturated"]) == (approx([0.8, 0.8, 0.5]), [False, False, True])
    (warning,) = result["warnings"]
    assert "The loop u rests at a limit" in warning


def test_the_search_does_not_stop_at_a_set_point_out_of_reach():
    """With its valve wide open the tank is safe at this feed too, but earns only 48.75."""
    changes = {"decisions.feed": {"min": 0.5, "max": 5, "guess": 2}, "decisions.target.max": 75}
    changes |= {"states.T.rate": "(feed*(inlet - T) + steam) / 10"}
    result = run(tank(changes | {"objective": {"maximize": "30*feed - 0.3*steam"}}))
    assert result["nominal"]["decisions"] == approx({"target": 60, "feed": 3.75}, 1e-5)
    assert result["backoff"]["objective"] == approx(54.0326, abs=1e-4)
    assert result["warnings"] == []


def test_a_duty_in_watts_without_limits():
    rate = {"states.T.rate": "(50*4180*(inlet - T) + steam) / 4.18e7", "states.T.guess": 20}
    point = rest(tank(rate, gain=3.5e5, reset_time=240, min=None, max=None))
    assert point.states == approx([65, 50 * 4180 * 45])


@pytest.mark.parametrize(
    ("study", "words"),
    [
        (tank(gain=-5), "steam.gain: has the wrong sign"),
        (reactor(inner=0.05), "^[^\n]*water.gain: has the wrong sign[^\n]*$"),
        (reactor(-8, 0.05), "(?s)wrong sign.*wrong sign"),
        (flow_loop(-0.3), "valve.gain: has the wrong sign"),  # Stable, but with no lag at all.
        (three_loops([1, -2, 3]), r"wrong sign in the elements \[1\]"),
        (tank(setpoint="steady(T)"), "setpoint: equals `measure` in every steady state"),
        (tank({"states.T.rate": "target - T"}), "steam: moves nothing"),
        (tank(bias=100), "bias: has no effect beside reset_time"),
        (tank(gain=0), "gain: is zero"),
        (tank(reset_time="target - 55"), "reset_time: must be above 0"),
        (tank(min=200), "min: is above max"),
        (tank(size=2, gain=[1, 2, 3]), "gain: has 3 elements where the loop has 2"),
        (tank({"outputs.T.measured": False}), "reads T, whose `measured` is false"),
        (tank({"parameters.steam": 1}), "already the name of model.parameters.steam"),
    ],
)
def test_refusals(study, words):
    with pytest.raises(StudyError, match=words):
        check(study)


def test_a_gain_that_is_only_too_high_is_not_called_wrong():
    lags = {"states.a": {"guess": 65, "rate": "T - a"}, "states.b": {"guess": 65, "rate": "a - b"}}
    check(tank(lags, measure="b", gain=500, reset_time=None))


def test_a_loop_with_a_mistake_is_not_judged_by_its_stand_in():
    """With a gain of one in place of the bad one, this loop would have the wrong sign."""
    loop = {"measure": "y", "setpoint": "u", "gain": [[2]], "reset_time": 1}
    with pytest.raises(StudyError) as caught:
        check(ode_study(loops={"v": loop}, states={"y": {"guess": 0, "rate": "w - v - y"}}))
    assert "sign" not in str(caught.value)
    assert all("gain" in mistake.key for mistake in caught.value.mistakes)
