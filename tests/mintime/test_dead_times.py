"""`delay` in a plant's equations, against the same plant with the dead time in its keys."""

import numpy as np
import pytest
from mintime.plants import run, times

from backoff_fw import StudyError


def study(rates, shown="x", late=0, **tables):
    model = {
        "sample_time": 1,
        "states": {name: {"guess": 0, "rate": rate} for name, rate in rates.items()},
        "inputs": {"v": {"min": -1, "max": 1, "delay": late}},
        "disturbances": {"w": {"min": -0.2, "max": 0.3, "nominal": 0.1}},
        "outputs": {"y": {"value": shown}},
    }
    return {"study": {"kind": "min_time", "setpoints": [{"y": 0.5}]}, "model": model | tables}


@pytest.mark.parametrize("delay", [0.01, 12.5])
def test_a_dead_time_behind_a_lag_is_one_before_it(delay):
    def rates(arriving):
        return {"p": "(v - p) / 2", "x": f"({arriving} + w - x) / 4"}

    found, known = run(study(rates(f"delay(p, {delay})"))), run(study(rates("p"), late=delay))
    assert found["status"] == "solved"
    assert (times(found), found["proven"]) == (times(known), known["proven"])
    for event, other in zip(found["events"], known["events"], strict=True):
        assert event["inputs"]["v"] == pytest.approx(other["inputs"]["v"], abs=1e-4)


def test_a_nonlinear_plant_recovers_later_by_the_dead_time_of_all_that_drives_it():
    early, late = (
        run(
            study({"x": f"delay(tanh(v + w), {delay}) - x"}),
            study__setpoints=[],
            study__detection_time=1,
            study__identification_time=1,
        )
        for delay in (0, 2)
    )
    assert late["status"] == "solved"
    assert times(late) == [time + 2 for time in times(early)]


def test_a_late_disturbance_and_a_late_output_are_a_transfer_models_channels():
    channels = {"v": {"gain": 1, "lag": 4, "delay": 3.3}, "w": {"gain": 1, "lag": 4, "delay": 5.8}}
    tables = study({}, kind="transfer", channels={"y": channels}, outputs={"y": {}})
    del tables["model"]["states"]
    # Each unknown is fixed by the other's equation.
    unknowns = {"a": {"guess": 0, "equation": "b == x"}, "b": {"guess": 0, "equation": "a == v"}}
    found = run(study({"x": "(a + delay(w, 2.5) - x) / 4"}, "delay(b, 3.3)", unknowns=unknowns))
    assert times(found) == times(run(tables))
    assert found["detection_time"] == np.ceil(5.8)


def test_a_pulse_between_two_samples_is_named():
    limits = {"spike": "delay(w, 5.3) - delay(w, 5.31) <= 0.1"}
    found = run(study({"x": "(v + w - x) / 4"}, constraints=limits))
    assert any("spike" in warning for warning in found["warnings"])


def test_a_dead_time_within_a_loop_is_refused():
    with pytest.raises(StudyError, match=r"model\.states\.p\.rate: has a dead time within a loop"):
        run(study({"p": "v - p + 0.3*delay(x, 2)", "x": "p + w - x"}))
