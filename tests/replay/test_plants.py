"""Replays of continuous models, against closed forms and SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from replay.records import by_scipy, drawn, limit, write
from scipy.signal import lsim
from support import example, ode_study

import backoff_fw

TIME = np.arange(41.0)
NOISE = np.random.default_rng(1).uniform(0, 1, TIME.size)


def replayed(folder, time, w, u=0.9, **model):
    return backoff_fw.replay(ode_study(**model), write(folder, time, w=w), {"u": u})


def lag(at, time, w, constant=1.0):
    """`y' = (0.9 + 0.1 w - y) / constant` from rest, in closed form."""
    ages = np.maximum(at[:, None] - time[:-1], 0)
    ramps = ages + constant * np.expm1(-ages / constant)
    return 0.9 + 0.1 * (w[0] + ramps @ np.diff(np.diff(w) / np.diff(time), prepend=0))


def test_a_linear_plant_agrees_with_lsim_also_between_readings(tmp_path):
    w = 0.2 * NOISE - 0.1
    result = backoff_fw.replay(example("overshoot"), write(tmp_path, TIME, w=w), {"u": 0.97})
    fine = np.linspace(0, 40, 40_001)
    for point in ("backoff", "nominal"):
        y = lsim(([1], [1, 0.4, 1]), np.interp(fine, TIME, w) - w[0], fine)[1]
        y += result[point]["decisions"]["u"] + w[0]
        found, (time, values) = limit(result, point=point), drawn(result, point=point)
        assert values == pytest.approx(np.interp(time, fine, y), abs=1e-7)
        assert found["excess"] == pytest.approx(y.max() - 1, abs=1e-7)
        assert values.max() == pytest.approx(y.max(), abs=1e-7) and y.max() > y[::1000].max() + 1e-5
        assert found["time"] == pytest.approx(fine[y.argmax()], abs=1e-3)
        assert found["share_beyond"] == pytest.approx(np.mean(y > 1 + 1e-6), abs=2e-4)
        assert found["spell_count"] == np.sum(np.diff(np.r_[0, y > 1 + 1e-6]) == 1)


@settings(max_examples=6, derandomize=True, deadline=None)
@given(seed=st.integers(0, 1000), constant=st.sampled_from([1e-5, 0.02, 1, 50]))
def test_uneven_readings_of_any_lag_give_the_exact_response(tmp_path_factory, seed, constant):
    rng = np.random.default_rng(seed)
    time, w = np.r_[0, np.cumsum(10 ** rng.uniform(-2, 1.5, 11))], rng.uniform(0, 1, 12)
    states = {"y": {"guess": 0.5, "rate": f"(u + 0.1*w - y)/{constant}"}}
    at, values = drawn(replayed(tmp_path_factory.mktemp("lag"), time, w, states=states))
    assert values == pytest.approx(lag(at, time, w, constant), abs=1e-7)


def test_a_point_for_any_signal_passes_its_data_and_one_for_steps_fails(tmp_path):
    time = np.arange(0, 50, 0.5)
    data = write(tmp_path, time, w=0.1 * np.sign(np.sin(0.98 * time)))
    passed = {}
    for motion in ("any", "step"):
        w = {"data": str(data), "motion": motion}
        study = example("overshoot", model__disturbances__w=w, model__time_unit="s")
        result = backoff_fw.replay(study, data)
        passed[motion] = result["passed"], result.status
        assert result["record"]["disturbances"][0]["outside_range"] == 0
        assert not result["record"]["disturbances"][0]["beyond_rate"]
        assert result["nominal"]["passed"] is False
    assert passed == {"any": (True, "solved"), "step": (False, "infeasible")}


def test_a_loop_that_saturates(tmp_path):
    loop = {"measure": "y", "setpoint": "u", "gain": 4, "reset_time": 2, "min": 0, "max": 0.8}
    states = {"y": {"guess": 0.5, "rate": "valve + 0.5*w - y"}}
    w = np.r_[0.8, NOISE[1:]]
    result = replayed(tmp_path, TIME, w, 0.95, states=states, loops={"valve": loop}, maximize="-u")

    def rates(x, w):
        valve = np.clip(4 * (0.95 - x[0]) + x[1], 0, 0.8)
        return valve + 0.5 * w - x[0], (valve - x[1]) / 2

    time, (y, _) = by_scipy(rates, [0.95, 0.55], TIME, w)
    assert limit(result)["excess"] == pytest.approx(y.max() - 1, abs=1e-6)
    assert drawn(result)[1] == pytest.approx(np.interp(drawn(result)[0], time, y), abs=1e-6)


@pytest.mark.parametrize("stiffness", [1, 1e7])
def test_algebraic_unknowns(tmp_path, stiffness):
    states = {
        "y": {"guess": 0.5, "rate": "u + 0.1*(z + z**3) - y"},
        "fast": {"guess": 0, "rate": f"{stiffness}*(y - fast)"},
    }
    unknowns = {"z": {"guess": 0.1, "equation": "z + z**3 = w"}}
    result = replayed(tmp_path, TIME[:9], NOISE[:9], states=states, unknowns=unknowns)
    peak = lag(np.linspace(0, 8, 16_000), TIME, NOISE).max()
    assert limit(result)["excess"] == pytest.approx(peak - 1, abs=1e-7)


@pytest.mark.parametrize(("dead_time", "stiffness"), [(0.03, 0), (33.3, 0), (2.5, 1e4)])
def test_dead_times_shift_the_response(tmp_path, dead_time, stiffness):
    """The stiffness sets in after a while, so that the implicit integrator inherits a past."""
    states = {
        "x": {"guess": 0.5, "rate": f"u + 0.1*delay(w, {dead_time}) - x"},
        "fast": {"guess": 0.5, "rate": f"(1 + {stiffness}*max(clock - 6, 0))*(x - fast)"},
        "clock": {"initial": 0, "rate": "1"},
    }
    rows, constraints = slice(12 if stiffness else None), {"limit": "delay(x, 0.7) <= 1"}
    result = replayed(tmp_path, TIME[rows], NOISE[rows], states=states, constraints=constraints)
    time, values = drawn(result)
    assert values == pytest.approx(lag(time - dead_time - 0.7, TIME, NOISE), abs=1e-7)


def test_a_short_pulse_comes_out_of_a_dead_time_between_far_readings(tmp_path):
    states = {"y": {"guess": 0.5, "rate": "u + 1e3*delay(w, 20) - y"}}
    result = replayed(tmp_path, [0, 5, 5.0001, 5.0002, 99], [0, 0, 1, 0, 0], 0.95, states=states)
    assert (limit(result)["excess"], limit(result)["time"]) == pytest.approx((0.05, 25), rel=1e-3)


def test_a_loop_around_a_dead_time_agrees_with_the_implicit_integrator(tmp_path, monkeypatch):
    loop = {"measure": "delay(y, 0.4)", "setpoint": "u", "gain": 1.5, "reset_time": 2, "max": 0.8}
    model = {"states": {"y": {"guess": 0.5, "rate": "v + 0.5*w - y"}}, "loops": {"v": loop}}
    found = []
    for most in (30, 0):
        monkeypatch.setattr("backoff_fw_direct.replay.stretches._MOST_UNKNOWNS", most)
        w = np.r_[0.8, NOISE[1:]]
        found.append(limit(replayed(tmp_path, TIME, w, 0.95, maximize="-u", **model)))
    assert found[0]["excess"] == pytest.approx(found[1]["excess"], abs=1e-7)
    assert found[0]["time_beyond"] == pytest.approx(found[1]["time_beyond"], abs=1e-3)


@pytest.mark.parametrize("size", [None, 31])
def test_a_plant_without_states_peaks_between_its_readings(tmp_path, size):
    unknowns = {
        "z": {"guess": 0.1, "equation": "z + z**3 = 2*w"} | ({"size": size} if size else {})
    }
    constraints = {"limit": "u + w*(1 - w) + 0*sum(z) <= 1"}
    result = replayed(
        tmp_path, [0, 1], [0, 1], states={}, unknowns=unknowns, constraints=constraints
    )
    assert limit(result)["excess"] == pytest.approx(0.15, abs=1e-8)
    assert limit(result)["time_beyond"] == pytest.approx(0.6**0.5, abs=2e-3)


@pytest.mark.parametrize(
    "spike",
    [
        "interp(w, at, height)",
        "if_else(w > 0.6001 and w < 0.6003, 1, 0)",
        "exp(-((w - 0.63)/1.12838e-4)**2)",
    ],
)
def test_a_narrow_spike_is_not_stepped_over(tmp_path, spike):
    tables = {"at": [0, 0.6, 0.6002, 0.6004, 1], "height": [0, 0, 1, 0, 0]}
    result = replayed(
        tmp_path,
        [0, 1],
        [0, 1],
        parameters=tables if "interp" in spike else {},
        states={"y": {"guess": 0.5, "rate": f"u + 1000*{spike} - y"}},
        constraints={"limit": "y <= 1", "direct": f"{spike} <= 0.5"},
    )
    assert limit(result)["excess"] == pytest.approx(0.1, abs=1e-4)
    assert limit(result, "direct")["excess"] == pytest.approx(0.5, abs=1e-5)


def test_a_thermostat_slides_along_its_switch(tmp_path):
    states = {"y": {"guess": 0.5, "rate": "if_else(y < u, 1, 0) + 2*w - y"}}
    result = replayed(tmp_path, [0, 2, 4, 24], [0.1, 0.3, 0.6, 0.6], states=states)
    time, values = drawn(result)
    assert values[time < 2.9] == pytest.approx(0.9, abs=1e-6)
    assert limit(result)["excess"] == pytest.approx(0.2, abs=1e-6)


def test_an_integrator_starts_at_its_operating_point(tmp_path):
    states = {"y": {"guess": 0.5, "rate": "u - 0.9 + 0.1*w"}}
    result = replayed(tmp_path, [0, 4, 8], [1, 1, 0], states=states)
    assert limit(result)["excess"] == pytest.approx(0.1)
    assert any(text.startswith("At the given point, no stable rest") for text in result["warnings"])


def test_a_clock_runs_and_steady_stays_the_nominal_value(tmp_path):
    states = {
        "y": {"guess": 0.5, "rate": "u + 0.1*w - y"},
        "clock": {"initial": 0, "rate": "1"},
    }
    constraints = {"limit": "y - steady(y) + 0.01*clock <= 1"}
    result = replayed(tmp_path, [0, 5], [1, 1], states=states, constraints=constraints)
    time, values = drawn(result)
    assert values == pytest.approx(0.1 + 0.01 * time)


def test_a_lost_simulation_never_passes(tmp_path):
    states = {"y": {"guess": 0.5, "rate": "u*sqrt(1 + w) - y"}}
    result = replayed(tmp_path, TIME[:6], [0, 0, -0.5, -0.9, -2, 0], 0.5, states=states)
    assert (result.status, result["passed"]) == ("infeasible", False)
    assert "under w = -1" in result["message"]
    assert 3 <= float(result["backoff"]["reached"]) < 3.1
    assert limit(result)["excess"] == pytest.approx(-0.5)


def test_an_unstable_point_does_not_pass_a_calm_record(tmp_path):
    result = replayed(tmp_path, [0, 9], [0, 0], states={"y": {"guess": 0.5, "rate": "y - u + w"}})
    assert result["passed"] is False and "unstable" in result["message"]
