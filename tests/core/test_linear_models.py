import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from backoff_fw import Registry, Study, StudyError, check

REGISTRY = Registry()
TIMES = 2.0 * np.arange(12)


def matrices_of(**model):
    model = {"sample_time": 2, "inputs": {"u": {"min": -1, "max": 1}}, "outputs": {"y": {}}} | model
    study = Study({"study": {"kind": "min_time", "setpoints": [{"y": 0.1}]}, "model": model})
    return check(study, registry=REGISTRY).model.matrices


def step_response(m, C=None):
    state, rows = np.zeros(len(m.A)), []
    for _ in TIMES:
        rows.append((m.C if C is None else C)[0] @ state)
        state = m.A @ state + m.B[:, 0]
    return np.array(rows)


def channel(**keys):
    return matrices_of(kind="transfer", channels={"y": {"u": keys}})


@given(st.floats(0, 15), st.floats(0.5, 30))
def test_any_delay_is_exact(delay, lag):
    m = channel(gain=3, lag=lag, delay=delay, gain_error={"e": 0.5})
    expected = 1 - np.exp(-np.maximum(TIMES - delay, 0) / lag)
    assert step_response(m) == pytest.approx(3 * expected, abs=1e-7)
    assert step_response(m, m.gain_errors["e"]) == pytest.approx(0.5 * expected, abs=1e-7)


def test_an_inverse_response():
    t = np.maximum(TIMES - 3, 0)
    expected = 1 - (5 + 4) / 3 * np.exp(-t / 5) + (2 + 4) / 3 * np.exp(-t / 2)
    assert step_response(channel(gain=1, lag=[5, 2], lead=-4, delay=3)) == pytest.approx(expected)


def test_an_integrator_and_a_pure_delay():
    ramp = channel(gain=0.5, integrating=True, delay=1)
    assert step_response(ramp) == pytest.approx(0.5 * np.maximum(TIMES - 1, 0))
    assert step_response(channel(gain=2, delay=5)) == pytest.approx(2.0 * (TIMES >= 5))


def test_an_input_delay_becomes_states():
    inputs = {"u": {"min": -1, "max": 1, "delay": 6}}
    m = matrices_of(kind="state_space", A=[[0.5]], B=[[0.5]], inputs=inputs)
    assert step_response(m) == pytest.approx(1 - 0.5 ** np.maximum(TIMES / 2 - 3, 0))


def test_each_input_has_its_own_delay():
    inputs = {"u": {"delay": [4, 0, 2]}}
    m = matrices_of(kind="state_space", A=[[0]], B=[[1, 10, 100]], inputs=inputs)
    pulses = [m.C[0] @ np.linalg.matrix_power(m.A, step) @ m.B for step in range(4)]
    assert np.array(pulses).tolist() == [[0, 10, 0], [0, 0, 100], [1, 0, 0], [0, 0, 0]]


def test_matrices_take_delays_of_whole_samples_only():
    with pytest.raises(StudyError, match="multiple of sample_time"):
        matrices_of(kind="state_space", A=[[0.5]], B=[[0.5]], inputs={"u": {"delay": 3}})


def test_feedthrough_waits_for_its_input_s_delay():
    inputs = {"now": {}, "late": {"delay": 4}}
    m = matrices_of(kind="state_space", A=[[0]], B=[[0, 0]], C=[[1]], D=[[3, 5]], inputs=inputs)
    pulses = [m.D, m.C @ m.B, m.C @ m.A @ m.B, m.C @ m.A @ m.A @ m.B]
    assert np.vstack(pulses).tolist() == [[3, 0], [0, 0], [0, 5], [0, 0]]
