"""Integer decisions, against closed forms."""

import time
from types import SimpleNamespace

import pytest
from attrs import evolve
from support import ode_study
from unused.small_studies import tank

from backoff_fw import Registry, StudyError, check, run, verify
from backoff_fw._report.region import safe_region
from backoff_fw.api import BackoffMethod, Note, nominal_optimum


def coolers(swing=0.1, rate="feed/n + w - y", profit="feed - 0.4*n", n=None, **more):
    """Safe while feed <= (1 - swing) n, and feed is at most 2."""
    count = {"min": 1, "max": 4, "integer": True} if n is None else {"integer": True, **n}
    return ode_study(
        decisions={"feed": {"min": 0, "max": 2, "guess": 0.5}, "n": count},
        disturbances={"w": {"min": -swing, "max": swing, "motion": "step"}},
        states={"y": {"guess": 0.5, "rate": rate}},
        maximize=profit,
        **more,
    )


def at_once(y, **more):
    """Two or three coolers without a lag, which are quicker to solve."""
    study = coolers(n={"min": 2, "max": 3}, **more)
    return study.with_values({"model.states.y": False, "model.definitions.y": y})


def statuses(result):
    return {entry["decisions"]["n"]: entry["status"] for entry in result["choices"]["entries"]}


@pytest.mark.parametrize("method", ["direct", "cpwl"])
def test_the_nominal_optimum_and_the_backoff_each_have_their_own_choice(method):
    """Safe, 2 to 4 coolers earn 0.8, 1.2 and 1.2 - 0.2; nominally 1.6, 1.4 and 1.2."""
    study = coolers(0.4, profit="feed - 0.2*n - 0.2*max(n - 3, 0)", n={"min": 0, "max": 5})
    result = run(study.with_values({"study.method": method}))
    assert result["backoff"]["decisions"] == {"feed": pytest.approx(1.8, 1e-5), "n": 3}
    assert type(result["backoff"]["decisions"]["n"]) is int
    assert result["nominal"]["decisions"] == {"feed": pytest.approx(2, 1e-5), "n": 2}
    assert result["cost"] == pytest.approx(0.4, 1e-4)
    assert result["constraints"][0]["price"] == pytest.approx(3, 1e-3)
    assert {path["point"] for path in result["trajectories"]} == {"backoff"}
    assert statuses(result) == {0: "no_steady_state", 2: "solved", 3: "solved"} | dict.fromkeys(
        (1, 4, 5), "outdone"
    )
    assert result["warnings"] == []
    titles = [block.title for block in BackoffMethod.summarize(result).blocks]
    assert "Choices, best first: all 6 were covered" in titles


def test_a_vector_of_switches_with_nothing_continuous():
    """The cheapest two that remove 0.9 are the first and the last. All three would cost less."""
    study = ode_study(
        decisions={"on": {"min": 0, "max": 1, "size": 3, "integer": True}},
        parameters={"duty": [0.3, 0.5, 0.7], "price": [1, 2, 4]},
        states={},
        definitions={"y": "1.8 + 0.1*w - sum(duty*sqrt(on))"},
        constraints={"limit": "y <= 1", "room": "sum(on) <= 2"},
        maximize="9*on[0]*on[1]*on[2] - sum(price*on)",
    )
    result = run(study)
    assert result["backoff"]["decisions"] == {"on": [1, 0, 1]}
    assert result["nominal"]["decisions"] == {"on": [1, 1, 0]}


def test_the_flexibility_index_is_that_of_the_most_flexible_choice():
    study = at_once("(1 + feed)/n + w", profit="-n")
    cheap = run(study.with_values({"study.flexibility": True}))
    assert cheap["backoff"]["decisions"]["n"] == 2
    assert cheap["flexibility_index"] == pytest.approx(20 / 3, 1e-4)
    assert cheap["flexibility_decisions"]["n"] == 3


def test_no_choice_is_safe():
    result = run(at_once("(1 + feed)/n + w", swing=1))
    assert (result.status, result["proven"]) == ("infeasible", True)
    assert result["flexibility_index"] == pytest.approx(2 / 3, 1e-4)
    assert result["flexibility_decisions"]["n"] == 3


def test_a_worst_objective_changes_the_choice():
    """At its worst the profit is 2 - 0.4 n - 4/n, and nominally 2 - 0.4 n."""
    study = at_once("w/n", profit="feed - 0.4*n - 40*y")
    result = run(study.with_values({"model.objective.case": "worst"}))
    assert (result["backoff"]["decisions"]["n"], result["nominal"]["decisions"]["n"]) == (3, 2)
    assert result["backoff"]["objective"] == pytest.approx(0.8 - 4 / 3, 1e-4)


def test_under_mpc_with_matrices():
    whole = tank("mpc", "state_space", model__decisions__u={"min": 0, "max": 3, "integer": True})
    result = run(whole.with_values({"model.inputs.v": {"min": -0.01, "max": 0.01}}))
    assert (result["backoff"]["decisions"], result["nominal"]["decisions"]) == ({"u": 1}, {"u": 2})


def with_method(run_of):
    class Stranger(BackoffMethod):
        name, parts, run = "stranger", Registry().method("backoff", "direct").parts, run_of

    return Registry([SimpleNamespace(BACKOFF_FW_API=1, backoff_fw_methods=lambda: [Stranger])])


def test_a_choice_on_which_a_strangers_method_fails_is_not_covered():
    def fails_at_two(self):
        answer = BackoffMethod.run(self)
        is_two = self.context.model.layout.decisions.lower[1] == 2
        return evolve(answer, status="failed", message="Lost.") if is_two else answer

    result = run(coolers(study={"method": "stranger"}), registry=with_method(fails_at_two))
    assert (result.status, result["backoff"]["decisions"]["n"]) == ("solved", 3)
    assert not result["choices"]["covered"]
    assert "1 of 4 are undecided, such as n = 2. Lost." in result["warnings"][0]


def test_the_time_limit_leaves_the_best_so_far(monkeypatch):
    def takes_all_the_time(self):
        answer = BackoffMethod.run(self)
        monkeypatch.setattr(self.context._run, "started", time.monotonic() - 1e5)
        return answer

    study = coolers(0.4, profit="feed - 0.2*n", study={"method": "stranger", "time_limit": 1e4})
    result = run(study, registry=with_method(takes_all_the_time))
    assert (result.status, result["backoff"]["decisions"]["n"]) == ("solved", 2)
    assert statuses(result)[3] == "limit"
    assert "Not all choices were covered" in result["warnings"][0]


def test_verify_takes_whole_numbers():
    assert verify(coolers(), {"feed": 1.79, "n": 2})["safe"]
    assert not verify(coolers(), {"feed": 1.81, "n": 2})["safe"]
    with pytest.raises(StudyError, match="n: is an integer decision"):
        verify(coolers(), {"feed": 1, "n": 2.5})


def test_the_safe_region_is_not_drawn_over_an_integer():
    (note,) = safe_region(run(coolers()), None)
    assert isinstance(note, Note) and "fewer than two continuous decisions" in note.text


@pytest.mark.parametrize(
    ("study", "words"),
    [
        (coolers(n={"min": 1}), "Give a min and a max"),
        (coolers(n={"min": 1.2, "max": 1.8}), "no whole number"),
        (coolers(n={"min": 1, "max": 1e300}), "past the limit of 1024"),
        (coolers(n={"min": 1, "max": 2, "adjustable": True}), "cannot go with `adjustable`"),
        (
            tank("min_time", model__decisions__u={"min": 0, "max": 1, "integer": True}),
            "whole number as `guess`",
        ),
    ],
)
def test_refusals(study, words):
    with pytest.raises(StudyError, match=words):
        check(study)


def test_the_nominal_optimum_alone_gives_no_fraction():
    with pytest.raises(StudyError, match="has integers"):
        nominal_optimum(check(coolers()))
