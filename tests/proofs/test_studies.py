"""`study.prove`, as a user meets it."""

import math

import numpy as np
import pytest
from pytest import approx
from support import example, ode_study

import backoff_fw
from backoff_fw._backoff.summary import summarize
from backoff_fw._proofs.branch import Branch
from backoff_fw._proofs.proof import NoProofError

NEEDLE = "0.4*exp(-1e8*(w - 0.7321)**2)"
DECAY = math.exp(-0.2 * math.pi / math.sqrt(0.96))  # In half a period, at a damping of 0.2.


@pytest.fixture
def scip():
    pytest.importorskip("pyscipopt")


def steady(rate, study=None, **model):
    settings = {"prove": True, "transients": False, **(study or {})}
    return ode_study(study=settings, states={"y": {"guess": 0.5, "rate": rate}}, **model)


def static(limit, **model):
    settings = {"prove": True, "transients": False}
    return ode_study(study=settings, states={}, constraints={"limit": limit}, **model)


def assert_proven(result, objective=None):
    assert result["verification"]["proven"] is True, result["verification"]["proof"]
    assert objective is None or result["backoff"]["objective"] == approx(objective, abs=5e-6)


def assert_not_proven(result, reason):
    check = result["verification"]
    assert (result.status, check["passed"], check["proven"]) == ("solved", True, False)
    assert reason in check["proof"] and check["proof"] in result["warnings"]


@pytest.mark.parametrize("method", ["direct", "cpwl"])
def test_an_affine_plant(method):
    result = backoff_fw.run(example("overshoot", study__prove=True, study__method=method))
    assert_proven(result, 0.9 - 0.1 * DECAY)
    words = str(summarize(result))
    assert "at any time, for every step" in words and "not proof" not in words


def test_a_pinned_integral_with_unknowns_and_a_gain_that_is_a_decision():
    """The error is `w t exp(-t)` at a gain of one, whatever the set point."""
    study = ode_study(
        study={"prove": True},
        decisions={"u": {"min": 0, "max": 2}, "k": {"min": 0.5, "max": 1}},
        states={"y": {"guess": 0, "rate": "v + w - y"}, "i": {"initial": 0, "rate": "u - y"}},
        unknowns={"v": {"equation": "v == u + k**2*(u - y) + i"}},
    )
    assert_proven(backoff_fw.run(study), 1 - 1 / math.e)


def oscillator(limit, motion):
    return ode_study(
        study={"prove": True},
        disturbances={"w": {"min": -0.1, "max": 0.1, "motion": motion}},
        states={"y": {"guess": 0, "rate": "v"}, "v": {"guess": 0, "rate": "u + w - y - 0.4*v"}},
        constraints={"limit": limit},
    )


@pytest.mark.parametrize(
    ("limit", "motion", "edge"),
    [
        ("y <= 1", "any", 1 - 0.1 * (1 + DECAY) / (1 - DECAY)),
        ("abs(y - 2) <= 1", "step", 1 + 0.1 * (1 + DECAY)),
    ],
)
def test_a_point_on_the_edge(limit, motion, edge):
    assert_proven(backoff_fw.verify(oscillator(limit, motion), {"u": edge}))


@pytest.mark.parametrize(("share", "proven"), [(2e-5, True), (2e-3, False)])
def test_a_loose_bound_is_worth_only_a_slight_back_off(monkeypatch, share, proven):
    monkeypatch.setattr("backoff_fw._proofs.step_curve._LEAST_ROUNDING", share / 0.1)
    result = backoff_fw.run(steady("u + 0.1*w - y", {"transients": True}))
    assert (result.status, result["verification"]["proven"]) == ("solved", proven)
    assert result["backoff"]["objective"] == approx(0.9 - share * proven, abs=1e-6)


def test_a_clock_is_not_taken_for_a_constant():
    study = ode_study(
        study={"prove": True, "transients": False},
        states={"t": {"initial": 0, "rate": "1"}},
        constraints={"limit": "u + 0.001*w*t <= 1"},
    )
    context = backoff_fw.check(study)
    with pytest.raises(NoProofError, match="a clock"):
        Branch(context, context.model.steady_states.at(np.array([0.5])), [])


def test_a_needle_outside_the_set_does_not_count(scip):
    study = static(
        f"u + {NEEDLE} + 0.1*w + 0.2*exp(-1e8*(w + 0.3123)**2) <= 1",
        disturbances={"w": {"min": -1, "max": 1}},
        uncertainty={"calm": "w**3 <= 0.125"},
    )
    assert_proven(backoff_fw.run(study), 0.8 + 0.03123)


@pytest.mark.parametrize("method", ["direct", "cpwl"])
def test_a_needle_goes_back_into_the_loop(scip, method):
    assert_proven(backoff_fw.run(steady(f"u + {NEEDLE} - y", {"method": method})), 0.6)


@pytest.mark.parametrize(
    "needle", [NEEDLE, "0.4*exp(-((w - 0.7321)/1e-7)**2)", "0.4/(1 + 1e14*(w - 0.7321)**2)"]
)
def test_a_needle_makes_a_point_unsafe(scip, needle):
    result = backoff_fw.verify(static(f"u + {needle} <= 1"), {"u": 0.9})
    assert result["safe"] is False and result["verification"]["proven"] is False
    assert result["constraints"][0]["margin"] == approx(-0.3, abs=1e-3)


def test_a_design_with_unknowns_names_its_bounds(scip):
    result = backoff_fw.run(example("reactor-cooler", study__prove=True))
    assert_proven(result)
    assert result["backoff"]["objective"] == approx(10030.80, abs=0.1)
    assert "<= T1 <=" in result["verification"]["proof"]


def test_a_rate_law_in_si_units(scip):
    study = ode_study(
        study={"prove": True},
        decisions={"u": {"min": 1, "max": 1e4}},
        disturbances={"T": {"min": 330, "max": 350}},
        states={},
        unknowns={"c": {"guess": 1e-7, "equation": "1e-6 - c == u*1e13*exp(-12000/T)*c"}},
        constraints={"limit": "c >= 1e-7"},
    )
    result = backoff_fw.run(study)
    assert_proven(result)
    assert result["backoff"]["objective"] == approx(9e-13 * math.exp(12000 / 350), rel=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        {"limit": "u <= 9", "unknowns": {"z": {"guess": 1, "equation": f"z**2 == u - 3*{NEEDLE}"}}},
        {"limit": f"sqrt(u - 3*{NEEDLE}) <= 9"},
        {"limit": f"log(u - 3*{NEEDLE}) <= 9"},
    ],
    ids=["fold", "root", "logarithm"],
)
def test_a_disturbance_without_a_solution_is_not_safe(scip, model):
    """Wherever there is a solution, it meets the limit."""
    result = backoff_fw.verify(static(**model), {"u": 1})
    assert result["safe"] is False and result["verification"]["proven"] is False


def test_another_branch_does_not_count(scip):
    unknowns = {"z": {"guess": 1, "equation": "z**2 == 1.02 - w"}}
    assert_proven(backoff_fw.run(static("u - z <= 1", unknowns=unknowns)), 1 + math.sqrt(0.02))


def test_a_root_at_the_end_of_its_domain(scip):
    assert_proven(backoff_fw.run(static("u + 0.5*sqrt(w - w**2) <= 1")), 0.75)


@pytest.mark.parametrize(
    ("study", "reason"),
    [
        (steady("u + 0.1*w - y**3", {"transients": True}), "nonlinear transients"),
        (static("u + f <= 1", definitions={"f": lambda w: 0.1 * math.sin(w)}), "Python function"),
        (example("first-order-mpc", study__prove=True), "sampled controller"),
        (static("u + w <= 1", decisions={"u": {"max": 1, "adjustable": True}}), "adjustable"),
    ],
    ids=["transients", "function", "mpc", "recourse"],
)
def test_where_there_is_no_proof_the_verified_answer_stands(scip, study, reason):
    result = backoff_fw.run(study)
    assert_not_proven(result, reason)
    assert "This is evidence, not proof" in str(summarize(result))


def test_without_a_global_solver(monkeypatch):
    monkeypatch.setattr("backoff_fw_solvers.scip.find_spec", lambda name: None)
    result = backoff_fw.run(static("u + 0.1*w**2 <= 1"))
    assert_not_proven(result, "pip install 'backoff-fw[scip]'")
    assert_proven(backoff_fw.run(steady("u + 0.1*w - y")), 0.9)


def test_out_of_time(scip, monkeypatch):
    monkeypatch.setattr("backoff_fw._proofs.global_search._SECONDS", 0)
    assert_not_proven(backoff_fw.run(static("u + 0.1*w**2 <= 1")), "did not finish")
