"""A solver's failure is tried another way, or ends the run. It says nothing about the plant."""

import math

import numpy as np
import pytest
from mpc.studies import COMPLETE, tank

import backoff_fw
from backoff_fw.api import (
    CheckedSolver,
    PredictiveLoop,
    SimulationError,
    Solution,
    SolverOptions,
    Variables,
)
from backoff_fw.control import ParametricQp
from backoff_fw_mpc import Controller

REGISTRY = backoff_fw.Registry()
TIGHT = {"controller": COMPLETE, "model__inputs__trim__min": -0.3, "study__horizon": 5}


def fail(monkeypatch, solver, *names):
    """Make a back end give up on the problems of these names."""
    kind = REGISTRY.solver(solver)
    solve = kind.solve

    def failing(self, problem, time_limit):
        if problem.name in names:
            return Solution("failed", message="NoLuck")
        return solve(self, problem, time_limit)

    monkeypatch.setattr(kind, "solve", failing)


def stall(*_, **__):
    raise RuntimeError("Maximum number of iterations reached.")


@pytest.mark.parametrize("softness", [1e-3, 1e-9, 1e-13])
@pytest.mark.parametrize("way", ["finer pivots", "least squares"])
def test_a_heavy_soft_limit_against_a_hard_one(monkeypatch, way, softness):
    fail(monkeypatch, "highs" if way == "finer pivots" else "auto", "controller")
    if way == "finer pivots":
        monkeypatch.setattr("scipy.optimize.nnls", stall)
    # Softly a + b >= 3, but a <= 1 and b <= 0.5; and a + c >= 2.
    loop = PredictiveLoop(
        A=np.eye(1), B=np.zeros((1, 3)), E=np.eye(1), disturbances=Variables(), signals={},
        hessian=np.eye(3), cost_by_state=np.zeros((3, 1)), rows_by_state=np.zeros((4, 1)),
        rows=np.array([[1.0, 1, 0], [1, 0, 0], [0, 1, 0], [1, 0, 1]]), labels=tuple("abcd"),
        lower=np.array([3, -np.inf, -np.inf, 2]), upper=np.array([np.inf, 1, 0.5, np.inf]),
        softness=np.array([softness, 0, 0, 0]),
    )  # fmt: skip
    solver = CheckedSolver(REGISTRY.solver("auto"), SolverOptions(), lambda: math.inf)
    qp = ParametricQp(loop, solver)
    found = qp.solve(qp.excess_offset[None], 1.0)
    assert found.change[0] == pytest.approx([1, 0.5, 1], abs=1e-5)
    assert found.multipliers.all()


def test_least_squares_find_no_answer_where_there_is_none(monkeypatch):
    fail(monkeypatch, "auto", "controller")
    loop = PredictiveLoop(
        A=np.eye(1), B=np.zeros((1, 2)), E=np.eye(1), disturbances=Variables(), signals={},
        hessian=np.eye(2), cost_by_state=np.zeros((2, 1)), rows_by_state=np.zeros((2, 1)),
        rows=np.array([[1.0, 2], [2, 4]]), labels=tuple("ab"),
        lower=np.array([1, -np.inf]), upper=np.array([np.inf, 1.999]),
    )  # fmt: skip
    solver = CheckedSolver(REGISTRY.solver("auto"), SolverOptions(), lambda: math.inf)
    qp = ParametricQp(loop, solver)
    assert qp.solve(qp.excess_offset[None], 1.0).unsolved


def test_a_qp_that_no_way_solves_ends_as_failed(monkeypatch):
    fail(monkeypatch, "auto", "controller")
    monkeypatch.setattr("scipy.optimize.nnls", stall)
    result, check = backoff_fw.run(tank(**TIGHT)), backoff_fw.verify(tank(**TIGHT), {"feed": 0.5})
    assert (result.status, check.status, check["safe"]) == ("failed", "failed", None)
    assert "NoLuck" in result["message"]
    assert "NoLuck" in check["message"]
    with pytest.raises(SimulationError, match="NoLuck"):
        Controller(tank(**TIGHT), {"feed": 0.5}).step({"level": 5})


@pytest.mark.parametrize("name", ["policy", "causal", "foresight"])
def test_a_policy_is_not_skipped(monkeypatch, name):
    fail(monkeypatch, "highs", name)
    result = backoff_fw.run(tank(**TIGHT))
    assert result.status == "failed"
    assert "NoLuck" in result["message"]


def test_a_failed_master_problem_is_no_conflict_of_the_limits(monkeypatch):
    fail(monkeypatch, "ipopt", "master")
    assert backoff_fw.run(tank(controller=COMPLETE, study__horizon=5)).status == "failed"
