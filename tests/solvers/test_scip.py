"""What only a global solver does, on problems with known answers."""

import math
import os
import signal
import threading

import casadi as ca
import numpy as np
import pytest
from pytest import approx

from backoff_fw import Registry, StudyError
from backoff_fw.api import NonlinearProblem


def least(objective, lower, upper, guess):
    x = ca.SX.sym("x", np.size(guess))
    function = ca.Function("nlp", [x, ca.SX(0, 1)], [objective(x), ca.SX(0, 1)])
    return NonlinearProblem(function=function, guess=np.ravel(guess), lower=lower, upper=upper)


@pytest.mark.parametrize(
    ("objective", "lower", "upper", "guess", "best"),
    [
        (lambda x: x**3 - 3 * x, -3, 3, 2, -18),
        (lambda x: -0.4 * ca.exp(-1e8 * (x - 0.7321) ** 2), 0, 1, 0, -0.4),
        (lambda x: -0.4 / (1 + 1e8 * (x - 0.7321) ** 2), 0, 1, 0, -0.4),
        (lambda T: -1e15 * ca.exp(-12000 / T), 300, 350, 320, -1e15 * math.exp(-12000 / 350)),
        (lambda x: ca.tanh(500 * (x - 0.2)) - 3 * x, 0, 1, 0, -2),
        (lambda x: 1 / (1 + ca.exp(500 * (x - 0.5))) + 3 * x, 0, 1, 1, 1),
        (lambda x: ca.fmin(ca.fabs(x - 1) + 1, 9 * ca.fmax(x - 4, 4 - x)), 0, 5, 1, 0),
        (lambda x: x**x + ca.sqrt(ca.sin(x) ** 2 + ca.cos(x) ** 2), 0.1, 2, 1, 1.6922006),
        (
            lambda c: ca.log(c) * 1e12 * c - ca.log(1e-12) * 1e12 * c,
            1e-13,
            1e-12,
            9e-13,
            -1 / math.e,
        ),
    ],
    ids=["dip", "needle", "lorentz", "arrhenius", "tanh", "logistic", "kinks", "powers", "traces"],
)
def test_the_global_optimum_with_its_bound(checked, capfd, objective, lower, upper, guess, best):
    found = checked("scip", time_limit=20).solve(least(objective, lower, upper, guess))
    assert (found.status, found.proven) == ("optimal", True), found.message
    assert (found.objective, found.bound) == approx((best, best), abs=1e-5)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: ca.exp(100 * x) * (x - 1),
        lambda x: -0.4 * ca.exp(-(((x - 0.7321) / 1e-6) ** 2)),
        lambda x: -0.4 / (1 + 1e14 * (x - 0.7321) ** 2),
    ],
    ids=["overflow", "needle", "lorentz"],
)
def test_a_term_of_too_wide_a_range_voids_the_bound(checked, objective):
    """SCIP itself calls zero the optimum of these needles."""
    assert not checked("scip", time_limit=0.3).solve(least(objective, 0, 1, 0)).proven


def rugged():
    weights = np.random.default_rng(0).normal(size=(30, 15))
    return least(lambda x: ca.sum1(ca.sin(weights @ x)), -5, 5, np.zeros(15))


def test_a_time_limit_leaves_a_bound(checked):
    found = checked("scip", time_limit=1).solve(rugged())
    assert found.status == "limit" and (found.bound or -30) == approx(-30, abs=1)


def test_ctrl_c(checked, capfd):
    solver, problem = checked("scip", time_limit=60), rugged()
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        solver.solve(problem)
    assert capfd.readouterr() == ("", "")


def test_tangents_and_hyperbolic_functions(checked):
    """The least value is at atan(asinh(1))."""
    problem = least(lambda x: ca.cosh(ca.sinh(ca.tan(x)) - 1), 0, 1.2, 0)
    assert checked("scip").solve(problem).x[0] == pytest.approx(0.72241, abs=1e-4)


def test_an_operation_that_it_lacks_is_refused(checked):
    with pytest.raises(StudyError, match=r"solvers\.nlp: .*SCIP lacks"):
        checked("scip").solve(least(ca.floor, 0, 3, 1))


def test_without_the_library_its_name_means_the_program(backend, monkeypatch, tmp_path):
    backend("scip")
    monkeypatch.setattr("backoff_fw_solvers.scip.find_spec", lambda name: None)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(StudyError, match=r"pip install 'backoff-fw\[scip\]'"):
        Registry().solver("scip")
    (tmp_path / "scip").touch(0o755)
    registry = Registry()
    assert "scip" not in [entry.name for entry in registry.entries]
    assert registry.find_solver("scip").component.pyomo_name == "scip"
