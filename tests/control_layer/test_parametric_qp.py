"""The parametric QP against the same QP written out, and the checks on a batch."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from backoff_fw import Registry
from backoff_fw.api import (
    CheckedSolver,
    LinearProblem,
    PredictiveLoop,
    SolverOptions,
    Variables,
)
from backoff_fw.control import ParametricQp

REGISTRY = Registry()


def checked(solver):
    solver = REGISTRY.solver(solver) if isinstance(solver, str) else solver
    return CheckedSolver(solver, SolverOptions(), lambda: math.inf)


def random_loop(rng):
    root, rows = rng.normal(size=(3, 3)), rng.normal(size=(6, 3))
    rows[1] = 2 * rows[0]
    return PredictiveLoop(
        A=np.eye(2), B=np.zeros((2, 3)), E=np.eye(2), disturbances=Variables(), signals={},
        hessian=root @ root.T + np.eye(3), cost_by_state=rng.normal(size=(3, 2)), cost=0.1,
        rows=rows, rows_by_state=np.r_[np.zeros((3, 2)), rng.normal(size=(3, 2))],
        lower=-rng.uniform(0.1, 1, 6), upper=np.r_[rng.uniform(0.1, 1, 5), np.inf],
        labels=tuple("abcdef"), softness=np.r_[0, 0, 0, 10 ** rng.uniform(-3, 0, 3)],
    )  # fmt: skip


def written_out(loop, state):
    shift = loop.rows_by_state @ state
    problem = LinearProblem(
        cost=np.r_[loop.cost + loop.cost_by_state @ state, np.zeros(3)],
        hessian=np.block([[loop.hessian, np.zeros((3, 3))], [np.zeros((3, 3)), np.eye(3)]]),
        matrix=np.c_[loop.rows, np.diag(np.sqrt(loop.softness))[:, 3:]],
        row_lower=loop.lower - shift,
        row_upper=loop.upper - shift,
    )
    return checked("highs").solve(problem).x[:3]


@given(st.integers(0, 10_000))
def test_the_solver_and_the_critical_region_give_the_optimum(seed):
    rng = np.random.default_rng(seed)
    loop, states = random_loop(rng), 3 * rng.normal(size=(4, 2))
    qp = ParametricQp(loop, checked("auto"))
    excess = states @ qp.excess_by_state.T + qp.excess_offset
    found = qp.solve(excess, 1.0)
    assert not found.unsolved
    for state, own, change, multipliers in zip(states, excess, *found[:2], strict=True):
        assert qp.gain @ state + qp.offset + change == pytest.approx(
            written_out(loop, state), abs=1e-5
        )
        region = qp.region(qp.active_set(multipliers))
        assert region.change @ own[region.indices] == pytest.approx(change, abs=1e-6)


def some_qps(solver, seed=3):
    rng = np.random.default_rng(seed)
    qp = ParametricQp(random_loop(rng), solver)
    return qp, 3 * rng.normal(size=(40, 2)) @ qp.excess_by_state.T + qp.excess_offset


def test_a_batch_needs_no_qp_alone_whatever_it_starts_from(monkeypatch):
    alone = ParametricQp.solve(*some_qps(checked("highs")), 1.0)
    monkeypatch.delattr(CheckedSolver, "solve")
    qp, excess = some_qps(solver := checked("auto"))
    for near in (None, alone.multipliers, alone.multipliers[::-1]):
        assert qp.solve(excess, 1.0, near).change == pytest.approx(alone.change, abs=1e-5)
    assert solver.tally.solves == 3 * (excess > 0).any(axis=1).sum() > 0


@pytest.mark.parametrize(
    "spoil",
    [np.zeros_like, np.negative, np.transpose, lambda y: 1.001 * y, lambda y: y * np.nan, next],
    ids=["infeasible", "wrong sign", "wrong shape", "no optimum", "no number", "an exception"],
)
def test_wrong_duals_of_a_batch_are_not_taken(spoil):
    class Wrong(REGISTRY.solver("daqp")):
        def batch_duals(self, *arguments):
            return spoil(super().batch_duals(*arguments))

    wrong, right = (ParametricQp.solve(*some_qps(checked(s)), 1.0) for s in (Wrong, "daqp"))
    assert wrong.change == pytest.approx(right.change, abs=1e-7)


def test_gradients_are_those_of_the_solution():
    qp, excess = some_qps(checked("auto"))
    found, step = qp.solve(excess, 1.0), 1e-6 * qp.excess_by_state[:, 0]
    gradients = qp.gradients(found.multipliers, np.tile(np.eye(3), (len(excess), 1, 1)))
    assert gradients @ step == pytest.approx(
        qp.solve(excess + step, 1.0).change - found.change, abs=1e-11
    )
