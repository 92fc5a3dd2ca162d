"""Replays with the MPC in the loop, against a loop that is written out here."""

import numpy as np
import pytest
from replay.records import by_scipy, drawn, limit, write
from support import example, ode_study

import backoff_fw
from backoff_fw_mpc import Controller

NOISE = np.r_[0, np.random.default_rng(2).uniform(-1, 1, 30)]


@pytest.fixture(scope="module")
def solved():
    return backoff_fw.run(example("first-order-mpc"))


def test_a_sampled_plant_runs_under_the_tuning_of_the_result(tmp_path, solved):
    data = write(tmp_path, range(NOISE.size), inflow=NOISE)
    result = backoff_fw.replay(example("first-order-mpc"), data, result=solved)
    controller, feed = Controller.from_result(solved), solved["backoff"]["decisions"]["feed"]
    levels = [feed]
    for inflow in NOISE[:-1]:
        trim = controller.step({"level": levels[-1]})["trim"]
        levels.append(0.8 * levels[-1] + 0.2 * (feed + trim) + 0.1 * inflow)
    assert drawn(result, "rim")[1] == pytest.approx(levels, abs=1e-9)
    assert result["controller"] == solved["controller"]
    assert (result["passed"], result["nominal"]["passed"]) == (True, False)
    found = backoff_fw.replay(example("first-order-mpc"), data)
    assert found["backoff"] == result["backoff"]
    assert not any("default" in text for text in found["warnings"] + result["warnings"])


def test_a_key_that_is_set_wins_over_the_result(tmp_path, solved):
    data, study = write(tmp_path, [0, 9], inflow=[0, 1]), example("first-order-mpc")
    result = backoff_fw.replay(
        study.with_values({"controller.correction": 0.3}), data, result=solved
    )
    assert result["controller"] == solved["controller"] | {"correction": 0.3}
    assert "default" in backoff_fw.replay(study, data, {"feed": 0.5})["warnings"][-1]


def test_the_loop_starts_settled_and_says_what_its_samples_miss(tmp_path):
    data = write(tmp_path, [0, 5.2, 5.4, 5.6, 9], inflow=[1, 1, 0, 1, 1])
    result = backoff_fw.replay(example("first-order-mpc"), data, {"feed": 0.5})
    assert drawn(result, "rim")[1] == pytest.approx(0.5, abs=1e-6)
    assert any("only every 1" in text and "up to 100 %" in text for text in result["warnings"])


@pytest.mark.parametrize(("late", "dead_time"), [(0, 0), (0.25, 0), (0.25, 0.5)])
def test_a_continuous_plant_sees_the_readings_between_samples(tmp_path, late, dead_time):
    w = f"delay(w, {dead_time})" if dead_time else "w"
    study = ode_study(
        study={"method": "mpc"},
        sample_time=1,
        disturbances={"w": {"min": -1, "max": 1}},
        inputs={"v": {"min": -0.1, "max": 0.1, "delay": late}},
        outputs={"seen": {"value": "y"}},
        states={"y": {"guess": 0.5, "rate": f"u + v + 0.3*{w} - y**2"}},
    )
    uneven = np.r_[0, np.cumsum(np.random.default_rng(3).uniform(0.05, 0.6, 30))]
    time = np.arange(31) / 4 if dead_time else uneven
    result = backoff_fw.replay(study, write(tmp_path, time, w=NOISE), {"u": 0.81})
    controller, moves, times, ys = Controller(study, {"u": 0.81}), [0.0], [], [0.9]
    for k in range(int(np.ceil(time[-1]))):
        moves.append(controller.step({"seen": ys[-1]})["v"])
        for first, last, v in ((k, k + late, moves[-2]), (k + late, k + 1, moves[-1])):
            if first < (last := min(last, time[-1])):
                knots = np.unique(np.clip([first, *time + dead_time, last], first, last))
                levels = np.interp(knots - dead_time, time, NOISE)
                at, y = by_scipy(
                    lambda y, w, v=v: 0.81 + v + 0.3 * w - y**2, ys[-1:], knots, levels
                )
                times, ys = [*times, *at], [*ys, *y[0]]
    at, values = drawn(result)
    assert values == pytest.approx(np.interp(at, times, ys[1:]), abs=1e-5 if dead_time else 1e-6)
    assert limit(result)["excess"] == pytest.approx(max(ys) - 1, abs=1e-5)
    assert at[-1] == pytest.approx(time[-1])
