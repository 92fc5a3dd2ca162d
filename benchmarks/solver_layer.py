"""What the solver layer, with all its checks, adds to highspy called directly.

Both sides keep one HiGHS instance, use the same tolerances, and read the status, point and duals.
Our side also pays for building each problem record. They take turns, so that noise hits both.
The back end turns presolve off for small or dense LPs, so the last lines have it off on both sides.
"""

import math
import statistics

from measure import call, target  # isort: skip

import highspy
import numpy as np
from scipy import sparse

from backoff_fw import Registry
from backoff_fw.api import CheckedSolver, LinearProblem, SolverOptions

REGISTRY = Registry()
RNG = np.random.default_rng(0)
SAME_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "primal_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-8,
    "small_matrix_value": 1e-12,
}


def checked(name):
    return CheckedSolver(REGISTRY.solver(name), SolverOptions(), lambda: math.inf)


def lps(count, rows, columns, density=1.0, one_matrix=False):
    """(matrix, cost, row_upper) with x in [-1, 1]. With one matrix, only the limits change."""
    for number in range(count):
        if not (one_matrix and number):
            matrix = sparse.random_array(
                (rows, columns),
                density=density,
                format="csc",
                rng=RNG,
                data_sampler=lambda size: RNG.normal(size=size),
            )
            cost = RNG.normal(size=columns)
        yield matrix, cost, RNG.uniform(0.5, 1.5, rows)


def direct(run, options):
    highs, last, total = highspy.Highs(), None, 0.0
    for name, value in (SAME_OPTIONS | options).items():
        highs.setOptionValue(name, value)
    rows, columns = run[0][0].shape
    places, no_limit = np.arange(rows, dtype=np.int32), np.full(rows, -math.inf)
    lower, upper, integer = -np.ones(columns), np.ones(columns), np.zeros(columns, np.int32)
    for A, cost, limit in run:
        if A is last:
            highs.changeRowsBounds(rows, places, no_limit, limit)
        else:
            highs.passModel(
                columns, rows, A.nnz, 1, 1, 0.0, cost, lower, upper, no_limit, limit,
                A.indptr, A.indices, A.data, integer,
            )  # fmt: skip
        last = A
        highs.run()
        assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        found = highs.getSolution()
        x, _ = np.array(found.col_value), np.array(found.row_dual)
        total += cost @ x
    return total


def layered(run):
    solver, problem, total = checked("highs"), None, 0.0
    for A, cost, limit in run:
        if problem and A is problem.matrix:
            problem = problem.changed(row_upper=limit)
        else:
            problem = LinearProblem(cost=cost, matrix=A, row_upper=limit, lower=-1, upper=1)
        total += solver.solve(problem).objective
    return total


def overhead(label, run, turns=21, **options):
    pairs = []
    for _ in range(turns):
        base, expected = call(lambda: direct(run, options), 1)
        ours, found = call(lambda: layered(run), 1)
        assert math.isclose(found, expected, rel_tol=1e-7)
        pairs.append((base, ours))
    base, ours = (1e3 * statistics.median(times) / len(run) for times in zip(*pairs, strict=True))
    print(f"{label}: highspy {base:.3f} ms, through the layer {ours:.3f} ms for each LP")
    return statistics.median(100 * (ours / base - 1) for base, ours in pairs)


def small_qps(count=300, columns=10, rows=40):
    root = RNG.normal(size=(columns, columns))
    problem = LinearProblem(
        cost=np.zeros(columns),
        hessian=root @ root.T + np.eye(columns),
        matrix=RNG.normal(size=(rows, columns)),
        row_lower=-1,
        row_upper=1,
    )
    run = [problem.changed(cost=cost) for cost in 5 * RNG.normal(size=(count, columns))]
    for name in ("highs", "daqp"):
        solver = checked(name)
        seconds, total = call(lambda s=solver: sum(s.solve(qp).objective for qp in run))
        print(f"QPs, {rows} x {columns}, {name}: {1e3 * seconds / count:.3f} ms (sum {total:.9g})")


if __name__ == "__main__":
    new, large = list(lps(50, 30, 20)), list(lps(1, 200, 5000, density=0.1))
    for label, run, turns in (
        ("Small LPs, 30 x 20, each new", new, 21),
        ("Small LPs, 30 x 20, warm", list(lps(200, 30, 20, one_matrix=True)), 21),
        ("Small LPs, 100 x 60, warm", list(lps(100, 100, 60, 0.2, one_matrix=True)), 21),
        ("One LP, 100,000 nonzeros", large, 7),
    ):
        target("  added, %", overhead(label, run, turns), at_most=20)
    added = overhead("Small LPs, 30 x 20, each new, no presolve", new, presolve="off")
    print(f"  added, %: {added:.3g}")
    added = overhead("One LP, 100,000 nonzeros, no presolve", large, 7, presolve="off")
    print(f"  added, %: {added:.3g}")
    small_qps()
