"""The worst case on a kink, a cusp or a ridge. Each effect's highest value is 0.3."""

import numpy as np
import pytest
from support import ode_study

from backoff_fw import check, run, verify
from backoff_fw.api import Box


def lag(effect, size=1):
    return ode_study(
        disturbances={"w": {"size": size, "min": 0, "max": 1, "nominal": 0}},
        states={"y": {"guess": 0.5, "rate": f"u + {effect} - y"}},
    )


def searched(study):
    context = check(study)
    point = context.simulator.steady_state(np.array([0.7]))
    return context.searcher.search(point, Box.of(context.model.layout.disturbances))[0].excess


def test_the_back_off_reaches_the_tip_of_a_tent():
    result = run(lag("0.1*w + max(0, 0.25 - 40*abs(w - 0.43))"))
    assert result["backoff"]["objective"] == pytest.approx(1 - 0.293, abs=1e-6)


@pytest.mark.parametrize(
    ("effect", "size"),
    [
        ("0.3 - 0.4*abs(w - 0.615)**0.5", 1),
        ("0.1*w + max(0, min(0.26 + 9e3*(w - 0.4), 0.26 - 7e3*(w - 0.4)))", 1),
        ("0.1*w[0] + max(0, 0.24 - 500*abs(w[0] - 0.6) - 700*abs(w[0] + w[1] - 0.9))", 2),
        ("0.3 - 0.2*(w[0] - 0.6)**2 - 0.5*sqrt(abs(w[1] - w[0]**2 - 0.1))", 2),
    ],
    ids=["cusp", "needle", "needle in a plane", "bent cusp"],
)
def test_verification_reaches_the_tip(effect, size):
    result = verify(lag(effect, size), {"u": 0.70001})
    assert result["safe"] is False
    assert result["constraints"][0]["margin"] == pytest.approx(-1e-5, abs=3e-7)


@pytest.mark.parametrize(
    ("effect", "size"),
    [
        ("0.1*z[0] + 0.2 - 3*abs(z[1] - 0.37*z[0] - 0.21)", 2),
        ("0.3 - sum(abs(z[1:] - 0.9*z[:-1] - 0.03)) - 0.05*abs(z[0] - 0.7)", 5),
        ("max(0.3 - 9*abs(z - 0.3), 0.2995 - (z - 0.8)**2)", 1),
    ],
    ids=["askew to a face", "five dimensions", "beside a smooth hill"],
)
def test_a_ridge_that_the_expressions_do_not_show(effect, size):
    study = ode_study(
        disturbances={"w": {"size": size, "min": 0, "max": 1, "nominal": 0}},
        states={},
        unknowns={"z": {"size": size, "equation": "z == w"}},
        constraints={"limit": f"u + {effect} <= 1"},
    )
    assert searched(study) == pytest.approx(0, abs=3e-7)


@pytest.mark.parametrize(
    "effect", ["0.3 - sqrt(abs(x - 0.6))", "0.05*x + max(0, 0.27 - 5e3*abs(x - 0.6))"]
)
def test_a_peak_that_is_sharp_in_time(effect):
    states = {"x": {"guess": 0, "rate": "w - x"}}
    simulator = check(ode_study(states=states, constraints={"c": f"u + {effect} <= 1"})).simulator
    path = simulator.respond(simulator.steady_state(np.array([0.7])), np.ones(1))
    assert path.peak[0] == pytest.approx(0, abs=1e-7)
    assert path.peak_time[0] == pytest.approx(-np.log(0.4), rel=1e-6)


def test_the_gradient_of_a_peak_that_moves_in_time():
    # The rising x meets the falling 3 (w - x) at x = 3 w / 4.
    states = {"x": {"guess": 0, "rate": "w**2 - x"}}
    study = ode_study(states=states, constraints={"limit": "u + min(x, 3*(w - x)) <= 1"})
    simulator, step = check(study).simulator, np.array([0.9])
    point = simulator.steady_state(np.array([0.5]))
    time = simulator.respond(point, step).peak_time[0]
    assert simulator.gradient(point, step, 0, time)[1] == pytest.approx([0.75], rel=1e-3)
