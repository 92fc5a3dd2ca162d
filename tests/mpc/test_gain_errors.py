"""A channel's gain error, as a constant disturbance that the controller does not know."""

import pytest
from mpc.studies import COMPLETE
from mpc.test_own_controller import registry

from backoff_fw import Registry, Study, check, run, verify
from backoff_fw.api import Simulator, nominal_optimum
from backoff_fw_mpc import Controller
from backoff_fw_mpc.method import Mpc


def vessel(feed=None, trim=None, *, room=0.05, **values):
    """A level that follows a feed, a trim and an upset, with errors in the first two gains."""
    channels = {
        "feed": {"gain": 1, "lag": 5, "gain_error": feed or {}},
        "trim": {"gain": 1, "lag": 2, "gain_error": trim or {}},
        "upset": {"gain": 1, "lag": 5},
    }
    model = {
        "kind": "transfer",
        "sample_time": 1,
        "decisions": {"feed": {"min": 0, "max": 2}},
        "inputs": {"trim": {"min": -room, "max": room}},
        "disturbances": {"upset": {"min": -0.02, "max": 0.02}},
        "outputs": {"level": {"max": 1}},
        "objective": {"maximize": "level"},
        "channels": {"level": channels},
    }
    study = Study({"study": {"method": "mpc", "horizon": 40}, "model": model})
    return study.with_values({key.replace("__", "."): value for key, value in values.items()})


def test_the_back_off_holds_at_the_worst_gain():
    """With the trim at its end, 1.2 feed - 0.05 + 0.02 <= 1. The objective stays nominal."""
    result, best = (
        run(vessel({"fouling": 0.2}, controller=COMPLETE | {"correction": 0.5})),
        1.03 / 1.2,
    )
    assert best - 2e-3 < result["backoff"]["objective"] <= best
    assert set(result["constraints"][0]["disturbance"]["fouling"]) == {1}
    expected = {"foresight": best, "causal": best, "none": 0.98 / 1.2}
    assert result["policies"] == pytest.approx(expected, abs=2e-5)
    assert not result["warnings"]
    assert "any constant value of fouling" in result["holds_against"]
    assert "fouling = 1 throughout" in str(Mpc.summarize(result))
    assert Controller.from_result(result).tuning == result["controller"]


def test_an_error_may_have_any_name():
    study = vessel({"upset": 0.1, "level": -0.05, "no name": 0.05}, controller=COMPLETE)
    (limit,) = verify(study, {"feed": 0.8})["constraints"]
    worst = {name: values[-1] for name, values in limit["disturbance"].items()}
    assert worst.items() >= {"gain_error.upset": 1, "level": -1, "no name": 1}.items()


def test_the_proof_of_no_safe_point_counts_the_error():
    study = vessel({"e": 0.2}, model__outputs__level={"min": 0.8, "max": 1})
    method = Mpc(check(study))
    assert method.find_from(nominal_optimum(method.context).point)[0].proven


def test_a_loop_that_an_error_makes_unstable_is_not_safe():
    # Under this controller the loop is stable while the trim's gain is below 2.04.
    study = vessel(trim={"valve": 1.1}, controller={"kind": "pi", "gain": 2})
    assert "unstable with valve = 1" in verify(study, {"feed": 0}, registry=registry())["message"]


def test_the_tuning_and_the_analyzer_take_the_error_in():
    tuning = {key: value for key, value in COMPLETE.items() if key != "move_weight"}
    tuning |= {"limit_weight": 1e-3}
    study = vessel(
        trim={"valve": 2}, room=1, controller=tuning, model__channels__level__trim__gain=2.5
    )
    study = study.with_values({"plugins.analyzer": "active_sets"})
    result = run(study)
    assert result.status == "solved"
    assert result["stability"]["verdict"] != "unstable"
    eager = study.with_values({"controller.move_weight": 1e-6, "controller.correction": 1})
    found = verify(eager, {"feed": 0.5})
    assert "unstable with valve" in found["message"]
    assert found["stability"]["verdict"] == "unstable"


def test_a_simulator_that_knows_no_motions_keeps_the_nominal_gains_and_says_so():
    class Old(Registry().part(Simulator, "mpc_loop")):
        name, provides = "old", frozenset({"sequences"})

    (warning,) = check(
        vessel({"e": 0.2}, plugins__simulator="old"), registry=registry(Old)
    ).warnings
    assert warning.startswith("Not used: the gain_error e. The simulator 'old'")
