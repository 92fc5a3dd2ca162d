"""Simulations on several threads give what one thread gives, and stop as promptly."""

import pickle
import signal
import sys
import threading
from importlib.metadata import version

import numpy as np
import pytest
from support import example, ode_study

from backoff_fw import StudyError, check, run
from backoff_fw._sweeps import worker
from backoff_fw._threads import thread_count
from backoff_fw.api import SimulationError, TimeLimitError, passing_on_interrupts
from backoff_fw_direct.cvodes import Cvodes

STUDIES = {
    "a stiff plant with saturations": example("steam-plant"),
    "an unknown": ode_study(
        states={"y": {"guess": 0.5, "rate": "v"}, "v": {"guess": 0, "rate": "z - y - 0.4*v"}},
        unknowns={"z": {"guess": 0.5, "equation": "z + 0.1*z^3 == u + 0.1*w"}},
    ),
    "a switch that needs the stand-in": ode_study(
        states={"y": {"guess": 0.5, "rate": "u + 0.3*w - y - clip(1e12*(y - 0.9), 0, 0.2)"}}
    ),
}
STEPS = [np.array([w]) for w in np.linspace(0.1, 1, 40)]


@pytest.fixture
def threads(monkeypatch):
    return lambda count: monkeypatch.setenv("BACKOFF_FW_THREADS", str(count))


@pytest.fixture
def calls(monkeypatch):
    """The thread of each call of the integrator. `calls.at[n]` is done in the n-th."""

    class Calls(list):
        def __init__(self):
            self.at = {}

    seen, integrate = Calls(), Cvodes.integrate

    def watched(*arguments):
        seen.append(threading.current_thread())
        seen.at.get(len(seen), lambda: None)()
        return integrate(*arguments)

    monkeypatch.setattr(Cvodes, "integrate", watched)
    return seen


def simulator_at(study, u=0.5):
    simulator = check(study).simulator
    return simulator, simulator.steady_state(np.array([u]))


@pytest.mark.parametrize("name", STUDIES)
def test_the_result_is_the_same_to_the_last_digit(name, threads, calls):
    results = []
    for count in (1, 3):
        threads(count)
        calls.clear()
        result = dict(run(STUDIES[name]))
        results.append(result | {"provenance": result["provenance"]["counts"]})
        assert (len(set(calls)) > 1) == (count > 1)
    assert results[0]["status"] == "solved"
    assert results[0] == results[1]


def test_the_first_failure_in_order_ends_a_batch(threads):
    threads(3)
    rate = "u + 0.1*w - y + 1e-12*sqrt(0.555 - y)"
    simulator, point = simulator_at(ode_study(states={"y": {"guess": 0.5, "rate": rate}}))
    peaks = []
    with pytest.raises(SimulationError) as failure:
        peaks.extend(path.peak[0] for path in simulator.respond_to_each(point, STEPS))
    harmless = [w[0] for w in STEPS if w < 0.55 + 1e-9]
    assert peaks == pytest.approx([0.1 * w - 0.5 for w in harmless], abs=1e-7)
    assert failure.value.disturbance == STEPS[len(harmless)]


def test_a_model_in_python_stays_on_the_callers_thread(threads):
    threads(3)
    seen = set()

    def rate(y, u, w):
        seen.add(threading.current_thread())
        return u + 0.1 * w - y if float(y) < 9 else 0.0  # No symbol can pass through this.

    simulator, point = simulator_at(ode_study(states={"y": {"guess": 0.5, "rate": rate}}))
    assert simulator.rough.peaks(point, STEPS[-3:])[0][-1] == pytest.approx(-0.4, abs=1e-4)
    assert seen == {threading.current_thread()}


@pytest.mark.parametrize("stop", [KeyboardInterrupt, TimeLimitError])
def test_a_batch_is_stopped_in_its_middle(stop, threads, calls):
    threads(3)
    simulator, point = simulator_at(ode_study(study={"time_limit": 1000}))
    simulator.respond(point, np.zeros(1))
    before, run_state, stream = threading.active_count(), simulator.context._run, sys.stderr
    calls.clear()
    calls.at[5] = {
        KeyboardInterrupt: lambda: signal.pthread_kill(
            threading.main_thread().ident, signal.SIGINT
        ),
        TimeLimitError: lambda: setattr(run_state, "started", run_state.started - 1000),
    }[stop]
    with pytest.raises(stop), passing_on_interrupts():
        simulator.peaks(point, STEPS)
    assert 5 <= len(calls) < len(STEPS)  # Each response takes two calls at least.
    assert (threading.active_count(), sys.stderr) == (before, stream)


def test_a_sweeps_worker_keeps_to_one_thread(monkeypatch):
    monkeypatch.delenv("BACKOFF_FW_THREADS")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(4), raising=False)
    monkeypatch.setattr(worker, "run", lambda study, registry: check(study).threads)
    packed = pickle.dumps((ode_study(), None))
    assert worker.run_packed_case(packed, version("backoff-fw")) == 1
    assert thread_count() == 4


@pytest.mark.parametrize("text", ["0", "two", "1.5"])
def test_a_bad_number_of_threads_is_named(text, threads):
    threads(text)
    with pytest.raises(StudyError, match=f"BACKOFF_FW_THREADS is '{text}'. Set it to a whole"):
        check(ode_study())
