"""The safe region, against one that is known in closed form."""

import math

import numpy as np
import pytest

from backoff_fw import Result, load_example, run
from backoff_fw._report import region

OVERSHOOT = 1 + math.exp(-math.pi * 0.2 / math.sqrt(1 - 0.2**2))
PLANT = {
    "model.decisions": {
        "idle": {"min": 0, "max": 1, "guess": 0.5},
        "a": {"min": 0, "max": 2, "guess": 0.2, "unit": "kg/s"},
        "b": {"min": 0, "max": 2, "guess": 0.2},
    },
    "model.states.v.rate": "a + 2*b + w - y - 2*damping*v",
    "model.objective.maximize": "a*b",
}


@pytest.fixture(scope="module")
def result():
    return run(load_example("overshoot").with_values(PLANT))


def test_each_tile_is_on_the_right_side_of_both_borders(result):
    (chart,) = region.safe_region(result, None)
    assert (chart.x_label, chart.y_label) == ("a (kg/s)", "b")
    level = {s.label: np.array(s.x) + 2 * np.array(s.y) for s in chart.series}
    safe, slack = 1 - 0.1 * OVERSHOOT, 2e-5
    assert safe - 0.05 < level["limits hold"].max() <= safe + slack
    assert safe < level["broken when disturbed"].min()
    assert level["broken when disturbed"].max() <= 1 + slack
    assert level["broken even at rest"].min() > 1
    assert level["cannot be simulated"].size == 0
    assert level["safe point"] == pytest.approx(safe, abs=1e-4)


def test_a_curved_border_and_a_plant_that_leaves_its_domain():
    changes = {
        "study.transients": False,
        "model.decisions": {name: {"min": -1, "max": 2, "guess": 0.5} for name in "ab"},
        "model.states": {},
        "model.disturbances.w": {"min": -0.3, "max": 0.3},
        "model.constraints": {"disc": "(a + w)**2 + b**2 <= 1", "root": "sqrt(0.36 - b) <= 9"},
        "model.objective.maximize": "4*a + b",
    }
    (chart,) = region.safe_region(run(load_example("overshoot").with_values(changes)), None)
    a, b = ({s.label: np.array(getattr(s, axis)) for s in chart.series} for axis in "xy")
    radius = {label: np.hypot(a[label] + 0.3, b[label]) for label in a}
    assert 0.99 < radius["limits hold"].max() <= 1 + 1e-5
    assert radius["broken when disturbed"].min() > 0.99
    assert b["limits hold"].max() <= 0.36 < b["cannot be simulated"].max()


def test_a_slow_plant_gets_a_note(result, monkeypatch):
    monkeypatch.setattr(region, "_PROCESSOR_SECONDS", -1)
    (note,) = region.safe_region(result, None)
    assert "more than a few seconds" in note.text


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("objective", {"maximize": "a + b"}, "does not give the saved result"),
        ("parameters", {"damping": 0.1}, "does not give the saved result"),
        ("objective", {"maximize": lambda a, b: a * b}, "Python objects"),
        ("kind", "from_elsewhere", "could not be set up again"),
    ],
)
def test_a_study_that_cannot_be_rebuilt_gets_a_note(result, key, value, words):
    study = result["provenance"]["study"]
    changed = {**study, "model": {**study["model"], key: value}}
    (note,) = region.safe_region(Result({**result, "provenance": {"study": changed}}), None)
    assert words in note.text


def test_one_decision_has_no_region():
    assert region.safe_region(run(load_example("overshoot")), None) == []
