"""The method with an analyzer or a QP solver that is not the built-in one."""

from types import SimpleNamespace

import pytest
from stability.plants import single_loop, within

import backoff_fw
from backoff_fw.api import ClosedLoop, Solution, Stability, StabilityAnalyzer, TimeLimitError
from backoff_fw.control import ParametricQp
from backoff_fw_solvers.daqp import Auto
from backoff_fw_stability.method import StabilityMethod

TUNING = {"windows": {"y": [1, 1]}, "prediction_horizon": 20, "move_weight": 0.3}
INVERSE = single_loop({"gain": 1, "lag": [5, 2], "lead": -4}, within(5), within(0.5), **TUNING)
FRAGILE = single_loop({"gain": 2, "lag": 0, "gain_error": {"e": 2.5}}, coefficients=3)
SATURATING = single_loop({"gain": 2, "lag": 5}, within(0.4), move_weight=0.5)


def run_with(part, made, values):
    plugin = SimpleNamespace(BACKOFF_FW_API=1, backoff_fw_parts=lambda: [part])
    return backoff_fw.run(made.with_values(values), registry=backoff_fw.Registry([plugin]))


def retune(made, answer):
    """With an analyzer that gives `answer(built-in analyzer, loop)`."""

    class Outside(StabilityAnalyzer):
        name = "outside"
        provides = frozenset({"predictive_loops"})

        def analyze(self, loop):
            return answer(self.context.part(StabilityAnalyzer, "active_sets"), loop)

    return run_with(Outside, made, {"plugins.analyzer": "outside", "study.mend": True})


def removals(result):
    return [(trial["change"], trial["removes"]) for trial in result["changes"]]


@pytest.mark.parametrize("made", [INVERSE, FRAGILE])
def test_an_analyzer_that_only_delegates_gets_the_same_changes(made):
    own = backoff_fw.run(made.with_values({"study.mend": True}))["changes"]
    assert {trial["removes"] for trial in own} == {True, False}
    assert retune(made, lambda inner, loop: inner.analyze(loop))["changes"] == own


def test_the_hint_saves_work_and_changes_no_finding():
    hinted = removals(backoff_fw.run(INVERSE.with_values({"study.mend": True})))
    result = retune(INVERSE, lambda inner, p: inner.analyze(ClosedLoop(predictive=p.predictive)))
    unhinted = removals(result)
    assert 0 < len(unhinted) < len(hinted)
    assert unhinted == hinted[: len(unhinted)]


def test_without_active_sets_a_change_is_judged_by_its_verdict():
    def by_moves(_, loop):
        return Stability("at_risk" if len(loop.predictive.hessian) > 1 else "stable", "By moves.")

    result = retune(INVERSE, by_moves)
    working = [trial["change"] for trial in result["changes"] if trial["removes"]]
    assert working == [{"control_horizon": 1}]
    assert {trial["verdict"] for trial in result["changes"]} == {"at_risk", "stable"}
    assert "Set control_horizon = 1." in StabilityMethod.summarize(result).blocks[1].text


def test_an_unfinished_analysis_removes_nothing():
    def unfinished(_, loop):
        if loop.previous:
            return Stability("no_instability_found", "So far.", evidence={"complete": False})
        return Stability("at_risk", "At first.")

    assert {trial["removes"] for trial in retune(INVERSE, unfinished)["changes"]} == {False}


def test_the_first_verdict_outlasts_a_time_limit_among_the_changes():
    def slow(_, loop):
        if loop.previous:
            raise TimeLimitError
        return Stability("at_risk", "At first.")

    result = retune(INVERSE, slow)
    assert (result.status, result["verdict"], result["changes"]) == ("solved", "at_risk", [])
    assert "before all changes of tuning" in result["warnings"][-1]


def test_the_studys_solver_gets_the_qps_of_the_simulations():
    asked = []

    class Counting(Auto):
        name = "counting"

        def solve(self, problem, time_limit):
            asked.append(problem)
            return super().solve(problem, time_limit)

    result = run_with(Counting, SATURATING, {"solvers.qp": "counting"})
    assert len(asked) >= result["provenance"]["counts"]["qps"] > 1000


def test_a_failure_that_does_not_repeat_is_no_witness(monkeypatch):
    class Tiring(Auto):
        """An instance calls everything infeasible after more problems than one run poses."""

        name = "tiring"
        solved = 0

        def solve(self, problem, time_limit):
            self.solved += 1
            if self.solved > 500:
                return Solution("infeasible")
            return super().solve(problem, time_limit)

    # Least squares would overrule each false "infeasible" before any run could fail by it.
    monkeypatch.setattr("backoff_fw._control.parametric_qp._by_least_squares", lambda *_: None)
    result = run_with(Tiring, SATURATING, {"solvers.qp": "tiring"})
    assert result["runs"]["infeasible"] > 0
    assert result["verdict"] != "unstable"
    assert "not again" in result["warnings"][-1]


def test_a_solver_that_fails_on_first_qps_gives_no_share_of_infeasible_starts(monkeypatch):
    def give_up(self, excess, sizes):
        change, multipliers, _ = solve(self, excess, sizes)
        rows = (excess > 0).any(axis=1).nonzero()[0].tolist()
        return change, multipliers, dict.fromkeys(rows, Solution("failed", message="worn out"))

    solve = ParametricQp.solve
    monkeypatch.setattr(ParametricQp, "solve", give_up)
    result = backoff_fw.run(SATURATING)
    assert result.status == "failed" and "worn out" in result["message"]
