"""The share of the time inside a limit, against closed forms and an independent simulation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from noise.noisy_plants import long_run_share, noise, noisy
from scipy.integrate import quad
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter
from scipy.stats import norm

from backoff_fw import run, verify
from backoff_fw._backoff.noise import verification
from backoff_fw._backoff.noise.shares import Tally

DEVIATION = 0.1 * np.sqrt(2 / 7)  # Of the default plant.
CURVED = "(u*exp(3*w) - y**2) / 5"


def best(result):
    assert result.status == "solved", result["message"]
    return result["backoff"]["decisions"]["u"]


def assert_within_the_interval(result, share):
    low, high = result["constraints"][0]["share_interval"]
    assert low <= share <= high
    assert low <= result["confidence"] <= high
    assert high - low <= 0.2 * (1 - result["confidence"])


def test_a_linear_plant_holds_its_share_in_a_long_simulation():
    result = run(noisy(confidence=0.99))
    u = best(result)
    assert u == pytest.approx(1 - norm.ppf(0.99) * DEVIATION, abs=1e-6)
    share = long_run_share(lambda y, w: [(u + w - y) / 5], [u], lambda y: y <= 1)
    assert_within_the_interval(result, share)
    (gain,) = result["narrowing"]["gains"]
    assert gain == {"disturbance": "w", "gain": pytest.approx((1 - u) / 10, rel=1e-4)}


def test_a_nonlinear_plant_holds_its_share_in_a_long_simulation():
    result = run(noisy(CURVED))

    def share(u):
        def rates(y, w):
            return [(u * np.exp(3 * w) - y**2) / 5]

        return long_run_share(rates, [u**0.5], lambda y: y <= 1)

    assert_within_the_interval(result, share(best(result)))
    check = verify(noisy(CURVED), {"u": 0.82})
    low, high = check["constraints"][0]["share_interval"]
    assert check["safe"] is False and low <= share(0.82) <= high < 0.9


def test_a_loop_that_saturates_holds_its_share_in_a_long_simulation():
    loop = {"measure": "y", "setpoint": "u", "gain": 4, "reset_time": 5, "min": 0.9, "max": 1.5}
    result = run(noisy("(v + w - y) / 5", loops={"v": loop}, confidence=0.8))
    u = best(result)

    def rates(y, reset, w):
        valve = np.clip(4 * (u - y) + reset, 0.9, 1.5)
        return [(valve + w - y) / 5, (valve - reset) / 5]

    assert_within_the_interval(result, long_run_share(rates, [u, u], lambda y, _: y <= 1))


@settings(max_examples=4)
@given(st.floats(-2, 4), st.floats(-6, 6), st.sampled_from([0.5, 0.8, 0.95]))
def test_a_lag_in_any_units_and_under_noise_of_any_pace(pace, unit, confidence):
    memory, size = 5 * 10**pace, 10**unit
    states = {"y": {"guess": size / 2, "rate": f"({size}*(u + w) - y) / 5"}}
    limits = {"limit": f"y <= {size}"}
    study = noisy(w=noise(0.1, memory), confidence=confidence, states=states, constraints=limits)
    deviation = 0.1 * np.sqrt(memory / (memory + 5))
    assert best(run(study)) == pytest.approx(1 - norm.ppf(confidence) * deviation, abs=1e-6)


def test_a_limit_that_reads_the_noise_and_one_with_two_sides():
    limits = {"direct": "y + w <= 1", "band": "0.75 <= y <= 2"}
    result = run(noisy(constraints=limits))
    u = 1 - norm.ppf(0.9) * np.sqrt(0.1**2 + 3 * DEVIATION**2)
    assert best(result) == pytest.approx(u, abs=1e-6)
    shares = [entry["share"] for entry in result["constraints"]]
    assert shares == pytest.approx([0.9, norm.cdf((u - 0.75) / DEVIATION), 1], abs=1e-5)
    assert result["verification"]["share_of_all"] == pytest.approx(sum(shares) - 2, abs=0.01)


def test_a_gain_that_is_a_decision_is_traded_against_its_cost():
    decisions = {"u": {"min": 0, "max": 2}, "k": {"min": 0, "max": 20}}
    objective = {"maximize": "u - 0.005*k"}
    result = run(noisy("((1 + k)*(u - y) + w) / 5", decisions=decisions, objective=objective))

    def loss(k):
        return norm.ppf(0.9) * 0.1 / (1 + k) * np.sqrt(2 / (2 + 5 / (1 + k))) + 0.005 * k

    least = minimize_scalar(loss, bounds=(0, 20))
    assert result["backoff"]["objective"] == pytest.approx(1 - least.fun, abs=1e-6)
    whole = {"model.decisions.k.integer": True, "model.decisions.k.max": 1}
    study = noisy("((1 + k)*(u - y) + w) / 5", decisions=decisions, objective=objective)
    assert run(study.with_values(whole))["backoff"]["objective"] == pytest.approx(1 - loss(1))


def deviation_after(transfer):
    def power(omega):
        return abs(transfer(1j * omega)) ** 2 * 0.04 / (1 + 4 * omega**2)

    return np.sqrt(quad(power, 0, 50, limit=500)[0] / np.pi)


@pytest.mark.parametrize(
    ("model", "deviation"),
    [
        (
            {"rate": "(u + w - y - 1.5*(delay(y, 3) - u)) / 5"},
            deviation_after(lambda s: 1 / (5 * s + 1 + 1.5 * np.exp(-3 * s))),
        ),
        (
            {"constraints": {"limit": "y + delay(w, 0.7) + w <= 1"}, "rate": "u - y"},
            0.1 * np.sqrt(2 + 2 * np.exp(-0.35)),
        ),
        (
            {
                "states": {
                    "y": {"guess": 0.5, "rate": "(x - y) / 5"},
                    "x": {"guess": 0.5, "rate": "1e7*(u + w - x)"},
                    "total": {"initial": 0, "rate": "y"},
                },
                "unknowns": {"z": {"guess": 1, "equation": "z**3 + z == 2*y"}},
                "constraints": {"limit": "z <= 1"},
            },
            DEVIATION,
        ),
        ({"states": {}, "constraints": {"limit": "exp(u + w - 1) <= 1"}}, 0.1),
        (
            {
                "states": {"x": {"size": 12, "guess": 0.5, "rate": "[u + w, x[:-1]] - x"}},
                "constraints": {"limit": "exp(x[11] - 1) <= 1"},
            },
            deviation_after(lambda s: (1 + s) ** -12),
        ),
    ],
    ids=["dead time in a loop", "delayed noise", "stiff with an unknown", "no states", "a chain"],
)
def test_the_runs_agree_with_a_closed_form(model, deviation):
    result = verify(noisy(**model), {"u": 1 - 1.5 * deviation})
    low, high = result["constraints"][0]["share_interval"]
    assert result["safe"] and "exact" not in result["verification"]["checked"][0]
    assert low <= norm.cdf(1.5) <= high < low + 0.015


def test_the_interval_allows_for_autocorrelation():
    """Readings that are taken for independent ones would miss in most of these trials."""
    rng, misses = np.random.default_rng(0), 0
    for _ in range(100):
        paths = lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], rng.normal(size=(300, 64, 1)), axis=0)
        tally = Tally(np.array([norm.ppf(0.9)]), worth=5)
        tally.add(paths[100:])
        low, high = tally.interval(0.9)
        misses += not low[0] <= 0.1 <= high[0]
    assert 2 <= misses <= 18


def test_noise_adds_to_the_worst_case_of_a_range_on_a_linear_plant():
    both = {"w": noise(), "d": {"min": -0.1, "max": 0.1, "motion": "step"}}
    study = noisy("(u + w + d - y) / 5", disturbances=both, study={"horizon": 50})
    result, rise = run(study), norm.ppf(0.9) * DEVIATION
    assert best(result) == pytest.approx(0.9 - rise, abs=1e-5)
    assert result["cost"] == pytest.approx(0.1 + rise, abs=1e-5)
    gains = {entry["disturbance"]: entry["gain"] for entry in result["narrowing"]["gains"]}
    assert gains == pytest.approx({"d": 0.01, "w": rise / 10}, rel=0.01)
    assert result["holds_against"].startswith("one step from rest, with random noise in w, for 90")
    check = verify(study, {"u": 0.9})
    assert not check["safe"] and check["constraints"][0]["share"] == pytest.approx(0.5, abs=1e-3)


def test_a_share_too_rare_to_simulate(monkeypatch):
    monkeypatch.setattr(verification, "_WORK", 0.1)
    monkeypatch.setattr(verification, "_WORK_TO_CONFIRM", 0.1)
    exact = best(run(noisy(confidence=0.99999)))
    assert exact == pytest.approx(1 - norm.ppf(0.99999) * DEVIATION, abs=1e-6)
    study = noisy(states={}, constraints={"limit": "exp(u + w - 1) <= 1"}, confidence=1 - 1e-8)
    result = run(study)
    assert result.status == "limit" and "the runs cannot tell" in result["message"]
    assert verify(study, {"u": 0})["safe"] is None


@pytest.mark.parametrize(
    ("model", "status", "cause"),
    [
        ({"rate": "w + 0*u"}, "infeasible", "no stationary distribution"),
        ({"rate": "w", "constraints": {"limit": "(y - 0.5)**2 + u <= 1"}}, "failed", "come back"),
        ({"rate": "u*sqrt(0.2 + w) - y"}, "failed", "leaves its domain"),
        ({"constraints": {"band": "0.9 <= y <= 1"}}, "infeasible", ""),
        (
            {"states": {"y": {"initial": 0, "rate": "1e-3 + 0*w"}}},
            "infeasible",
            "drifts from its `initial` value",
        ),
    ],
)
def test_no_point_is_called_safe(model, status, cause):
    result = run(noisy(**model))
    assert result.status == status and cause in result["message"]
    assert verify(noisy(**model), {"u": 0.95})["safe"] is False


def test_an_ignition_fails_a_point_though_the_limit_is_seldom_broken():
    study = noisy("u + w - y + 3/(1 + exp(20*(1 - y)))", constraints={"limit": "y <= 2"})
    study = study.with_values({"model.states.y.guess": 0.2, "model.decisions.u.guess": 0.2})
    near = verify(study, {"u": 0.42})
    assert near["safe"] is False and "does not come back" in near["message"]
    assert verify(study, {"u": 0.1})["safe"]
