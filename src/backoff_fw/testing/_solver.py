"""Checks of a solver back end, for each class of problem that it declares.

It is asked as a study would ask it: through the core, which turns a claim that does not stand up
into `failed`, with the reason.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from attrs import frozen

from backoff_fw._solvers.checked import CheckedSolver
from backoff_fw._solvers.isolation import solve_apart
from backoff_fw._solvers.problems import (
    PROBLEM_CLASSES,
    LinearProblem,
    NonlinearProblem,
    Problem,
    Solution,
)
from backoff_fw.testing._findings import Checks, expect, expect_close
from backoff_fw.testing._subject import Subject

_TOLERANCE = 1e-4
_SHORT_LIMIT = 0.3
_PATIENCE = 10.0


@frozen
class _KnownProblem:
    """A problem with its one optimum, or with the status that says why it has none."""

    problem: Problem
    x: Any = None
    duals: Any = None
    status: str = "optimal"


def checks(subject: Subject) -> Checks:
    for problem_class in PROBLEM_CLASSES:
        if problem_class in subject.part.problem_classes:
            for title, *cases in _CASES[problem_class]():
                yield f"{problem_class.upper()}, {title}", partial(_in_turn, subject, cases)
    if "milp" in subject.part.keeps_time_limit & subject.part.problem_classes:
        yield "MILP, the time limit", partial(_time_limit, subject)


def _in_turn(subject: Subject, cases: list[_KnownProblem]) -> None:
    """One instance takes all the cases, which shows anything that is kept from the one before."""
    solver = CheckedSolver(subject.part, subject.options, lambda: math.inf)
    for case in cases:
        found = solver.solve(case.problem)
        said = f" ({found.message})" if found.message else ""
        expect(
            found.status == case.status, f"it ends as '{found.status}', not '{case.status}'{said}"
        )
        if case.x is not None:
            expect_close("the optimum", found.x, case.x, _TOLERANCE)
        if case.duals is not None:
            expect_close("`duals`", found.duals, case.duals, 10 * _TOLERANCE)


def _linear() -> Iterator[tuple[Any, ...]]:
    lp = LinearProblem(
        cost=[-3, -2], matrix=[[1, 1], [1, 3], [2, 1]], row_upper=[4, 20, 7], lower=0, offset=5
    )
    yield "upper limits and their duals", _KnownProblem(lp, [3, 1], [-1, 0, -1])
    free = LinearProblem(
        cost=[2, 1, -1],
        matrix=[[1, 1, 0], [1, -1, 0], [0, 1, 1]],
        row_lower=[-4, 2, -1],
        row_upper=[math.inf, 2, 3],
    )
    yield "free variables, an equality and a range", _KnownProblem(free, [-1, -3, 6], [2, 0, -1])
    yield (
        "no rows",
        _KnownProblem(LinearProblem(cost=[1, -1], lower=[-2, 0], upper=[1, 3]), [-2, 3]),
    )
    yield "infeasible", _KnownProblem(lp.changed(lower=3), status="infeasible")
    yield (
        "unbounded",
        _KnownProblem(free.changed(row_upper=[math.inf, 2, math.inf]), status="unbounded"),
    )
    yield (
        "1e30 for infinity",
        _KnownProblem(lp.changed(upper=1e30, row_lower=-1e30), [3, 1]),
        _KnownProblem(lp.changed(row_upper=1e30), status="unbounded"),
    )
    yield (
        "a run of like problems",
        _KnownProblem(lp, [3, 1]),
        _KnownProblem(lp.changed(cost=[-1, -2]), [0, 4], [-2, 0, 0]),
        _KnownProblem(lp.changed(row_upper=[5, 20, 7]), [2, 3]),
        _KnownProblem(lp.changed(upper=[1, 10]), [1, 3]),
        _KnownProblem(lp.changed(matrix=[[1, 1], [1, 3], [3, 1]]), [1.5, 2.5]),
    )


def _integer() -> Iterator[tuple[Any, ...]]:
    knapsack = LinearProblem(
        cost=[-10, -13, -7, -8], matrix=[[5, 7, 4, 4]], row_upper=10, lower=0, upper=1, integer=True
    )
    yield "a knapsack that rounding gets wrong", _KnownProblem(knapsack, [1, 0, 0, 1])
    mixed = LinearProblem(
        cost=[-1, 2], matrix=[[2, -1]], row_upper=-4.5, lower=[-9, 0], integer=[1, 0], offset=-7
    )
    yield "a negative integer beside a real", _KnownProblem(mixed.changed(cost=[-2, 3]), [-2, 0.5])
    odd = knapsack.changed(matrix=[[2, 4, 6, 2]], row_lower=5, row_upper=5)
    yield "infeasible only in integers", _KnownProblem(odd, status="infeasible")
    yield "unbounded", _KnownProblem(mixed.changed(cost=[-3, 1]), status="unbounded")
    yield (
        "a run of like problems",
        _KnownProblem(knapsack, [1, 0, 0, 1]),
        _KnownProblem(knapsack.changed(row_upper=11), [0, 1, 0, 1]),
    )


def _quadratic() -> Iterator[tuple[Any, ...]]:
    qp = LinearProblem(
        cost=[-7, -8],
        hessian=[[2, 1], [1, 2]],
        matrix=[[1, 1], [1, -1]],
        row_upper=[3, 9],
        offset=2,
    )
    yield "a full Hessian, and the duals", _KnownProblem(qp, [1, 2], [-3, 0])
    held = qp.changed(row_lower=[7, -1], row_upper=[7, 9], upper=[2, 9], matrix=[[1, 1], [1, 0]])
    yield "an equality and a bound", _KnownProblem(held, [2, 5], [4, 0])
    yield "no rows", _KnownProblem(LinearProblem(cost=qp.cost, hessian=qp.hessian), [2, 3])
    yield "infeasible", _KnownProblem(qp.changed(lower=2), status="infeasible")
    yield (
        "a run of like problems",
        _KnownProblem(qp, [1, 2]),
        _KnownProblem(qp.changed(cost=[-3, -3]), [1, 1], [0, 0]),
        _KnownProblem(qp.changed(hessian=[[7, 0], [0, 8]]), [1, 1]),
    )


def _nonlinear() -> Iterator[tuple[Any, ...]]:
    x, weight = ca.SX.sym("x", 2), ca.SX.sym("weight")
    rows = ca.vertcat(ca.sumsqr(x), x[0] - x[1])
    nlp = NonlinearProblem(
        function=ca.Function("disc", [x, weight], [-weight * x[0] - 4 * x[1], rows]),
        guess=[1, 1],
        parameters=[3],
        row_upper=[25, 9],
    )
    yield "a disc, and the duals", _KnownProblem(nlp, [3, 4], [-0.5, 0])
    held = nlp.changed(row_lower=[-math.inf, 1], row_upper=[25, 1])
    yield "an equality", _KnownProblem(held, [4, 3], [-0.5, 1])
    yield "infeasible", _KnownProblem(nlp.changed(lower=4), status="infeasible")
    yield (
        "a run of like problems",
        _KnownProblem(nlp, [3, 4]),
        _KnownProblem(nlp.changed(parameters=[-3]), [-3, 4]),
        _KnownProblem(nlp.changed(upper=[9, 3]), [4, 3]),
    )


_CASES = {"lp": _linear, "milp": _integer, "qp": _quadratic, "nlp": _nonlinear}


def _time_limit(subject: Subject) -> None:
    """A market split, which branch and bound cannot finish. A back end that runs on is stopped."""
    weights = np.random.default_rng(0).integers(0, 100, (6, 50))
    halves = weights.sum(axis=1) // 2
    problem = LinearProblem(
        cost=[0] * 50 + [1] * 12,
        matrix=np.hstack([weights, np.eye(6), -np.eye(6)]),
        row_lower=halves,
        row_upper=halves,
        lower=0,
        upper=[1] * 50 + [math.inf] * 12,
        integer=np.arange(62) < 50,
    )

    def solve() -> Solution:
        found = CheckedSolver(subject.part, subject.options, lambda: _SHORT_LIMIT).solve(problem)
        return Solution(found.status, message="returned")

    found = solve_apart(solve, _PATIENCE)
    finding = f"given {_SHORT_LIMIT} s, it did not return. Take milp out of `keeps_time_limit`"
    expect(found.message == "returned", finding)
    expect(found.status == "limit", f"it ends as '{found.status}', not 'limit'")
