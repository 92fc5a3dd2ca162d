"""No "infeasible" and no optimum comes from one look at one corner of the decisions' ranges."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from support import example, ode_study

from backoff_fw import Registry, run
from backoff_fw.api import Solution, Solver

SWING = {"w": {"min": -0.1, "max": 0.1}}


def plant(rate, guess=5, **more):
    decisions = {"u": {"min": 0, "max": 100, "guess": guess}}
    states = {"y": {"guess": 1, "rate": f"{rate} - y"}}
    return ode_study(**{"decisions": decisions, "disturbances": SWING, "states": states} | more)


def bump(at, width, of="u"):
    return f"exp(-(({of} - {at})/{width})**2)"


def solved(study):
    result = run(study)
    assert result.status == "solved", result["message"]
    return result["backoff"]["objective"], any("local" in w for w in result["warnings"])


def test_a_window_of_a_thousandth_of_the_range():
    best = 37.3 + 0.1 * math.sqrt(math.log(15 / 11))
    assert solved(plant(f"2 - 1.5*{bump(37.3, 0.1)} + w")) == (pytest.approx(best), False)


def test_a_window_in_two_decisions():
    decisions = {name: {"min": 0, "max": 100, "guess": 50} for name in "uv"}
    study = plant(f"2 - 1.5*{bump(80, 3)}*{bump(13, 3, 'v')} + w", decisions=decisions)
    assert solved(study)[0] == pytest.approx(80 + 3 * math.sqrt(math.log(15 / 11)))


def test_a_window_that_only_the_disturbance_shows():
    study = plant(f"0.5 + w*(10 - 9*{bump(63, 1.5)})")
    assert solved(study)[0] == pytest.approx(63 + 1.5 * math.sqrt(math.log(9 / 5)))


def test_a_window_of_stability():
    study = plant(f"y + (0.1 - 0.2*{bump(70, 4)})*(y - 0.5) + 0.1*w")
    assert solved(study)[0] == pytest.approx(70 + 4 * math.sqrt(math.log(0.2 / 0.12)))


@pytest.mark.parametrize(
    ("study", "best"),
    [
        (plant("w", 10, maximize=f"{bump(10, 10)} + 3*{bump(60, 5)}"), 3),
        # The higher hill is unsafe all over.
        (plant("0.9 + w*u/10", 60, maximize=f"{bump(5, 3)} + 1.5*{bump(60, 5)}"), 1),
        # From the nominal optimum at 50, the violation falls toward the worse of two windows.
        (
            plant(f"0.5 + w*(10 - 9*{bump(42, 2)} - 0.2*max(u - 45, 0))", maximize="-abs(u - 50)"),
            -8 + 2 * math.sqrt(math.log(9 / 5)),
        ),
    ],
)
def test_the_best_of_several_optima_is_found_and_the_others_are_mentioned(study, best):
    assert solved(study) == (pytest.approx(best), True)


@pytest.mark.parametrize(("limit", "best"), [(0.5, 0.8), (5, 0.98)])
def test_an_optimum_next_to_instability(limit, best):
    """A recycle of gain u is unstable above 1, and an impurity builds up to w / (1 - u)."""
    study = ode_study(
        decisions={"u": {"min": 0, "max": 1.5, "guess": 0.3}},
        states={"x": {"guess": 0, "rate": "0.1*w + u*y - x"}, "y": {"guess": 0, "rate": "x - y"}},
        constraints={"limit": f"y <= {limit}"},
    )
    result = run(study)
    assert result["backoff"]["objective"] == pytest.approx(best, rel=1e-6)
    assert result["warnings"] == []


def test_the_edge_of_a_worse_optimum_gets_no_warning():
    """It is unstable from u = 20 to 63, and above 75. The limit binds at 72."""
    states = {
        "y": {"guess": 0.5, "rate": "0.5 + 5*w*(u/72)**8 - y"},
        "x": {"guess": 0, "rate": "min(u - 20, abs(u - 69) - 6)*x"},
    }
    result = run(plant("", states=states))
    assert result["backoff"]["objective"] == pytest.approx(72)
    assert not any("edge" in warning for warning in result["warnings"])


def test_an_optimum_that_rests_on_a_switch():
    """From u/50 = 0.85 to 1.35 a cooler holds y at 0.85, and only there does a step not move it."""
    rate = "u/50 + w - 0.25*(1 + tanh(1e8*(y - 0.85)))"
    assert solved(plant(rate, constraints={"limit": "y <= 0.95"}))[0] == pytest.approx(50 * 1.35)


def test_a_decision_of_tiny_effect_is_not_dropped_from_a_proof():
    study = plant("3 + w - 1e-14*u", decisions={"u": {"min": 0, "guess": 1}}, maximize="-u")
    assert solved(study)[0] == pytest.approx(-2.1e14, rel=1e-5)


def with_solver(study, problem_class, answer):
    class Wrong(Solver):
        name, problem_classes = "wrong", frozenset({problem_class})

        def solve(self, problem, time_limit):
            return answer(problem)

    registry = Registry([SimpleNamespace(BACKOFF_FW_API=1, backoff_fw_solvers=lambda: [Wrong])])
    return run(study.with_values({f"solvers.{problem_class}": "wrong"}), registry=registry)


def test_a_solver_that_calls_everything_infeasible_is_not_believed():
    result = with_solver(plant("u/50 + w", 90), "nlp", lambda _: Solution("infeasible"))
    assert result.status == "failed"


def test_a_proof_needs_more_than_a_solvers_word():
    def inflated(problem):
        x = np.r_[np.clip(0, problem.lower, problem.upper)[:-1], 1e3]
        return Solution("optimal", x, duals=0 * problem.row_upper, proven=True)

    assert run(example("too-tight"))["proven"]
    result = with_solver(example("too-tight"), "lp", inflated)
    assert (result.status, result["proven"]) == ("infeasible", False)
