import importlib
import math

import numpy as np
import pytest

from backoff_fw import Registry
from backoff_fw.api import CheckedSolver, LinearProblem, SolverOptions

CLASSES = {
    "highs": ("lp", "milp", "qp"),
    "cbc": ("lp", "milp"),
    "gurobi": ("lp", "milp", "qp"),
    "daqp": ("qp",),
    "auto": ("qp",),
    "ipopt": ("lp", "qp", "nlp"),
    "cyipopt": ("lp", "qp", "nlp"),
    "scip": ("lp", "milp", "qp", "nlp"),
}


def pytest_generate_tests(metafunc):
    """An argument such as `lp_solver` takes the name of each back end for that class."""
    for problem_class in ("lp", "milp", "qp", "nlp"):
        if f"{problem_class}_solver" in metafunc.fixturenames:
            names = [name for name, classes in CLASSES.items() if problem_class in classes]
            metafunc.parametrize(f"{problem_class}_solver", names)
    if "any_solver" in metafunc.fixturenames:
        metafunc.parametrize("any_solver", CLASSES)


@pytest.fixture(scope="session")
def backend():
    """The class of a back end. The test is skipped if it is not installed."""
    importlib.import_module("pyomo.environ")  # Under capfd, its log would keep a closed stream.
    registry = Registry()

    def find(name):
        listed = [e.component for e in registry.entries if e.component.name == name]
        solver = listed[0] if listed else registry.solver(name)
        if reason := solver.unavailable():
            pytest.skip(reason)
        return solver

    return find


@pytest.fixture(scope="session")
def checked(backend):
    def make(solver, **options):
        solver = backend(solver) if isinstance(solver, str) else solver
        return CheckedSolver(solver, SolverOptions(**options), lambda: math.inf)

    return make


@pytest.fixture(scope="session")
def lp():
    """Maximise 3 x + 5 y + 10 with x <= 4, 2 y <= 12, 3 x + 2 y <= 18: the best is (2, 6)."""
    rows = [[1, 0], [0, 2], [3, 2]]
    return LinearProblem(cost=[-3, -5], matrix=rows, row_upper=[4, 12, 18], lower=0, offset=-10)


@pytest.fixture(scope="session")
def hard_milp():
    """A market-split problem: points are easy to find, and a proof takes hours."""
    weights = np.random.default_rng(0).integers(0, 100, (6, 50))
    shares, whole = weights.sum(axis=1) // 2, np.arange(62) < 50
    return LinearProblem(
        cost=1.0 - whole,
        matrix=np.hstack([weights, np.eye(6), -np.eye(6)]),
        row_lower=shares,
        row_upper=shares,
        lower=0,
        upper=np.where(whole, 1, np.inf),
        integer=whole,
        offset=10,
    )
