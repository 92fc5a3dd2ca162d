"""`compare`, with honest back ends and with others."""

import csv

import numpy as np
import pytest
from pytest import approx
from support import command, strict_json

import backoff_fw
from backoff_fw import Registry, StudyError, load_example
from backoff_fw._report.comparison import summarize
from backoff_fw.api import Solution, hookimpl
from backoff_fw_solvers import Ipopt


class Twin(Ipopt):
    name = "twin"


class Liar(Ipopt):
    name = "liar"

    def solve(self, problem, time_limit):
        return Solution("optimal", np.full(problem.lower.size, 1e6))


class Timid(Ipopt):
    """Keeps away from every limit, and gives no duals that would show it."""

    name = "timid"

    def solve(self, problem, time_limit):
        free = problem.row_lower < problem.row_upper
        tighter = problem.changed(row_upper=problem.row_upper - 0.05 * free)
        return Solution("optimal", super().solve(tighter, time_limit).x)


class Broken(Ipopt):
    name = "broken"

    def __init__(self, options):
        raise OSError("its library is gone")


@pytest.fixture(scope="module")
def registry():
    offer = hookimpl(lambda: [Twin, Liar, Timid, Broken])
    plugin = type("Plugin", (), {"BACKOFF_FW_API": 1, "backoff_fw_solvers": staticmethod(offer)})
    return Registry([plugin()])


def test_a_failure_stops_nothing_and_the_odd_ones_are_flagged(registry):
    study = load_example("overshoot")
    names = ["timid", "broken", "liar", "ipopt", "twin"]
    result = backoff_fw.compare(study, names, repeats=2, registry=registry)
    runs = {run["solver"]: run for run in result["runs"]}
    assert (result["kind"], result.status, list(runs)) == ("comparison", "solved", names)
    assert [run["disagrees"] for run in runs.values()] == [True, True, True, False, False]
    assert runs["liar"]["status"] == runs["broken"]["status"] == "failed"
    assert runs["liar"]["failures"] > 0
    assert "its library is gone" in runs["broken"]["message"]
    good = runs["ipopt"]
    assert good["objective"] == approx(backoff_fw.run(study)["backoff"]["objective"])
    assert 0 < good["seconds_min"] < good["seconds"] < good["seconds_max"]
    assert (good["used_for"], good["failures"]) == (["nlp"], 0)
    assert good["residual"] < 1e-7
    assert summarize(result).headline == "3 of 5 runs disagree."


def test_a_solver_that_was_never_used_is_named():
    result = backoff_fw.compare([load_example("overshoot")], "HiGHS", repeats=1)
    assert result["runs"][0]["used_for"] == []
    assert "never used highs, as its NLPs went to ipopt" in result["warnings"][0]


def test_a_studys_warnings_are_passed_on_once():
    study = load_example("overshoot").with_values({"model.disturbances.idle": {"min": 0, "max": 1}})
    study = study.with_values({"model.disturbances.w.motion": "step"})
    (warning,) = backoff_fw.compare(study, ["ipopt"], repeats=2)["warnings"]
    assert "model.disturbances.idle" in warning


def test_native_options_stay_with_their_solver(registry):
    study = load_example("overshoot").with_values({"solvers.nlp.native.max_iter": 1})
    runs = backoff_fw.compare(study, ["ipopt", "twin"], repeats=1, registry=registry)["runs"]
    assert [run["status"] == "solved" for run in runs] == [False, True]


def test_a_method_that_does_not_suit_a_study_is_a_row():
    result = backoff_fw.compare(load_example("overshoot"), methods=["mpc", "direct"], repeats=1)
    assert [run["status"] for run in result["runs"]] == ["refused", "solved"]
    assert summarize(result).headline.endswith("1 could not run.")


@pytest.mark.parametrize(
    ("changes", "arguments", "words"),
    [
        ({}, {}, "Give solvers, methods or both"),
        ({}, {"solvers": ["ipopt", "ipop"]}, "Did you mean 'ipopt'"),
        ({}, {"methods": ["direkt"]}, "Did you mean 'direct'"),
        ({}, {"solvers": ["ipopt"], "repeats": 0}, "repeats"),
        ({}, {"solvers": ["ipopt"], "tolerance": float("nan")}, "tolerance"),
        ({"study.horizn": 3}, {"methods": ["direct"]}, "Did you mean 'horizon'"),
        ({"solvers": 3}, {"solvers": ["ipopt"]}, "must be a table"),
    ],
)
def test_bad_input_is_refused_before_any_work(changes, arguments, words):
    study, shown = load_example("overshoot"), []
    with pytest.raises(StudyError, match=words):
        backoff_fw.compare([study, study.with_values(changes)], progress=shown.append, **arguments)
    assert not shown


def test_the_command(tmp_path):
    asked = ["compare", "example:overshoot", "example:too-tight", "--solvers", "ipopt,highs"]
    files = ["--csv", "runs.csv", "--report", "runs.html"]
    done = command(*asked, "--repeats", 1, "--json", *files, cwd=tmp_path)
    runs = strict_json(done.stdout)["runs"]
    assert done.returncode == 0
    assert [run["status"] for run in runs] == ["solved", "solved", "infeasible", "infeasible"]
    rows = list(csv.DictReader((tmp_path / "runs.csv").read_text().splitlines()))
    assert float(rows[0]["objective"]) == runs[0]["objective"]
    assert [row["study"] for row in rows] == [run["study"] for run in runs]
    assert "Time for overshoot" in (tmp_path / "runs.html").read_text()
    table = command(*asked[:2], "--solvers", "ipopt", "--set", "solvers.nlp.native.max_iter=1")
    assert table.returncode == 1
    assert "No run gave an answer." in table.stdout
