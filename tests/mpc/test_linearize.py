import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpc.studies import lag

import backoff_fw
import backoff_fw_mpc
from backoff_fw.api import Box, Region
from backoff_fw.testing import check_plugin


def matrices(study):
    context = backoff_fw.check(study)
    point = context.model.steady_states.at(np.ones(1))
    region = Region(point=point, box=Box.of(context.model.layout.disturbances))
    return context.approximator.approximate(region).model.matrices


def step_response(m, samples):
    state, outputs = np.zeros(len(m.A)), []
    for _ in range(samples):
        outputs.append(m.C[0] @ state)
        state = m.A @ state + m.B[:, 0]
    return outputs


@given(st.floats(0, 6))
def test_dead_time_is_exact_between_samples(delay):
    found = step_response(matrices(lag(inputs={"v": {"delay": delay}})), 12)
    assert found == pytest.approx(1 - np.exp(-np.maximum(np.arange(12) - delay, 0) / 4), abs=1e-8)


def test_unknowns_follow_their_equations():
    states = {"y": {"guess": 1, "rate": "u + v + w - q"}}
    m = matrices(lag(states=states, unknowns={"q": {"guess": 1, "equation": "q*q == y"}}))
    assert step_response(m, 6) == pytest.approx(2 * (1 - np.exp(-np.arange(6) / 2)))


@pytest.mark.parametrize("delay", [0, 1, 1.4])
def test_true_and_linear_loops_agree_on_a_linear_plant(delay):
    study = lag(inputs={"v": {"min": -0.2, "max": 0.2, "delay": delay}})
    sequence = np.random.default_rng(0).choice([-0.3, 0.3], (30, 1))
    last = []
    for plant in ("true", "linear"):
        context = backoff_fw.check(study.with_values({"plugins.simulator.plant": plant}))
        path = context.simulator.simulate(context.model.steady_states.at(np.array([0.8])), sequence)
        last.append(np.interp(np.arange(30), path.time, path.states[:, 0]))
    assert np.ptp(last[0]) > 0.1
    assert last[0] == pytest.approx(last[1], abs=1e-5)


@pytest.mark.parametrize("part", backoff_fw_mpc.backoff_fw_parts())
def test_parts_conform(part):
    assert check_plugin(part)
