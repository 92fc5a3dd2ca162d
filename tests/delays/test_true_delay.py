"""Dead times under `direct` and `verify`, against closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import lambertw
from support import ode_study

from backoff_fw import Registry, StudyError, check, run, verify
from backoff_fw.api import Algebra, BackoffMethod, PadeModel, Simulator

SMALL = {"min": -0.1, "max": 0.1, "motion": "step"}


def plant(rate, limit="y <= 1", w=SMALL, states=None, **tables):
    states = {"y": {"guess": 0.5, "rate": rate}, **(states or {})}
    return ode_study(states=states, constraints={"limit": limit}, disturbances={"w": w}, **tables)


def rises(study, step=0.1):
    """How far one step moves the limit: on the first simulator, its rough form and the second."""
    context = check(study)
    point = context.simulator.steady_state(np.zeros(1))
    first, second = context.simulator, context.with_part("simulator", "scipy").simulator
    return [s.simulate(point, np.array([step])).peak[0] + 1 for s in (first, first.rough, second)]


FAST = {"x": {"guess": 0, "rate": "1000*(w - x)"}}
CASES = {
    "two paths": (plant("u + w - delay(w, 3) - y"), 0.1 * (1 - np.exp(-3))),
    # A pulse of a thousandth, which comes out long after the horizon.
    "pulse": (plant("u + 1000*delay(w - x, 500) - y", states=FAST), 0.1 * 1000 ** (-1 / 999)),
    "pulse in a limit": (plant("u + w - y", "delay(w - x, 50) + u <= 1", states=FAST), 0.1),
    # The pulse arises well after the step, as y passes 0.05.
    "late pulse": (plant("u + w - y", "delay(exp(-(300*(y - 0.05))**2), 70) <= 1"), 1.0),
    "nested": (plant("u + w - delay(delay(w, 1), 2) - y"), 0.1 * (1 - np.exp(-3))),
    "condition": (
        plant("u + w - y", "y - 0.1*delay(if_else(y > 0.05, 1, 0), 1) <= 1"),
        0.1 - 0.05 / np.e,
    ),
    # With a gain of -0.3 the first pass is the highest, and jumps go round until they fade.
    "recycle": (
        plant("u + z - y", unknowns={"z": {"equation": "z == w - 0.3*delay(z, 2)"}}),
        0.1 * (1 - np.exp(-2)),
    ),
    # y' = w - y(t - 1): the peak is at t = 2, where the delayed y reaches w.
    "overshoot": (plant("u + w - delay(y, 1)"), 0.15),
    "stiff": (plant("u + 1e6*(w - delay(y, 1e-6))", horizon=1000), 0.15),
}


@pytest.mark.parametrize("name", CASES)
def test_each_simulator_follows_the_true_delay(name):
    study, rise = CASES[name]
    first, rough, second = rises(study)
    assert [first, second] == pytest.approx([rise, rise], rel=1e-6)
    assert rough == pytest.approx(rise, rel=2e-3)


def test_a_loop_that_sees_its_plant_late_backs_off_further():
    """The figure is from a fixed-step simulation whose grid holds the delay."""
    study = plant(
        "(u + 1.25*(error + total/5) + w - y) / 5",
        w={"min": -0.5, "max": 0.5},
        states={"total": {"initial": 0, "rate": "error"}},
        definitions={"error": "steady(y) - delay(y, 2)"},
        horizon=60,
    )
    result = run(study)
    assert result["backoff"]["objective"] == pytest.approx(0.768339, abs=1e-6)
    assert set(result["backoff"]["states"]) == {"y", "total"}
    assert "true dead times" in " ".join(result["verification"]["checked"])


@pytest.mark.parametrize("limit", ["y <= 2", "y + u*delay(y + w, 0.3) <= 2"])
def test_the_adjoint_gives_the_gradient_that_differences_give(limit):
    context = check(plant("u*(1 + delay(w, 0.5)) - delay(y*(1 + u*y)/2, 1) + w*steady(y)", limit))
    simulator, step = context.simulator, np.array([0.1])
    point = simulator.steady_state(np.array([0.7]))
    question = point, step, 0, simulator.simulate(point, step).peak_time[0]
    found, differences = simulator.gradient(*question), Simulator.gradient(simulator, *question)
    assert np.ravel(found) == pytest.approx(np.ravel(differences), rel=2e-3)
    assert not np.array_equal(found, differences)


@pytest.mark.parametrize(
    ("rate", "limit", "more", "rise"),
    [
        # The integral of the impulse response's size.
        ("u + w - delay(w, 3) - y", "y <= 1", {}, 0.2 * (1 - np.exp(-3))),
        ("100*(u + w - y)", "u + y - delay(y, 300) <= 1", {}, 0.2),
        ("u + w - y", "u + delay(w, 5) - delay(w, 5.01) <= 1", {}, 0.2),
        ("u + w - y", "u + w - delay(w, 5) <= 1", {"max_rate": 0.01}, 0.05),
        # The worst is a full step, then none: a square lies between 0 and 0.01.
        ("u + w**2 - delay(w**2, 3) - y", "y <= 1", {}, 0.01 * (1 - np.exp(-3))),
    ],
)
def test_the_worst_signal_is_that_of_the_true_delay(rate, limit, more, rise):
    context = check(plant(rate, limit, SMALL | {"motion": "any"} | more))
    (worst,) = context.searcher.search(context.simulator.steady_state(np.zeros(1)), context.box)
    assert worst.excess + 1 == pytest.approx(rise, rel=1e-4)


def test_the_worst_signal_of_a_loop_adds_up_its_impulse_response():
    step, response = 1e-3, [0.0] * 1000 + [1.0]
    for k in range(60_000):  # Of y' = -y(t - 1), by the trapezoidal rule.
        response.append(response[-1] - step * (response[k] + response[k + 1]) / 2 * (k >= 1000))
    result = verify(plant("u + w - delay(y, 1)", w=SMALL | {"motion": "any"}), {"u": 0})
    area = np.trapezoid(np.abs(response[1000:]), dx=step)
    assert 1 - result["constraints"][0]["margin"] == pytest.approx(0.1 * area, rel=1e-4)


def test_a_constant_has_long_filled_the_line():
    study = plant("u + w - delay(w, 3)/2 - y", w=SMALL | {"motion": "constant"})
    assert rises(study) == pytest.approx([0.05] * 3, rel=1e-4)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-3, 3), st.floats(0.5, 30), st.floats(-3, 4))
def test_the_leading_pole_is_that_of_lamberts_function(own, gain, decade):
    time = 10**decade
    model = check(plant(f"u + w + ({own}*y - {gain + abs(own)}*delay(y, {time})) / {time}")).model
    point = model.steady_states.at(np.zeros(1))
    poles = Algebra(model).poles(point.states, point.unknowns, Algebra.hold(point, np.zeros(1)))
    leading = own + lambertw(-(gain + abs(own)) * np.exp(-own)).real
    assert poles.real.max() * time == pytest.approx(leading, abs=1e-6 if leading > 0 else 0.05)


@pytest.mark.parametrize(
    "study",
    [
        # Only the phase at a sharp resonance decides, some five turns into the dead time.
        plant("v", states={"v": {"guess": 0, "rate": "u + w - y - 0.01*v + 0.1*delay(v, 31.4)"}}),
        plant("u + z - y", unknowns={"z": {"equation": "z == w - 1.01*delay(z, 2)"}}),
        # Stable at rest, and unstable only where the step takes it.
        plant("(1 + 10*w)*(u + 0.001*w - delay(y, 1))"),
    ],
)
def test_what_only_the_dead_time_makes_unstable_is_not_safe(study):
    assert verify(study, {"u": 0})["safe"] is False


def test_a_pade_model_keeps_its_tolerance():
    context = check(plant("u + w - delay(y, 1)"))
    point, errors = context.simulator.steady_state(np.ones(1)), []
    for tolerance in (1e-1, 1e-2):
        model = PadeModel(context.model, point, tolerance)
        assert model.steady_states.at(np.ones(1)).rest == pytest.approx(model.point_of(point).rest)
        path = context.with_model(model).simulator.simulate(model.point_of(point), np.array([0.1]))
        errors.append(abs(path.peak[0] / 0.15 - 1))
        assert errors[-1] <= model.error <= tolerance
    assert errors[1] < errors[0]


@pytest.mark.parametrize(
    ("study", "words"),
    [
        (plant("u + w - delay(y, u)"), "number or a parameter"),
        (plant("u + w - delay(y, -1)"), "below zero"),
        (plant("u + w - delay(y)"), "two arguments"),
        (plant("u - sum(delay(y, times))", parameters={"times": [*range(1, 200)]}), "limit of 100"),
        (ode_study(states={}, constraints={"limit": "u + w - delay(w, 1) <= 1"}), "Add a state"),
    ],
)
def test_what_cannot_be_held_is_refused(study, words):
    with pytest.raises(StudyError, match=words):
        check(study)


def test_no_proof_is_claimed_that_would_leave_the_dead_time_out():
    result = verify(plant("u + w - delay(y, 1)", study={"prove": True}), {"u": 0})
    assert (result["safe"], result["verification"]["proven"]) == (True, False)


def test_a_plugin_that_knows_no_dead_times_is_refused_them():
    class Unaware(Registry().part(Simulator, "cvodes")):
        name, provides = "unaware", frozenset()

    class Older(BackoffMethod):
        name, parts = (
            "older",
            {"simulator": "cvodes", "optimizer": "cutting_planes", "searcher": "corners"},
        )

    hooks = {"backoff_fw_parts": lambda: [Unaware], "backoff_fw_methods": lambda: [Older]}
    registry = Registry([SimpleNamespace(BACKOFF_FW_API=1, **hooks)])
    for key, name in (("plugins.simulator", "unaware"), ("study.method", "older")):
        with pytest.raises(StudyError, match=f"y.rate: has a dead time.*'{name}'"):
            check(plant("u + w - delay(y, 1)").with_values({key: name}), registry=registry)


def test_a_loop_whose_stability_cannot_be_shown_is_not_safe():
    result = verify(plant("u + w - y - 2*delay(y, 1e4)"), {"u": 0})
    assert result["safe"] is False
    assert "cannot be shown to be stable" in result["message"]


def test_a_dead_time_past_a_horizon_that_ends_the_check_is_named():
    study = plant("u + delay(w, 30) - y", study={"beyond_horizon": False})
    assert "what it passes on was not checked" in " ".join(check(study).warnings)
