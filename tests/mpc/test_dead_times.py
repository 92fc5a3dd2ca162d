"""The back-off under MPC of a plant with `delay` in its equations."""

import numpy as np
import pytest
from mpc.studies import COMPLETE, lag

import backoff_fw
from backoff_fw_mpc import Controller, verification
from backoff_fw_mpc.approximator import Linearize
from backoff_fw_mpc.loop import LoopFactory


def test_the_verified_peak_is_that_of_a_fixed_step_simulation(monkeypatch):
    monkeypatch.setattr(verification, "RANDOM_SEQUENCES", 8)
    states = {"y": {"guess": 1, "rate": "0.7*u + v + w - y + 0.3*delay(y, 1.5)"}}
    study = lag(controller=COMPLETE | {"correction": 0}, states=states, horizon=8)
    result = backoff_fw.run(study.with_values({"plugins.searcher": {"walkers": 4}}))
    assert result["status"] == "solved"
    assert "the true dead times" in result["verification"]["checked"][-1]
    controller, (limit,) = Controller.from_result(result), result["constraints"]
    u, dt = result["backoff"]["decisions"]["u"], 1e-3
    y = [u] * 1501
    for w in limit["disturbance"]["w"]:
        push = 0.7 * u + controller.step({"y": y[-1]})["v"] + w
        for _ in range(1000):
            first = push - y[-1] + 0.3 * y[-1501]
            y.append(y[-1] + dt / 2 * (first + push - y[-1] - dt * first + 0.3 * y[-1500]))
    assert 1 - max(y) == pytest.approx(limit["margin"], abs=2e-5)
    assert 0 < limit["margin"] < 0.1 * (1 - u)


def loop_at_one(**tables):
    context = backoff_fw.check(lag(**tables))
    return LoopFactory(context).at(context.model.steady_states.at(np.array([1.0])))


def test_a_step_is_followed_until_its_pulse_has_left_a_dead_time_past_the_horizon():
    loop = loop_at_one(horizon=5, constraints={"limit": "delay(w, 30.3) - delay(w, 30.31) <= 0"})
    runs = loop.run([np.array([0.3])], "rough")
    assert (runs.peaks[0, 0], runs.times[0, 0]) == pytest.approx((0.3, 30.3), rel=1e-3)


@pytest.mark.parametrize("rate", [30, 300, 5000])
def test_a_filter_is_found_beside_a_long_chain_of_past_values(rate):
    rates = {"y": "(u + v - y) / 4", "f": f"{rate}*(w - f)", "g": "100*delay(w - f, 7.7) - g"}
    states = {name: {"guess": 0, "rate": text} for name, text in rates.items()}
    loop = loop_at_one(states=states, constraints={"limit": "y + g <= 2"})
    assert loop.linear.is_stable()


def test_an_approximator_that_knows_no_dead_times_is_refused(monkeypatch):
    monkeypatch.setattr(Linearize, "provides", frozenset({"sampled_approximation"}))
    study = lag(states={"y": {"guess": 1, "rate": "u + delay(v, 1) + w - y"}})
    with pytest.raises(backoff_fw.StudyError, match=r"plugins\.approximator: .* 'delays'"):
        backoff_fw.check(study)
