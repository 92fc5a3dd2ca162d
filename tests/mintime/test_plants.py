"""Kinds of model, and what the measurements can and cannot tell."""

import math

import numpy as np
import pytest
from mintime.plants import matrices, plan_of, run, times


def transfer(channels, **study):
    sources = {source for row in channels.values() for source in row}
    limits = {name: {"min": -1, "max": 1} for name in sorted(sources)}
    return {
        "study": {"kind": "min_time", **study},
        "model": {
            "kind": "transfer",
            "sample_time": 1,
            "channels": channels,
            "inputs": {name: ends for name, ends in limits.items() if name[0] == "u"},
            "disturbances": {name: ends for name, ends in limits.items() if name[0] == "d"},
        },
    }


def test_channels_with_one_lag_recover_as_the_same_matrices_do():
    lag, B = -1 / math.log(0.9355), np.array([[0.0566, -0.0557], [0.06978, -0.07068]])
    channels = {
        output: {f"u{j}": {"gain": gain / (1 - 0.9355), "lag": lag} for j, gain in enumerate(row)}
        for output, row in zip(("top", "bottom"), B.tolist(), strict=True)
    }
    setpoints = [{"top": 0.02, "bottom": 0.03}, {"top": 0.02}]
    assert times(run(transfer(channels, setpoints=setpoints))) == [3, 25]


@pytest.mark.parametrize("integrating", [False, True])
def test_dead_times_of_the_input_and_the_disturbance(integrating):
    shape = {"integrating": True} if integrating else {"lag": 10}
    channels = {
        "y": {"u": {"gain": 1, "delay": 3, **shape}, "d": {"gain": 0.5, "delay": 2, **shape}}
    }
    result = run(transfer(channels))
    # The disturbance works alone for 1 + 3 samples, and then twice its size works against it.
    undoing = 4 if integrating else math.ceil(10 * math.log(2 - math.exp(-0.4)))
    assert (result["detection_time"], result["index"]) == (3, 6 + undoing)
    assert not result["warnings"]


@pytest.mark.parametrize("tolerance", [1e-6, 1e-2])
def test_a_lag_that_no_input_reaches_has_to_fade(tolerance):
    channels = {"y": {"u": {"gain": 1, "lag": 2}, "d": {"gain": 0.5, "lag": 5}}}
    result = run(transfer(channels, rest_tolerance=tolerance))
    assert result["index"] == math.ceil(-5 * math.log(tolerance))
    assert "rest_tolerance" in result["warnings"][0]
    short = run(transfer(channels, rest_tolerance=tolerance, max_steps=10))
    assert (short.status, short["events"][0]["reason"]) == ("limit", "restless")


def test_an_unstable_mode_that_no_input_reaches():
    result = run(matrices(np.diag([0.5, 1.1]), [[1], [0]], [[0], [0.1]], C=[[1, 1]], limit=9))
    assert (result.status, result["events"][0]["reason"]) == ("infeasible", "restless")


def test_states_that_no_output_shows_must_rest_too():
    study = matrices(np.diag([0.5, 0.9]), [[0.5], [0.1]], C=[[1, 0]], setpoints=[{"y": 0.5}])
    assert run(study)["index"] > run(matrices(0.5, 0.5, setpoints=[{"y": 0.5}]))["index"] == 1


def test_an_input_that_must_end_on_its_limit_never_arrives():
    for pole in (0.3, 0.9):
        result = run(matrices(pole, 1, 1))
        assert (result.status, times(result)) == ("infeasible", [None, None])
        assert "nothing to recover with" in result["message"]
    assert run(matrices(0, 1, 1))["index"] == 2


def test_inputs_without_limits_need_as_many_steps_as_states():
    study = matrices(
        [[1, 1], [0, 1]], [[0.5], [1]], C=[[1, 0]], setpoints=[{"y": 1e6}, {"y": 1e-9}]
    )
    result = run(study, model__inputs={"u": {}})
    assert times(result) == [2, 2] and result["events"][0]["limit"] is None


def test_the_limit_that_holds_an_event_back_is_the_one_worth_easing():
    study = matrices([[1, 1], [0, 1]], [[0.5], [1]], C=[[1, 0]], setpoints=[{"y": 100}])
    for changes, limit in [
        ({"model__inputs__u__min": -0.2}, "u[0].min"),
        ({"model__inputs__u__max_move": 0.02}, "u[0].max_move"),
        ({"model__constraints": {"speed": "x[1] <= 2"}}, "speed"),
    ]:
        assert run(study, **changes)["events"][0]["limit"] == limit


def test_constraints_that_cannot_be_kept_are_named():
    early = run(matrices(0.5, 1, 1, step=0.5, delays=[2]), model__outputs__y__max=0.8)
    assert times(early)[0] and early.status == "infeasible" and early["proven"]
    assert [early["events"][1][key] for key in ("reason", "limit")] == ["constraint", "y[0].max"]
    steady = run(matrices(0.5, 1, setpoints=[{"y": 1}]), model__outputs__y__max=0.8)
    assert [steady["events"][0][key] for key in ("reason", "limit")] == ["steady", "y[0].max"]


def test_more_targets_than_inputs():
    result = run(matrices(0.5 * np.eye(2), [[1], [1]], setpoints=[{"y": [0.1, 0.2]}, {"y": 0.1}]))
    assert times(result) == [None, 1] and "of any size" in result["message"]


def test_the_longest_horizon_is_a_limit_and_no_proof():
    result = run("distillation", study__max_steps=10)
    assert (result.status, times(result), result["proven"]) == ("limit", [15, None], False)
    assert "1.647 times as wide" in result["message"]
    for limit, index in ((1.646, 55), (1.648, 50)):
        wider = {name: {"min": -limit, "max": limit} for name in ("reflux", "boilup")}
        assert run("distillation", model__inputs=wider)["index"] == index


def test_an_event_that_is_never_detected_is_named():
    result = run("parallel-units", model__outputs__x3={"measured": False})
    assert [event["reason"] for event in result["events"]] == ["undetected"] * 2 + [None] * 2 + [
        "undetected"
    ] * 2
    assert (result.status, result["detection_time"]) == ("infeasible", None)
    assert "Never detected" in result["warnings"][0] and "d3 = 0.9" in result["warnings"][0]


@pytest.mark.parametrize("controller", ["minimax", "worst_guess", "wait", "estimate"])
def test_events_that_are_never_told_apart_are_named(controller):
    blind = run(
        "parallel-units", model__outputs__x2={"measured": False}, study__controller=controller
    )
    assert times(blind) == [None] * 4 + [2, 2] and blind["identification_time"] is None
    assert blind["events"][0]["reason"] == "look_alike" and blind["proven"]
    assert "Never told apart" in blind["warnings"][0] and "d2 = -0.9" in blind["warnings"][0]
    # Where the same remedy serves both, it does no harm.
    harmless = run(matrices(0.5, 1, [[1, 1]], step=0.5, controller=controller))
    assert times(harmless) == [2] * 4 and "Never told apart" in harmless["warnings"][0]


def test_a_smaller_step_of_another_disturbance_delays_identification():
    result = run(
        matrices(0.5 * np.eye(2), np.eye(2), np.diag([0.2, 0.4]), [[1, 1], [1, 0]], delays=[0, 3])
    )
    assert [event["identification_time"] for event in result["events"]] == [4, 4, 1, 1]


def test_corners_are_identified_at_full_rank():
    result = run("stirred-tank", study__detection_time=None, study__identification_time=None)
    assert (result["detection_time"], result["identification_time"]) == (1, 1.5)


def test_where_the_disturbances_rest():
    study = matrices(0.5, 1, 1, limit=3)
    study["model"]["disturbances"] = {"d": {"min": 0, "max": 2}}
    result = run(study)
    assert times(result) == [0, 2] and result["detection_time"] == 1 and not result["warnings"]
    moved = run(study, model__disturbances__d__nominal=1.5)
    assert moved["rest"]["outputs"] == {"y": [pytest.approx(3)]}
    assert [plan_of(event)[-1, 0] for event in moved["events"]] == pytest.approx([1.5, -0.5])


def test_setpoints_come_first_and_are_known_at_once():
    result = run(matrices(0.5, 1, 1, step=0.5, delays=[4], setpoints=[{"y": 1}]))
    assert [event["detection_time"] for event in result["events"]] == [0, 5, 5]
    assert result["events"][0]["setpoint"] == {"y": [1]} and times(result)[0] == 1


def test_a_long_plan_of_an_unstable_plant_is_checked_in_pieces():
    A, B = np.diag([0.99, 1.5]), [[0.01, 0], [0.01, 1]]
    result = run(matrices(A, B, setpoints=[{"y": [0.9, 0.1]}]))
    assert result["index"] == math.ceil(math.log(0.1) / math.log(0.99))
    assert "in pieces" in result["warnings"][0]


def test_feedforward_leaves_nothing_to_recover_from():
    result = run("parallel-units", study__detection_time=0, study__identification_time=0)
    assert (result.status, times(result)) == ("solved", [0] * 6)


@pytest.mark.parametrize(
    "text", ["abs(x[1]) <= 2", "3 * abs(x[1]) / 2 <= 3", "min(2 - x[1], x[1] + 2) >= 0"]
)
def test_convex_kinks_stay_linear(text):
    study = matrices([[1, 1], [0, 1]], [[0.5], [1]], C=[[1, 0]], setpoints=[{"y": 20}, {"y": -20}])
    result = run(study, model__constraints={"speed": text})
    assert times(result) == [12, 12] and result["proven"]
    assert result["events"][1]["limit"] == "speed"


def test_a_plant_that_runs_away_unseen():
    result = run(matrices(50, 1, 1, step=0.001, delays=[300]))
    assert (result.status, result["events"][0]["reason"]) == ("infeasible", "runaway")
    assert result["proven"]


def test_each_further_lag_in_a_chain_takes_longer():
    chains = ({"y": {"u": {"gain": 2, "lag": [10] * count}}} for count in (4, 6, 8))
    indices = [run(transfer(chain, setpoints=[{"y": 1}]))["index"] for chain in chains]
    assert indices[0] < indices[1] < indices[2]
