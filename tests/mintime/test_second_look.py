"""Rounding, a model's realisation and a solver's failure must not pass for facts of the plant."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from disguises import disguised, draw
from mintime.plants import matrices, run, times
from mintime.test_nonlinear import ode
from mintime.test_plants import transfer

import backoff_fw
from backoff_fw.api import LinearProblem, Solution
from backoff_fw_mintime.certificate import least_cost
from backoff_fw_solvers.highs import Highs
from backoff_fw_solvers.ipopt import Ipopt

POLE = math.exp(-1 / 5)  # At full input this lag is half way after 5 ln 2 samples, so at step 4.
LAG = matrices(POLE, 1 - POLE, setpoints=[{"y": 0.5}])
FADES = -math.log(1e-6)


def lag(gain, lag, delay):
    return {"gain": gain, "lag": lag, "delay": delay}


@pytest.mark.parametrize("sample_time", [1, 0.5])
def test_the_column_of_wood_and_berry_waits_for_its_feeds_own_lag(sample_time):
    """Its inputs and feed are given as shares of 0.3 and 0.34 lb/min."""
    top = {"u0": lag(3.84, 16.7, 1), "u1": lag(-5.67, 21, 3), "d": lag(1.292, 14.9, 8.1)}
    bottom = {"u0": lag(1.98, 10.9, 7), "u1": lag(-5.82, 14.4, 3), "d": lag(1.666, 13.2, 3.4)}
    result = run(transfer({"top": top, "bottom": bottom}), model__sample_time=sample_time)
    assert result["index"] == math.ceil(8.1 + 14.9 * FADES) and result["proven"]
    assert result["provenance"]["solvers"]["lp"]["failures"] == 0


@pytest.mark.parametrize("lags", [[10, 5], [5, 10]])
def test_only_the_lag_that_the_input_does_not_share_has_to_fade(lags):
    result = run(transfer({"y": {"u": lag(1, 10, 2), "d": lag(0.5, lags, 3)}}))
    assert result["index"] == math.ceil(3 + 5 * FADES)


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_modes_out_of_reach_are_found_in_any_states(seed):
    """Five lags of like size, one that only the disturbance moves, and two that nothing does."""
    rng = np.random.default_rng(seed)
    A, B = np.diag([*rng.uniform(0.9, 0.96, 5), 0.9, 1, 1.05]), np.zeros((8, 2))
    B[:5], E, C = rng.normal(size=(5, 2)), 0.02 * np.eye(8)[:, [5]], rng.normal(size=(2, 8))
    into = (rng.normal(size=(8, 8)) + 2 * np.eye(8)) * 10 ** rng.uniform(-6, 6, (8, 1))
    back = np.linalg.inv(into)
    result = run(matrices(into @ A @ back, into @ B, into @ E, C @ back))
    assert result["index"] == math.ceil(-FADES / math.log(0.9))


def test_a_state_that_nothing_moves_sets_no_unit():
    B, C = [[1 - POLE], [0]], [[1, 1e12]]
    result = run(matrices(np.diag([POLE, 1]), B, C=C, setpoints=[{"y": 0.5}]))
    assert (result["index"], result["proven"], result["warnings"]) == (4, True, [])


def test_what_is_owed_to_a_hidden_state_is_not_proven():
    """The level is the difference of two integrators, which both ramp while it rests."""
    A, B, C = np.diag([1, 1, POLE]), [[1, 0], [0, 1], [0, 1 - POLE]], [[1, -1, 0], [0, 0, 1]]
    never = run(matrices(A, B, C=C, setpoints=[{"y": [0, 0.5]}]))
    assert not never["proven"] and "time 4," in never["message"]
    assert "x[0], x[1]." in never["message"]
    A, B = np.diag([POLE, 0.95]), [[1 - POLE], [1]]
    later = run(matrices(A, B, C=[[1, 0]], setpoints=[{"y": 0.5}]))
    assert later["index"] > 4 and not later["proven"] and "of x[1]." in later["warnings"][0]
    beyond = run(matrices(A, B, C=[[1, 0]], setpoints=[{"y": 2}]))
    assert (beyond.status, beyond["proven"]) == ("infeasible", True)


def test_an_unseen_upset_that_passes_slowly_meets_only_the_horizon():
    channels = {"y": {"u": lag(1, 5, 0)}, "z": {"d": lag(1, 10, 0)}}
    study = matrices(np.diag([POLE, 0.9]), [[1], [0]], [[0], [1]], [[1, 0]], max_steps=50)
    assert run(study).status == "limit" and run(study, study__max_steps=200).status == "solved"
    stays = run(
        transfer(channels, max_steps=50), model__outputs={"y": {}, "z": {"measured": False}}
    )
    assert (stays.status, stays["events"][0]["reason"]) == ("infeasible", "undetected")


@pytest.mark.parametrize("seed", range(8))
def test_units_names_and_order_change_no_time(seed):
    tables = draw("minimum_time", seed).tables()
    other, factor = disguised(tables, seed)
    result = run(other)
    assert result["index"] == pytest.approx(factor * run(tables)["index"]) and result["proven"]


@pytest.mark.parametrize(("level", "flow"), [(1e6, 1e-6), (1e-6, 1e6)])
def test_units_change_no_time_of_a_nonlinear_tank(level, flow):
    """At full inflow it takes 4 ln 2 - 1 = 1.77 to fill."""
    study = ode(
        {"h": f"{level} * (1 + (u - out) / {flow})"},
        0.25,
        setpoints=[{"h": 2.25 * level}],
        unknowns={"out": {"equation": f"out**2 == {flow**2 / level} * h", "guess": flow}},
        inputs={"u": {"min": -flow, "max": flow}},
    )
    assert run(study, model__states__h__guess=10 * level)["index"] == 2


@pytest.mark.parametrize(("effect", "most"), [("u**3", 1), ("0.1 * u - 2 * u**3", 1.9)])
def test_an_input_whose_gain_at_rest_misleads(effect, most):
    result = run(ode({"x": f"1 - x + {effect}"}, setpoints=[{"x": 1.5}]))
    assert result["index"] == pytest.approx(math.ceil(-10 * math.log(1 - 0.5 / most)) / 10)


def with_flawed(solver, flaw, study):
    """Run with a solver whose answer is `flaw(problem)` wherever that gives one."""

    class Flawed(solver):
        name = "flawed"

        def solve(self, problem, time_limit):
            return flaw(problem) or super().solve(problem, time_limit)

    plugin = SimpleNamespace(BACKOFF_FW_API=1, backoff_fw_parts=lambda: [Flawed])
    tables = study | {"solvers": {"lp" if solver is Highs else "nlp": "flawed"}}
    return backoff_fw.run(backoff_fw.Study(tables), registry=backoff_fw.Registry([plugin]))


def is_first(problem, name):
    """Whether it is the first way to pose that LP, whose equations are exact."""
    return problem.name == name and (problem.row_lower == problem.row_upper).any()


@pytest.mark.parametrize("status", ["failed", "infeasible"])
@pytest.mark.parametrize("name", ["largest_share", "effort"])
def test_an_lp_without_an_optimum_is_posed_another_way(name, status):
    result = with_flawed(Highs, lambda p: is_first(p, name) and Solution(status), LAG)
    assert (result["index"], result["proven"], result["warnings"]) == (4, True, [])


def test_a_false_infeasible_of_the_steady_lp_is_overruled():
    result = with_flawed(Highs, lambda p: is_first(p, "steady") and Solution("infeasible"), LAG)
    assert result["index"] == 4


def test_lps_that_fail_both_ways():
    failed = with_flawed(Highs, lambda p: p.name == "largest_share" and Solution("failed"), LAG)
    assert (failed.status, failed["proven"]) == ("failed", False)
    costly = with_flawed(Highs, lambda p: p.name == "effort" and Solution("failed"), LAG)
    assert times(costly) == [4] and "least effort" in costly["warnings"][0]


def test_an_nlp_that_fails_does_not_lengthen_the_time():
    study = ode({"x": "1 - x**2 + u"}, setpoints=[{"x": 1.3}])

    def when_short(problem):
        return problem.name == "recovery" and problem.guess.size < 60 and Solution("failed")

    def from_rest(problem):
        return problem.name == "recovery" and not problem.guess.any() and Solution("failed")

    assert with_flawed(Ipopt, when_short, study).status == "failed"
    assert with_flawed(Ipopt, from_rest, study)["index"] == run(study)["index"]


@pytest.mark.parametrize(("entry", "proves"), [(1.0, True), (1e-11, False)])
def test_a_row_of_rounding_proves_nothing(entry, proves):
    problem = LinearProblem(cost=[-1], matrix=[[entry]], row_upper=entry / 2, lower=0, upper=4)
    assert (least_cost(problem, Solution("optimal", [0.5], duals=[-1 / entry])) > -1) == proves
