"""One suite for every back end, on problems with known answers."""

import math
import time

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.linalg import toeplitz

from backoff_fw.api import LinearProblem, NonlinearProblem, StudyError

INF = math.inf
LOCAL = ("ipopt", "cyipopt")


def nlp(objective, rows, size, **rest):
    x, p = ca.SX.sym("x", size), ca.SX.sym("p", len(rest.get("parameters", ())))
    function = ca.Function("nlp", [x, p], [objective(x, p), ca.vertcat(*rows(x))])
    return NonlinearProblem(function=function, **rest)


def hs071():
    """Problem 71 of Hock and Schittkowski."""
    return nlp(
        lambda x, p: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        lambda x: [x[0] * x[1] * x[2] * x[3], ca.sumsqr(x)],
        4, guess=[1, 5, 5, 1], lower=1, upper=5, row_lower=[25, 40], row_upper=[INF, 40],
    )  # fmt: skip


def suited(problem, solver):
    """An LP, made a QP for a back end that takes nothing else."""
    if "lp" in solver.backend.problem_classes:
        return problem
    return problem.changed(hessian=np.zeros((problem.cost.size,) * 2))


def test_optimum_and_duals_of_an_lp(any_solver, checked, lp, capfd):
    solver = checked(any_solver)
    found = solver.solve(suited(lp, solver))
    assert (found.status, found.proven) == ("optimal", True)
    assert found.x == approx([2, 6], abs=1e-6)
    assert found.objective == approx(-46)
    assert found.duals == approx([0, -1.5, -1], abs=1e-6)
    assert found.residual < 1e-7
    assert capfd.readouterr() == ("", "")


def test_duals_of_lower_bounds_ranges_equalities_and_free_rows(lp_solver, checked):
    problem = LinearProblem(
        cost=[2, -3, 5, 7, 0],
        matrix=np.diag([1, 2, 4, 1, 1]),
        row_lower=[1, 1, 8, 3, -INF],
        row_upper=[9, 6, 8, INF, INF],
        lower=[-INF, -INF, -INF, -INF, 0],
        upper=[INF, INF, INF, INF, 1],
    )
    found = checked(lp_solver).solve(problem)
    assert found.x[:4] == approx([1, 3, 2, 3])
    assert found.duals == approx([2, -1.5, 1.25, 7, 0], abs=1e-6)


def test_infeasible_is_proven_only_by_a_global_solver(any_solver, checked, lp):
    solver = checked(any_solver)
    found = solver.solve(suited(lp.changed(lower=[3, 5]), solver))
    assert (found.status, found.x) == ("infeasible", None)
    assert found.proven == (any_solver not in LOCAL)


def test_unbounded(any_solver, checked):
    solver = checked(any_solver)
    problem = LinearProblem(cost=[-1, -1], matrix=[[1, -1]], row_upper=1, lower=0)
    assert solver.solve(suited(problem, solver)).status == "unbounded"


def test_infeasible_with_a_free_improving_direction(lp_solver, checked):
    rows = [[1, 1, 0], [1, 1, 0]]
    problem = LinearProblem(cost=[0, 0, -1], matrix=rows, row_lower=[2, -INF], row_upper=[INF, 1])
    assert checked(lp_solver).solve(problem).status == "infeasible"


@pytest.mark.parametrize(
    ("rows", "columns", "unit"),
    [
        ([1e-8, 1e7, 1], [1, 1], 1),
        ([1, 1, 1], [1e-7, 1e6], 1),
        ([1, 1, 1], [1, 1], 1e-11),
        ([1e5, 1e-5, 1e-4], [1e3, 1e-3], 1e9),
    ],
)
def test_badly_scaled(lp_solver, checked, lp, rows, columns, unit):
    scaled = LinearProblem(
        cost=lp.cost * columns * unit,
        matrix=np.outer(rows, columns) * lp.matrix.toarray(),
        row_upper=lp.row_upper * rows,
        lower=0,
    )
    found = checked(lp_solver).solve(scaled)
    assert found.status == "optimal"
    assert found.x * columns == approx([2, 6], rel=1e-5)
    assert found.duals * rows / unit == approx([0, -1.5, -1], abs=1e-5)


def test_empty_problems(any_solver, checked):
    solver = checked(any_solver)

    def solve(**parts):
        return solver.solve(suited(LinearProblem(**parts), solver))

    assert solve(cost=[], offset=3).objective == 3
    assert solve(cost=[], matrix=np.zeros((1, 0)), row_lower=1).status == "infeasible"
    assert solve(cost=[1, -1], lower=-2, upper=3).x == approx([-2, 3])
    assert 2 <= solve(cost=[0], lower=2, upper=3).x[0] <= 3
    assert 4 <= solve(cost=[1, 0], matrix=[[1, 0]], row_lower=1, lower=[0, 4], upper=5).x[1] <= 5
    assert solve(cost=[1], matrix=[[0]], row_upper=1, lower=2).objective == approx(2)
    assert solve(cost=[1], matrix=[[0]], row_lower=1, lower=2).status == "infeasible"


def test_a_run_of_changed_problems(lp_solver, checked, lp):
    solver, limits = checked(lp_solver), lp.row_upper.copy()
    assert solver.solve(lp.changed(row_upper=limits)).objective == approx(-46)
    limits[2] = 21
    assert solver.solve(lp.changed(row_upper=limits)).objective == approx(-49)
    assert solver.solve(lp.changed(cost=np.array([-1.0, 0]))).objective == approx(-14)
    assert solver.solve(lp.changed(upper=1)).objective == approx(-18)
    assert solver.solve(lp.changed(lower=5)).status == "infeasible"
    assert solver.solve(lp).objective == approx(-46)


def test_milp(milp_solver, checked):
    solver = checked(milp_solver)
    knapsack = LinearProblem(
        cost=[-8, -11, -6, -4], matrix=[[5, 7, 4, 3]], row_upper=14, lower=0, upper=1, integer=True
    )
    found = solver.solve(knapsack)
    assert (found.status, found.objective, found.duals) == ("optimal", -21, None)
    assert found.x.tolist() == [0, 1, 1, 1]
    assert solver.solve(knapsack.changed(row_lower=1, row_upper=2)).status == "infeasible"
    assert solver.solve(knapsack.changed(integer=None)).objective == approx(-22)
    idle = LinearProblem(cost=[0, 1], lower=[0.5, 1.5], upper=[1.5, 9], integer=True)
    assert solver.solve(idle).x.tolist() == [1, 2]
    assert solver.solve(idle.changed(upper=[0.7, 9])).status == "infeasible"
    endless = LinearProblem(cost=[-1, 0], matrix=[[1, -2]], row_upper=1, lower=0, integer=True)
    assert solver.solve(endless).status == "unbounded"


def test_a_time_limit_gives_incumbent_bound_and_gap(milp_solver, checked, hard_milp):
    found = checked(milp_solver, time_limit=2).solve(hard_milp)
    assert found.status == "limit"
    assert hard_milp.matrix @ found.x == approx(hard_milp.row_lower)
    assert found.objective == approx(10 + found.x[50:].sum())
    assert 10 - 1e-6 <= found.bound < found.objective
    assert found.gap == approx(1 - found.bound / found.objective)


def test_gap_threads_and_seed(milp_solver, checked, hard_milp, lp):
    assert checked(milp_solver).solve(lp).status == "optimal"
    solver = checked(milp_solver, gap=0.05, threads=2, seed=7, time_limit=60)
    assert solver.solve(lp).status == "optimal"
    found = solver.solve(hard_milp.changed(offset=0.0, lower=np.r_[np.zeros(50), np.full(12, 500)]))
    assert found.status == "optimal"
    assert 6000 <= found.objective <= 6000 / 0.95


def test_the_gap_counts_the_offset(milp_solver, checked, hard_milp):
    found = checked(milp_solver, gap=0.01, time_limit=10).solve(hard_milp.changed(offset=1e5))
    assert found.status == "optimal"
    assert 1e5 <= found.objective <= 1e5 / 0.99


def test_qp(qp_solver, checked):
    """At x + y = 1, x^2 + xy + y^2 - 4x - 3y is least at (1, 0), where its slope is (-2, -2)."""
    problem = LinearProblem(cost=[-4, -3], hessian=[[2, 1], [1, 2]], matrix=[[1, 1]], row_upper=1)
    found = checked(qp_solver).solve(problem)
    assert found.x == approx([1, 0], abs=1e-7)
    assert (found.objective, *found.duals) == approx((-3, -2))


def test_a_qp_that_is_flat_along_an_improving_direction_is_unbounded(qp_solver, checked):
    problem = LinearProblem(cost=[-1, -1], hessian=[[1, -1], [-1, 1]], lower=0)
    assert checked(qp_solver).solve(problem).status == "unbounded"


@pytest.mark.parametrize("name", ["highs", "daqp"])
def test_an_mpc_near_rest(name, checked):
    """No limit is active, so least squares give the moves."""
    G = toeplitz(4 * (1 - np.exp(-np.arange(30) / 9)), np.zeros(5))
    H, rng, solver = G.T @ G + 0.1 * np.eye(5), np.random.default_rng(0), checked(name)
    problem = LinearProblem(
        cost=np.zeros(5), hessian=H, matrix=G, row_lower=-1, row_upper=1, lower=-1, upper=1
    )
    for size in np.logspace(-9, -2, 60):
        cost = G.T @ (size * rng.normal(size=30))
        found = solver.solve(problem.changed(cost=cost))
        assert found.x == approx(np.linalg.solve(H, -cost), abs=1e-9)


def test_nlp(nlp_solver, checked, capfd):
    found = checked(nlp_solver).solve(hs071())
    assert (found.status, found.proven) == ("optimal", nlp_solver not in LOCAL)
    assert found.objective == approx(17.0140173)
    assert found.x == approx([1, 4.7429996, 3.8211500, 1.3794083])
    assert found.duals == approx([0.5522937, -0.1614686], abs=1e-6)
    assert found.x[0] >= 1
    assert capfd.readouterr() == ("", "")


def test_parameters_change_the_nlp(nlp_solver, checked):
    solver = checked(nlp_solver)
    problem = nlp(lambda x, p: (x - p) ** 2, lambda x: [], 1, guess=[0], parameters=[2])
    assert solver.solve(problem).x == approx([2])
    assert solver.solve(problem.changed(parameters=[-3])).x == approx([-3])


def test_only_a_global_solver_proves_infeasibility(nlp_solver, checked):
    """x^3 - 3x <= -3 holds below -2.1, but from 2 the search ends in the dip at 1."""
    problem = nlp(lambda x, p: 0, lambda x: [x**3 - 3 * x], 1, guess=[2], row_upper=-3)
    solver = checked(nlp_solver)
    found = solver.solve(problem.changed(lower=0))
    assert (found.status, found.proven) == ("infeasible", nlp_solver not in LOCAL)


@pytest.mark.parametrize("name", LOCAL)
def test_an_nlp_outside_its_domain_fails(name, checked):
    problem = nlp(lambda x, p: ca.sqrt(x), lambda x: [], 1, guess=[-5])
    assert checked(name).solve(problem).status == "failed"


class Exponential(ca.Callback):
    def __init__(self, pause=0.0):
        super().__init__()
        self.pause = pause
        self.construct("exponential", {"enable_fd": True, "never_inline": True})

    def eval(self, arguments):
        time.sleep(self.pause)
        return [math.exp(float(arguments[0]))]


@pytest.mark.parametrize("name", LOCAL)
def test_a_python_function_in_an_nlp(name, checked):
    exponential = Exponential()
    problem = nlp(lambda x, p: exponential(x) - 2 * x, lambda x: [x], 1, guess=[0], row_lower=-1)
    assert checked(name).solve(problem).x == approx([math.log(2)])


@pytest.mark.parametrize("name", LOCAL)
def test_an_nlp_at_its_limits_gives_the_last_feasible_point(name, checked):
    slow = Exponential(pause=0.005)
    problem = nlp(lambda x, p: slow(x) - 2 * x, lambda x: [], 1, guess=[18])
    for options in ({"time_limit": 0.1}, {"native": {"max_iter": 2}}):
        found = checked(name, **options).solve(problem)
        assert found.status == "limit"
        assert 2 < found.x[0] <= 18


def test_the_time_limit_is_for_each_problem(checked):
    """HiGHS holds its limit against the time of all the runs of an instance."""
    rng = np.random.default_rng(0)
    problem = LinearProblem(
        cost=np.zeros(60), matrix=rng.normal(size=(90, 60)), row_upper=1, lower=-1, upper=1
    )
    solver = checked("highs", time_limit=1)
    while solver.backend._highs.getRunTime() < 1.2:
        assert solver.solve(problem.changed(cost=rng.normal(size=60))).status == "optimal"


def test_highs_keeps_its_basis(checked, lp):
    solver, iterations = checked("highs"), []
    for problem in (lp, lp.changed(row_upper=lp.row_upper * 1.01)):
        solver.solve(problem)
        iterations.append(solver.backend._highs.getInfo().simplex_iteration_count)
    assert iterations[0] > iterations[1] == 0


def test_a_licence_that_is_too_small_has_its_own_message(checked):
    size = 2001
    problem = LinearProblem(cost=np.ones(size), matrix=sparse.eye_array(size), row_lower=1)
    try:
        assert checked("gurobi").solve(problem).objective == approx(size)  # A full licence.
    except StudyError as error:
        assert "solvers.lp: a problem of 2001 variables" in str(error)
        assert "size-limited Gurobi licence" in str(error)


def test_a_solver_that_pyomo_knows_by_name(checked, lp):
    solver = checked("appsi_highs")
    found = solver.solve(lp)
    assert found.status == "optimal", found.message
    assert (*found.x, *found.duals) == approx((2, 6, 0, -1.5, -1))
    assert solver.solve(lp.changed(row_upper=[4, 11, 18], integer=True)).objective == -41
    assert solver.solve(lp.changed(lower=[3, 5])).status == "infeasible"


def test_an_nlp_reaches_pyomo_unchanged():
    import pyomo.environ as pyo

    from backoff_fw_solvers.pyomo_model import PyomoModel

    problem = nlp(
        lambda x, p: ca.exp(x[0]) / x[1] - p[0] * ca.tanh(x[1]) ** 2 + 1 / x[0] + x[0] ** x[1],
        lambda x: [ca.fmax(x[0], x[1]) - ca.fmin(x[0], 2 * x[1]), -ca.sqrt(ca.fabs(-x[0])), 5],
        2, guess=[0.7, 1.9], parameters=[3], row_upper=9,
    )  # fmt: skip
    model = PyomoModel(problem, 1e-8).model
    objective, rows = problem.evaluate(problem.guess)
    assert pyo.value(model.objective) == approx(objective, rel=1e-14)
    assert [pyo.value(row.body) for row in model.rows.values()] == approx(rows[:2], rel=1e-14)
    exponential = Exponential()
    with pytest.raises(StudyError, match="Choose ipopt"):
        PyomoModel(nlp(lambda x, p: exponential(x), lambda x: [], 1, guess=[0]), 1e-8)


@pytest.mark.parametrize(
    ("curvatures", "goes_to_highs"),
    [([1, 2], False), ([1, 0], True), (np.ones(1001), True)],
    ids=["small", "singular", "large"],
)
def test_auto_keeps_daqp_for_small_strictly_convex_qps(
    checked, backend, monkeypatch, curvatures, goes_to_highs
):
    highs, seen = backend("highs"), []
    solve = highs.solve
    monkeypatch.setattr(highs, "solve", lambda *arguments: seen.append(1) or solve(*arguments))
    hessian = np.diag(curvatures)
    problem = LinearProblem(cost=-np.ones(len(hessian)), hessian=hessian, lower=0, upper=0.75)
    found = checked("auto").solve(problem)
    assert found.status == "optimal"
    assert found.x == approx(1 / np.maximum(curvatures, 4 / 3), abs=1e-6)
    assert bool(seen) == goes_to_highs


def test_highs_tries_other_algorithms_on_an_lp_without_a_verdict(checked, lp, monkeypatch):
    solver = checked("highs")
    unknown = dict.fromkeys(solver.backend._statuses, ("failed", "Unknown"))
    monkeypatch.setattr(solver.backend, "_statuses", unknown)
    assert solver.solve(lp).x == approx([2, 6]) and solver.tally.failures == 0


@pytest.mark.parametrize(
    ("name", "native"),
    [
        ("gurobi", {"SolutionLimit": 1}),
        ("gurobi", {"WorkLimit": 0.01}),
        ("gurobi", {"NodeLimit": 5}),
        ("highs", {"mip_max_improving_sols": 1}),
        ("highs", {"mip_max_nodes": 5}),
        ("cbc", {"maxSolutions": 1}),
        ("cbc", {"maxNodes": 5}),
        ("scip", {"limits/solutions": 1}),
    ],
)
def test_a_limit_of_the_solvers_own_keeps_the_incumbent(checked, hard_milp, name, native):
    found = checked(name, native=native).solve(hard_milp)
    assert found.status == "limit" and found.objective >= 10


def test_1e30_is_infinite_to_every_back_end(checked, any_solver):
    solver = checked(any_solver)
    problem = suited(LinearProblem(cost=[-1], matrix=[[1]], lower=0, upper=1e30), solver)
    assert solver.solve(problem).status == "unbounded"
    assert solver.solve(problem.changed(row_lower=1e30)).status == "infeasible"


@pytest.mark.parametrize("name", LOCAL)
def test_a_linear_solver_that_ipopt_lacks_is_refused(checked, name):
    with pytest.raises(StudyError, match="ma27"):
        checked(name, native={"linear_solver": "ma27"}).solve(hs071())


def test_daqp_stops_at_its_time_limit_and_goes_on_without_one(checked):
    rng, daqp = np.random.default_rng(0), checked("daqp").backend
    rows = {"matrix": rng.normal(size=(2000, 400)), "row_upper": rng.uniform(0.1, 1, 2000)}
    problem = LinearProblem(cost=100 * rng.normal(size=400), hessian=np.eye(400), **rows)
    statuses = [daqp.solve(problem, seconds).status for seconds in (INF, 0.005, INF)]
    assert statuses == ["optimal", "limit", "optimal"]
