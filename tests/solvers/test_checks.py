"""Back ends that lie, break or overstay."""

import math
import os
import pickle
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from pytest import approx

from backoff_fw.api import (
    CheckedSolver,
    LinearProblem,
    NonlinearProblem,
    Solution,
    Solver,
    SolverOptions,
    StudyError,
)

DUALS = [0, -1.5, -1]


def doing(action, classes=("lp", "milp", "qp")):
    class Stranger(Solver):
        name = "stranger"
        problem_classes = frozenset(classes)

        def solve(self, problem, time_limit):
            return action(problem)

    return Stranger


def saying(*arguments, classes=("lp", "milp", "qp"), **keywords):
    return doing(lambda problem: Solution(*arguments, **keywords), classes)


@pytest.fixture(scope="module")
def circle():
    """The least x + y on the unit disc."""
    x = ca.SX.sym("x", 2)
    function = ca.Function("circle", [x, ca.SX.sym("p", 0)], [x[0] + x[1], ca.sumsqr(x)])
    return NonlinearProblem(function=function, guess=[2, 2], row_upper=1)


@pytest.mark.parametrize(
    ("x", "duals", "words"),
    [
        ([4, 6], DUALS, "breaks row 2"),
        ([2.0001, 6], DUALS, "breaks row 2"),
        ([-1, 6], DUALS, "a bound or integrality of x0"),
        ([4, 3], DUALS, "is not optimal"),
        ([4, 3], [4.5, 0, -2.5], "is not optimal"),
        ([4, 3], None, "is not optimal"),
        ([0, 0], [0, 0, 0], "is not optimal"),
        ([1.99, 6], DUALS, "is not optimal"),
        ([2, 6], [0, 1.5, 1], "is not optimal"),
        ([2, 6], [0, math.nan, 1], "is not optimal"),
        ([math.nan, 6], DUALS, "gives no number"),
        ([math.nan, 6], None, "gives no number"),
        ([2, 6, 0], DUALS, "x has the shape"),
        ([2, 6], [1], "duals have the shape"),
        (None, None, "gave no point"),
    ],
)
def test_a_wrong_answer_called_optimal_is_caught(checked, lp, x, duals, words):
    solver = checked(saying("optimal", x, duals=duals))
    found = solver.solve(lp)
    assert (found.status, found.proven, found.duals) == ("failed", False, None)
    assert found.message.startswith("stranger: ")
    assert words in found.message
    assert (solver.tally.solves, solver.tally.failures) == (1, 1)


def test_the_objective_and_residual_are_recomputed(checked, lp):
    solver = checked(saying("optimal", [2 + 3e-8, 6], duals=DUALS, objective=-99, residual=0))
    found = solver.solve(lp)
    assert (found.status, found.objective) == ("optimal", approx(-46))
    assert found.residual == solver.tally.residual == approx(9e-8 / 36, rel=1e-3)


def test_a_broken_row_of_small_figures_is_caught(checked):
    problem = LinearProblem(cost=[-1], matrix=[[1e-9]], row_upper=1e-9, upper=2)
    assert "breaks row 0" in checked(saying("optimal", [2], duals=[0])).solve(problem).message


def test_integrality_is_checked_with_the_integers_rounded(checked):
    switch = LinearProblem(
        cost=[-1, 50], matrix=[[1, -1e8]], row_upper=0, lower=0, upper=[10, 1], integer=[0, 1]
    )
    assert "integrality" in checked(saying("optimal", [10, 0.75])).solve(switch).message
    assert "breaks row 0" in checked(saying("optimal", [10, 1e-7])).solve(switch).message


def test_a_milp_that_its_own_bound_contradicts_is_no_optimum(checked, lp):
    found = checked(saying("optimal", [4, 3], bound=-46)).solve(lp.changed(integer=True))
    assert (found.status, found.objective, found.gap) == ("limit", -37, approx(9 / 37))


def test_an_infeasible_point_is_no_incumbent(checked, lp):
    found = checked(saying("limit", [9, 9], bound=-50)).solve(lp.changed(integer=True))
    assert (found.status, found.x, found.bound) == ("limit", None, -50)


@pytest.mark.parametrize("word", ["infeasible", "unbounded"])
def test_a_false_verdict_is_caught(backend, checked, lp, word):
    class Pessimist(backend("highs")):
        def solve(self, problem, time_limit):
            return Solution(word) if problem.offset else super().solve(problem, time_limit)

    found = checked(Pessimist).solve(lp.changed(lower=1))
    assert found.status == "failed"
    assert found.message == f"highs: it said {word}, which could not be confirmed"
    assert checked(saying(word)).solve(lp).status == "failed"


def test_lies_about_an_nlp(checked, circle):
    def solve(*arguments, problem=circle, **keywords):
        return checked(saying(*arguments, classes=["nlp"], **keywords)).solve(problem)

    best = -math.sqrt(0.5)
    assert solve("optimal", [best, best], duals=[best]).status == "optimal"
    assert "breaks row 0" in solve("optimal", [-1, -1], duals=[best]).message
    assert "is not optimal" in solve("optimal", [-1, 0], duals=[-0.5]).message
    assert "is not optimal" in solve("optimal", [-best, -best], duals=[-best]).message
    assert (solve("infeasible").status, solve("infeasible").proven) == ("infeasible", False)
    assert solve("infeasible", problem=circle.changed(guess=[0, 0])).status == "failed"


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda problem: 1 / 0, "ZeroDivisionError"),
        (lambda problem: sys.exit(3), "SystemExit"),
        (lambda problem: None, "must return a Solution"),
        (lambda problem: Solution("solved"), "must return a Solution"),
    ],
)
def test_a_back_end_that_breaks_is_a_failed_solve(checked, lp, action, words):
    found = checked(doing(action)).solve(lp)
    assert found.status == "failed"
    assert words in found.message


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"cost": [math.nan, 1]}, "failed"),
        ({"cost": [math.inf, 1]}, "failed"),
        ({"row_upper": math.nan}, "failed"),
        ({"matrix": [[1, 0], [0, math.nan], [3, 2]]}, "failed"),
        ({"hessian": [[math.inf, 0], [0, 1]]}, "failed"),
        ({"upper": -1}, "infeasible"),
        ({"lower": math.inf}, "infeasible"),
        ({"row_upper": -math.inf}, "infeasible"),
    ],
)
def test_a_senseless_problem_never_reaches_the_back_end(checked, lp, changes, status):
    met = []
    assert checked(doing(met.append)).solve(lp.changed(**changes)).status == status
    assert not met


def test_bounds_that_cross_by_rounding_are_taken_as_equal(lp_solver, checked, lp):
    found = checked(lp_solver).solve(lp.changed(lower=[1 + 1e-12, 0], upper=[1, np.inf]))
    assert found.x == approx([1, 6])


def test_nothing_is_solved_once_the_time_is_up(lp):
    met = []
    assert CheckedSolver(doing(met.append), SolverOptions(), lambda: 0).solve(lp).status == "limit"
    assert not met


def has_ended(process):
    """Wait for a process that is no child of ours to go, or to be a zombie."""
    for _ in range(200):
        try:
            if Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[0] == "Z":
                return True
        except (FileNotFoundError, ProcessLookupError):
            return True
        time.sleep(0.05)
    return False


def test_an_ignored_time_limit_holds_and_leaves_no_process(checked, lp, tmp_path):
    def overstay(problem):
        program = subprocess.Popen(["sleep", "100"])
        (tmp_path / "processes").write_text(f"{os.getpid()} {program.pid}")
        program.wait()

    found = checked(doing(overstay), time_limit=0.2).solve(lp)
    assert (found.status, found.message) == ("limit", "it ignored the time limit and was stopped")
    assert all(map(has_ended, (tmp_path / "processes").read_text().split()))


def test_under_a_time_limit_answers_errors_and_crashes_come_back(checked, lp):
    def refuse(problem):
        raise StudyError.at("", "no licence.")

    assert checked(saying("optimal", [2, 6]), time_limit=60).solve(lp).objective == -46
    crash = doing(lambda problem: os.kill(os.getpid(), signal.SIGKILL))
    assert checked(crash, time_limit=60).solve(lp).message == "stranger: it crashed"
    with pytest.raises(StudyError, match=r"solvers\.lp: no licence"):
        checked(doing(refuse), time_limit=60).solve(lp)


def descendants(process):
    listed = Path(f"/proc/{process}/task/{process}/children").read_text().split()
    return [each for child in listed for each in (child, *descendants(child))]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    ("time_limit", "stop"), [(None, signal.SIGINT), (99, signal.SIGINT), (99, signal.SIGKILL)]
)
def test_cbc_ends_with_its_caller(backend, hard_milp, tmp_path, time_limit, stop):
    backend("cbc")
    (tmp_path / "problem").write_bytes(pickle.dumps(hard_milp))
    script = f"""
        import pickle, signal
        from backoff_fw.api import CheckedSolver, SolverOptions
        from backoff_fw_solvers import Cbc
        signal.signal(signal.SIGINT, signal.default_int_handler)
        solver = CheckedSolver(Cbc, SolverOptions(time_limit={time_limit}), lambda: float("inf"))
        solver.solve(pickle.load(open("problem", "rb")))
    """
    arguments = [sys.executable, "-c", textwrap.dedent(script)]
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(
        arguments, cwd=tmp_path, env=environment, stderr=subprocess.DEVNULL
    ) as caller:
        started = []
        while not started and caller.poll() is None:
            time.sleep(0.05)
            try:
                found = descendants(caller.pid)
                if any(b"-solve" in Path(f"/proc/{p}/cmdline").read_bytes() for p in found):
                    started = found
            except (FileNotFoundError, ProcessLookupError):
                continue  # A short call for its version has just ended.
        time.sleep(0.2)
        caller.send_signal(stop)
    assert started
    assert all(map(has_ended, started))


@pytest.mark.parametrize("name", ["ipopt", "cyipopt"])
def test_ctrl_c_gets_through_ipopt(name, checked):
    class Interrupting(ca.Callback):
        calls = 0

        def eval(self, arguments):
            self.calls += 1
            if self.calls == 5:
                signal.raise_signal(signal.SIGINT)
            return [float(arguments[0]) ** 2]

    square, x = Interrupting(), ca.MX.sym("x")
    square.construct("square", {"enable_fd": True})
    function = ca.Function("nlp", [x, ca.MX.sym("p", 0)], [square(x), x])
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            checked(name).solve(NonlinearProblem(function=function, guess=[3]))
    finally:
        signal.signal(signal.SIGINT, before)
