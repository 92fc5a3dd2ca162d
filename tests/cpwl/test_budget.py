"""A run stops at its limit on work, says why, and keeps a safe point that it has."""

import math

import pytest
from cpwl.fitted import cpwl, solved
from support import ode_study

from backoff_fw import run

BEST = math.log(3) - 0.2  # The lag rises to exp(u + w).


def lags():
    return ode_study(
        horizon=20,
        decisions={"u": {"min": 0, "max": 2, "guess": 0.5}},
        disturbances={"w": {"min": -0.2, "max": 0.2}},
        states={"x": {"guess": 1, "rate": "u - x"}, "y": {"guess": 1, "rate": "exp(x + w) - y"}},
        constraints={"limit": "y <= 3"},
    )


def work(result):
    return result["provenance"]["counts"]["work"]


def test_a_run_without_a_safe_point_names_the_equation_and_the_fix():
    result = run(cpwl(lags(), study__work_limit=50))
    assert result.status == "limit"
    for part in ("the rate of y", 'method = "direct"', "study.work_limit from 50"):
        assert part in result["message"]
    assert result["approximation"]["fits"] == 1
    assert work(result) < 100


def test_a_safe_point_on_the_way_is_verified_and_given_with_a_warning():
    rough = {"plugins__approximator": {"tolerance": 0.3, "conservative": True}}
    whole = solved(lags(), **rough)
    assert whole["backoff"]["objective"] == pytest.approx(BEST, abs=1e-4)
    assert not solved(lags(), **rough, study__work_limit=work(whole))["warnings"]
    result = solved(lags(), **rough, study__work_limit=work(whole) - 1)
    assert BEST - 0.1 < result["backoff"]["objective"] <= BEST + 1e-6
    (warning,) = result["warnings"]
    assert "a better point may exist" in warning
    assert "the rate of y" in warning
    assert not result["message"]


def test_a_flexibility_index_that_is_cut_short_is_said_to_be():
    study = lags().with_values({"model.constraints.low": "y >= 2.5"})  # exp(0.4) > 3 / 2.5.
    whole = run(cpwl(study))
    assert whole.status == "infeasible"
    assert not whole["warnings"]
    result = run(cpwl(study, study__work_limit=work(whole) - 1))
    assert result.status == "infeasible"
    assert any("study.work_limit" in warning for warning in result["warnings"])
