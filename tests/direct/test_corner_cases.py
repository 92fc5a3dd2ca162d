"""Studies at the edge of what a back-off is."""

import math

import pytest
from scipy.optimize import brentq
from support import example, ode_study

from backoff_fw import StudyError, run

FREE = {"u": {"guess": 0.5}}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"disturbances": {}, "states": {"y": {"guess": 0, "rate": "u - y"}}}, 1),
        ({"disturbances": {"w": {"min": 1, "max": 1}}}, 0.9),
        ({"states": {}, "definitions": {"y": "u + 0.1*w"}}, 0.9),
        ({"decisions": FREE}, 0.9),
        ({"decisions": {"u": {"min": -1e9, "max": 1e9, "guess": 0.5}}}, 0.9),
        ({"decisions": {"u": {"min": 0.3, "max": 0.3}}}, 0.3),
        ({"decisions": FREE | {"unused": {"min": 0, "max": 1}}}, 0.9),
        ({"constraints": {"limit": "y <= 1", "same": "0.4 <= u <= 0.4", "true": "1 <= 2"}}, 0.4),
        ({"maximize": "5"}, 5),
        ({"maximize": "-(u - 0.95)**2"}, -0.0025),
        ({"maximize": "-abs(u - 0.3)"}, 0),
        ({"maximize": "1e9 + 1e-3*u"}, 1e9 + 9e-4),
        ({"states": {"y": {"initial": 0, "rate": "u + 0.1*w - y"}}}, 0.9),
        ({"constraints": {"limit": "1e5 + y <= 1e5 + 1"}}, 0.9),
    ],
    ids=lambda value: str(value)[:50],
)
def test_solved(changes, expected):
    result = run(ode_study(**changes))
    assert result.status == "solved", result["message"]
    assert result["backoff"]["objective"] == pytest.approx(expected, abs=1e-5, rel=0)
    assert result["cost"] >= 0


def test_an_unbounded_objective():
    result = run(ode_study(decisions=FREE, maximize="-u"))
    assert result.status == "failed"
    assert "unbounded" in result["message"]


@pytest.mark.parametrize(("limit", "proven"), [("y >= 3", True), ("y**2 >= 9", False)])
def test_limits_that_no_steady_state_meets(limit, proven):
    result = run(ode_study(constraints={"limit": limit}))
    assert (result.status, result["proven"], result["flexibility_index"]) == (
        "infeasible",
        proven,
        0,
    )


def test_a_nonlinear_flexibility_index_is_no_proof():
    study = example("too-tight", model__states__y__rate="u + w + w**2 - y")
    result = run(study)
    assert (result.status, result["proven"]) == ("infeasible", False)
    assert result["flexibility_index"] == pytest.approx(0.25, rel=1e-4)


def test_a_safe_region_apart_from_the_nominal_optimum():
    edge = brentq(lambda u: 1.2 + 0.2 * (u - 2) ** 2 - 1 - math.exp(20 * (1 - u)), 1, 1.5)
    # Near u = 2 the disturbance always breaks the limit; it has less effect below u = 1.
    effect = "w*(1.2 + 0.2*(u - 2)**2)/(1 + exp(20*(1 - u)))"
    result = run(ode_study(states={"y": {"guess": 0, "rate": f"{effect} - y"}}))
    assert result.status == "solved"
    assert result["backoff"]["objective"] == pytest.approx(edge, abs=1e-5)


def test_a_sampled_model_is_refused_once_with_the_way_out():
    with pytest.raises(StudyError) as raised:
        run(example("first-order-mpc", study__method="direct"))
    (mistake,) = raised.value.mistakes
    assert "continuous_model" in mistake.message


def test_a_sampled_approximation_is_refused_before_any_work():
    with pytest.raises(StudyError, match="makes a sampled model"):
        run(example("overshoot", plugins__approximator="linearize"))


def test_an_optimum_on_a_kink_of_the_steady_state():
    # Past v = 0.3 the cooling valve is wide open, so more of it only costs.
    study = ode_study(
        decisions={"u": {"min": 0, "max": 2}, "v": {"min": 0, "max": 1}},
        states={"y": {"guess": 0.5, "rate": "u + 0.1*w - min(v, 0.3) - y"}},
        maximize="u - 0.5*v",
    )
    result = run(study)
    assert result["nominal"]["objective"] == pytest.approx(1.15, abs=1e-6)
    assert result["backoff"]["decisions"] == pytest.approx({"u": 1.2, "v": 0.3}, abs=1e-6)
    assert result["constraints"][0]["price"] == pytest.approx(1, rel=1e-4)


def test_a_plant_that_ignites():
    # The cold branch ends where the input passes 2 / sqrt(27). Past it, y jumps to the hot one.
    states = {"y": {"guess": -1.2, "rate": "y - y**3 + u - 1 + 0.2*w"}}
    result = run(ode_study(states=states, constraints={"cold": "y <= 0"}))
    assert result.status == "solved"
    assert 0 < 0.8 + 2 / math.sqrt(27) - result["backoff"]["objective"] < 1e-3
    assert "the response jumps" in result["warnings"][0]


def test_an_objective_that_gives_no_number():
    with pytest.raises(StudyError, match="objective: gives no number"):
        run(ode_study(maximize="log(u - 5)"))
