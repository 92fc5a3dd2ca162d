"""Seeded random problems: every back end against a reference that shares no code with it."""

import itertools

import numpy as np
import pytest
from attrs import evolve
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from backoff_fw.api import LinearProblem

SEEDS = st.integers(0, 2**32 - 1)


def with_known_optimum(seed, curved=False, decades=0):
    """A problem built backwards from a point and duals that meet the optimality conditions."""
    rng = np.random.default_rng(seed)
    columns, rows = rng.integers(2, 9, size=2)
    A, x = rng.normal(size=(rows, columns)), rng.normal(size=columns)
    root = rng.normal(size=(columns, columns))
    H = root @ root.T + 0.1 * np.eye(columns) if curved else np.zeros((columns, columns))
    values = np.concatenate([A @ x, x])
    multipliers = np.zeros(values.size)
    active = rng.permutation(values.size)[: rng.integers(0, columns) if curved else columns]
    multipliers[active] = rng.choice([-1, 1], active.size) * rng.uniform(0.1, 2, active.size)
    lower = values - np.where(multipliers > 0, 0, rng.choice([0.5, 3, np.inf], values.size))
    upper = values + np.where(multipliers < 0, 0, rng.choice([0.5, 3, np.inf], values.size))
    cost = A.T @ multipliers[:rows] + multipliers[rows:] - H @ x
    by_row, by_column = (10 ** rng.uniform(-decades, decades, n) for n in (rows, columns))
    problem = LinearProblem(
        cost=cost * by_column,
        matrix=np.outer(by_row, by_column) * A,
        hessian=np.outer(by_column, by_column) * H if curved else None,
        row_lower=lower[:rows] * by_row,
        row_upper=upper[:rows] * by_row,
        lower=lower[rows:] / by_column,
        upper=upper[rows:] / by_column,
    )
    return problem, cost @ x + x @ H @ x / 2, multipliers[:rows] / by_row


@pytest.mark.parametrize("decades", [0, 4])
@given(seed=SEEDS)
def test_lps(lp_solver, checked, decades, seed):
    problem, objective, duals = with_known_optimum(seed, decades=decades)
    found = checked(lp_solver).solve(problem)
    assert found.status == "optimal"
    assert found.objective == approx(objective, rel=1e-5, abs=1e-5)
    if not decades:
        assert found.duals == approx(duals, abs=1e-4)


@given(seed=SEEDS)
def test_qps(qp_solver, checked, seed):
    problem, objective, duals = with_known_optimum(seed, curved=True)
    found = checked(qp_solver).solve(problem)
    assert found.status == "optimal"
    assert found.objective == approx(objective, rel=1e-6, abs=1e-6)
    assert found.duals == approx(duals, abs=1e-4)


@given(seed=SEEDS)
def test_milps_against_enumeration(milp_solver, checked, seed):
    rng = np.random.default_rng(seed)
    A, cost, limit = rng.normal(size=(4, 5)), rng.normal(size=5), rng.normal(size=4)
    problem = LinearProblem(
        cost=cost, matrix=A, row_lower=limit - 2, row_upper=limit, lower=-1, upper=2, integer=True
    )
    points = np.array(list(itertools.product(range(-1, 3), repeat=5)))
    inside = np.all(abs(points @ A.T - limit + 1) <= 1, axis=1)
    found = checked(milp_solver).solve(problem)
    assert found.status == ("optimal" if inside.any() else "infeasible")
    if inside.any():
        assert found.objective == approx((points[inside] @ cost).min())


@given(seed=SEEDS, curved=st.booleans())
def test_the_core_finds_the_duals_that_a_back_end_leaves_out(backend, checked, seed, curved):
    class WithoutDuals(backend("highs")):
        def solve(self, problem, time_limit):
            return evolve(super().solve(problem, time_limit), duals=None)

    problem, _, duals = with_known_optimum(seed, curved)
    assert checked(WithoutDuals).solve(problem).duals == approx(duals, abs=1e-6)


@given(seed=SEEDS, decades=st.sampled_from([0, 3]), with_duals=st.booleans())
def test_the_optimum_of_another_objective_is_caught(backend, checked, seed, decades, with_duals):
    class Maximises(backend("highs")):
        def solve(self, problem, time_limit):
            found = super().solve(problem.changed(cost=-problem.cost), time_limit)
            return found if with_duals else evolve(found, duals=None)

    problem, _, _ = with_known_optimum(seed, decades=decades)
    assert checked(Maximises).solve(problem).status == "failed"
