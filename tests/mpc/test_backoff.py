import itertools

import numpy as np
import pytest
from mpc.studies import COMPLETE, FIXED, lag, random_plant, tank
from support import command, example, strict_json

import backoff_fw
from backoff_fw import StudyError
from backoff_fw.api import Box
from backoff_fw_mpc import Controller
from backoff_fw_mpc.method import Mpc


def solved(study):
    result = backoff_fw.run(study)
    assert result.status == "solved", result["message"]
    return result


def test_the_command_on_the_tank(tmp_path):
    done = command("run", "example:first-order-mpc", "--json", "--report", tmp_path / "r.html")
    result = strict_json(done.stdout)
    assert done.returncode == 0
    assert result["policies"] == pytest.approx({"foresight": 1, "causal": 0.9, "none": 0.505765})
    # Offset-free, it must meet a swing from one bound to the other, unseen for one sample.
    assert 0.798 <= result["backoff"]["objective"] <= 0.8 + 1e-6
    assert result["constraints"][0]["price"] == pytest.approx(1, abs=1e-2)
    assert "What control is worth" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_without_the_correction_it_reaches_the_causal_policy():
    objective = solved(tank(controller__correction=0))["backoff"]["objective"]
    assert 0.899 < objective <= 0.9


def test_the_point_holds_long_after_the_horizon():
    result = solved(tank(study__horizon=2))
    controller, feed = Controller.from_result(result), result["backoff"]["decisions"]["feed"]
    level = highest = feed
    for inflow in [-1] * 500 + [1] * 500:
        trim = controller.step({"level": level})["trim"]
        level = 0.8 * level + 0.2 * (feed + trim) + 0.1 * inflow
        highest = max(highest, level)
    assert 0.995 < highest <= 1


def test_unstable_plant():
    result = solved(tank(model__A=[[1.2]], model__S=[[-0.2]]))
    assert result["policies"]["none"] is None
    assert "runs away" in result["policy_notes"]["none"]
    assert 0.798 <= result["backoff"]["objective"] <= 0.8 + 1e-6


def test_an_integrator_keeps_the_room_that_its_input_needs_for_ever():
    study = lag(
        states={"y": {"guess": 1, "rate": "0.2 * (u + w - q - v)"}},
        decisions={"u": {"min": 0, "max": 3}, "q": {"min": 0, "max": 3}},
        constraints={"level": "0.5 <= y <= 1.5", "valve": "q + v <= 2"},
        controller=FIXED,
    )
    result = solved(study)
    assert result["policies"]["none"] is None
    assert 1.69 < result["backoff"]["objective"] <= 1.7


def test_a_slow_drift_is_not_safe():
    model = {
        "model__A": [[1]],
        "model__S": [[0]],
        "model__inputs__trim": {"min": -0.49, "max": 0.49},
    }
    study = tank(model__constraints__rim="level + feed <= 100", controller=COMPLETE, **model)
    assert backoff_fw.verify(study, {"feed": 0})["safe"] is False


def test_a_plant_that_is_too_slow_to_follow_is_judged_where_it_settles():
    slow = {"model__A": [[0.9995]], **{f"model__{name}": [[0.0005]] for name in "SBE"}}
    study = tank(model__inputs__trim={"min": -0.8, "max": 0.8}, controller=COMPLETE, **slow)
    result = backoff_fw.verify(study, {"feed": 0.85})
    assert result["constraints"][0]["margin"] == pytest.approx(-0.05, abs=1e-3)
    assert "longer sequence" in result["warnings"][0]


def test_an_unknown_counts_in_the_instant_after_a_step():
    unknowns = {"q": {"guess": 0, "equation": "q + q**3 == 2 * (u + w - y) / 0.3"}}
    states = {"y": {"guess": 1, "rate": "u + w + 0*v - y"}}
    study = lag(states=states, unknowns=unknowns, constraints={"q": "q <= 5"}, controller=FIXED)
    short = study.with_values({"study.horizon": 1, "study.beyond_horizon": False})
    assert backoff_fw.verify(short, {"u": 1})["constraints"][0]["margin"] == pytest.approx(4)


def test_the_end_of_the_models_domain_is_a_limit_too(capfd):
    study = lag(
        states={"y": {"guess": 1, "rate": "u + v + w - sqrt(y)"}},
        decisions={"u": {"min": 0.05, "max": 2, "guess": 0.8}},
        controller=COMPLETE,
    )
    check = backoff_fw.verify(study, {"u": 0.05})["verification"]
    assert "leaves the model's domain" in check["failure"]
    assert capfd.readouterr() == ("", "")


def test_dead_time_and_unknowns():
    study = lag(
        states={"y": {"guess": 1, "rate": "(u + v + w - q) / 4"}},
        unknowns={"q": {"guess": 1, "equation": "q == y"}},
        inputs={"v": {"min": -1, "max": 1, "delay": 0.5}},
        controller=FIXED | {"correction": 0},
    )
    # No move reaches the plant for 1.5 after a step.
    assert 0.8 < solved(study)["backoff"]["objective"] <= 1 - 0.3 * (1 - np.exp(-1.5 / 4))


def test_a_peak_between_samples_counts():
    # After a step, y rings once in each sample and is back where it was at every one.
    states = {
        "y": {"guess": 1, "rate": "s"},
        "s": {"guess": 0, "rate": "4*pi**2 * (u + w + 0*v - y) - 0.2*s"},
    }
    study = lag(states=states, controller=COMPLETE, horizon=1).with_values(
        {"study.beyond_horizon": False}
    )
    result = backoff_fw.verify(study, {"u": 0.5})
    peak = 0.3 * (1 + np.exp(-0.1 * np.pi / np.sqrt(4 * np.pi**2 - 0.01)))
    assert result["safe"] is False
    assert result["constraints"][0]["margin"] == pytest.approx(0.5 - peak, abs=3e-4)


def test_a_search_on_the_linear_model_is_tightened_until_the_true_one_passes():
    states = {"y": {"guess": 1, "rate": "(u + v + w + 2*w**2 - y) / 4"}}
    study = lag(states=states, controller=FIXED)
    true = solved(study)["backoff"]["objective"]
    linear = solved(study.with_values({"plugins.simulator.plant": "linear"}))
    assert linear["backoff"]["objective"] == pytest.approx(true, abs=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_the_searcher_finds_the_worst_of_all_corner_sequences(seed):
    study = random_plant(seed, 4).with_values({"study.beyond_horizon": False})
    context = backoff_fw.check(study)
    point, box = (
        context.model.steady_states.at(np.zeros(2)),
        Box.of(context.model.layout.disturbances),
    )
    corners = np.array(list(itertools.product((0.0, 1.0), repeat=5 * box.width.size)))
    peaks, _ = context.simulator.peaks(point, box.at(corners.reshape(len(corners), 5, -1)))
    found = [case.excess for case in context.searcher.search(point, box)]
    assert found == pytest.approx(peaks.max(axis=0), abs=1e-6)


def test_infeasible_with_its_flexibility_index():
    result = backoff_fw.run(
        tank(model__constraints__rim="0.9 <= level <= 1", controller__correction=0)
    )
    assert (result.status, result["proven"]) == ("infeasible", False)
    assert result["policies"] == {"foresight": pytest.approx(1), "causal": None, "none": None}
    assert 0.49 <= result["flexibility_index"] <= 0.5 + 1e-5
    assert "No safe" in Mpc.summarize(result).headline


def test_verify_finds_the_tuning_that_a_point_needs():
    decisions = solved(tank())["backoff"]["decisions"]
    assert backoff_fw.verify(tank(), decisions)["safe"] is True
    assert backoff_fw.verify(tank(), {"feed": 0.85})["safe"] is False


def test_stability_on_request():
    result = solved(tank(plugins__analyzer="active_sets"))
    assert result["stability"]["verdict"] == "stable"
    assert result["stability"]["active_sets"][0]["active"] == []
    unstable = {**result, "stability": {"verdict": "unstable", "reason": "It grows."}}
    assert Mpc.summarize(unstable).headline.startswith("The loop is UNSTABLE")


def test_time_limit():
    result = backoff_fw.run(example("two-reactors", study__time_limit=1))
    assert result.status == "limit"
    assert "No verified answer" in Mpc.summarize(result).headline


@pytest.mark.parametrize(
    ("key", "value", "named"),
    [
        ("study.horizon", 1e9, "limit of 1000 samples"),
        ("study.transients", False, "study.transients"),
        ("controller.sample_time", None, "controller.sample_time: is missing"),
        ("controller.output_weight", {"T3": 1}, "controller.output_weight.T3"),
        (
            "controller",
            {"sample_time": 1, "control_horizon": 5, "prediction_horizon": 2},
            "Shorten",
        ),
        ("model.inputs.trim1.delay", 1e6, "limit of 300"),
        ("model.outputs", {"T1": {"measured": False}}, "sees nothing"),
        ("plugins.simulator", "cvodes", "sequences"),
        ("plugins.analyzer", "eigenvalues", "active_sets"),
    ],
)
def test_bad_input(key, value, named):
    with pytest.raises(StudyError, match=named):
        backoff_fw.check(example("two-reactors").with_values({key: value}))
