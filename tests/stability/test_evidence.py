"""A verdict claims no more than its evidence shows."""

from types import SimpleNamespace

from stability.plants import single_loop, within

from backoff_fw import Registry, run
from backoff_fw.api import Solution, Solver
from backoff_fw_stability.analysis import Analysis

LAG = {"gain": 2, "lag": 5}


def inverse_response():
    tuning = {"windows": {"y": [1, 1]}, "prediction_horizon": 20, "move_weight": 0.3}
    return single_loop({"gain": 1, "lag": [5, 2], "lead": -4}, None, within(0.5), **tuning)


def fail(self, problem, time_limit):
    return Solution("failed", message="out of order")


def test_the_default_solver_replays_a_witness_where_the_named_one_fails():
    class Failing(Solver):
        name = "failing"
        problem_classes = frozenset({"qp"})
        solve = fail

    registry = Registry([SimpleNamespace(BACKOFF_FW_API=1, backoff_fw_solvers=lambda: [Failing])])
    result = run(inverse_response().with_values({"solvers.qp": "failing"}), registry=registry)
    assert result["verdict"] == "unstable"
    assert result["provenance"]["counts"]["qps_passed_on"] > 0
    assert any("failing" in warning for warning in result["warnings"])


def test_a_witness_that_no_solver_can_replay_does_not_count(monkeypatch):
    confirm = Analysis._confirm

    def without_solver(self, witnesses):
        with monkeypatch.context() as patch:
            patch.setattr(Registry().solver("auto"), "solve", fail)
            patch.setattr("backoff_fw._control.parametric_qp._by_least_squares", lambda *_: None)
            confirm(self, witnesses)

    assert run(inverse_response())["verdict"] == "unstable"
    monkeypatch.setattr(Analysis, "_confirm", without_solver)
    result = run(inverse_response())
    assert result["verdict"] != "unstable"
    assert any("not again" in warning for warning in result["warnings"])


def test_a_proof_for_the_nominal_gain_does_not_cover_gain_errors():
    limits = within(0.4, max_move=0.1)
    assert run(single_loop(LAG, limits, move_weight=0.5))["certificate"] == "cells"
    result = run(single_loop(LAG | {"gain_error": {"e": 0.4}}, limits, move_weight=0.5))
    assert (result["verdict"], result["certificate"]) == ("no_instability_found", None)


def test_a_proof_that_was_given_up_is_no_certificate():
    """The input needs 400,000 moves to reach its limit, which is too many to follow."""
    result = run(single_loop(LAG, within(0.4, max_move=1e-6), move_weight=0.5))
    assert (result["verdict"], result["certificate"]) == ("no_instability_found", None)
