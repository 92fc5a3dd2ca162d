"""Plants that are unstable, ignite or wash out between their nominal optimum and the answer."""

import math

import numpy as np
import pytest
from cpwl.fitted import cpwl, solved
from scipy.integrate import solve_ivp
from support import ode_study

from backoff_fw import check
from backoff_fw_cpwl import as_piecewise_linear


def crossings(result):
    return result["provenance"]["counts"]["sectors crossed"]


def test_a_reactor_that_a_pi_loop_holds_on_its_unstable_branch():
    reaction = "7.2e10*exp(-8750/T)*Ca"
    demand = "clip(I + 8*(T_set - T), 275, 350)"
    study = ode_study(
        horizon=20,
        decisions={
            "q": {"min": 50, "max": 200, "guess": 100},
            "T_set": {"min": 320, "max": 400, "guess": 350},
        },
        disturbances={
            "Caf": {"nominal": 1, "min": 0.95, "max": 1.05},
            "Tf": {"nominal": 350, "min": 345, "max": 355},
            "UA": {"nominal": 5e4, "min": 4.7e4, "max": 5.2e4},
        },
        states={
            "Ca": {"guess": 0.5, "rate": f"q/100*(Caf - Ca) - {reaction}"},
            "T": {"guess": 350, "rate": f"q/100*(Tf - T) + 5e4/239*{reaction} + UA/23900*(Tc - T)"},
            "Tc": {"guess": 300, "rate": f"({demand} - Tc)/0.05"},
            "I": {"guess": 300, "rate": f"{demand} - I"},
        },
        constraints={"hot": "T <= 385", "unreacted": "Ca <= 0.25"},
        maximize="q*(Caf - Ca) - 0.3*q",
    )
    result = solved(study, study__time_limit=600)
    assert result["backoff"]["objective"] == pytest.approx(70.412, rel=2e-4)  # As under `direct`.
    assert crossings(result) < 20_000  # One search at the nominal optimum takes more.


def test_a_recycle_that_is_unstable_at_its_nominal_optimum():
    study = ode_study(
        horizon=200,
        decisions={"u": {"min": 0, "max": 1.5, "guess": 0.3}},
        disturbances={"w": {"nominal": 0, "min": 0, "max": 0.1}},
        states={"x": {"guess": 0, "rate": "w + u*z - x"}, "z": {"guess": 0, "rate": "x - z"}},
        constraints={"limit": "z <= 0.5"},
    )
    result = solved(study)
    assert result["backoff"]["objective"] == pytest.approx(0.8, abs=1e-4)  # 0.1 / (1 - u) = 0.5.
    assert not result["warnings"]


def test_an_ignition_that_comes_before_the_limit():
    # Semenov's explosion: the cold branch of (u + w) exp(y) = y ends at u + w = 1/e, where y = 1.
    study = ode_study(
        horizon=100,
        decisions={"u": {"min": 0.1, "max": 0.5, "guess": 0.2}},
        disturbances={"w": {"min": -0.03, "max": 0.03}},
        states={"y": {"guess": 0.3, "rate": "(u + w)*exp(min(y, 3)) - y"}},
        constraints={"limit": "y <= 2"},
    )
    result = solved(study)
    assert 0 <= 1 / math.e - 0.03 - result["backoff"]["objective"] + 1e-6 < 2e-4
    assert sum("edge" in warning for warning in result["warnings"]) == 1


def test_the_late_periods_of_a_limit_cycle_are_not_followed_on_the_fit():
    study = ode_study(
        horizon=200,
        disturbances={"w": {"nominal": 0, "min": 0, "max": 0.4}},
        states={
            "x": {"guess": 0, "rate": "v"},
            "v": {"guess": 0, "rate": "w - x + (w - 0.2 - 3*v**2)*v"},
        },
        constraints={"limit": "x + u <= 2"},
    )
    path = solve_ivp(
        lambda _, s: [s[1], 0.4 - s[0] + (0.2 - 3 * s[1] ** 2) * s[1]],
        (0, 30),
        [0, 0],
        events=lambda _, s: s[1],
        rtol=1e-9,
        atol=1e-11,
    )
    result = solved(study, study__beyond_horizon=False)
    expected = 2 - path.y_events[0][:, 0].max()
    assert result["backoff"]["objective"] == pytest.approx(expected, abs=1e-4)
    assert crossings(result) < 500  # All 30 periods would take thousands.


def test_a_response_slides_along_a_steep_switch():
    rate = "u + w - y - 0.5*clip(1e12*(y - 0.85), 0, 1)"
    study = ode_study(states={"y": {"guess": 0.9, "rate": rate}})
    context = check(cpwl(study))
    fitted = context.with_model(as_piecewise_linear(context.model))
    point = fitted.simulator.steady_state(np.array([1.4]))
    path = fitted.simulator.respond(point, np.array([-0.1]))
    assert path.states[-1] == pytest.approx([0.85], abs=1e-9)
    assert fitted.counts["sectors crossed"] < 10
