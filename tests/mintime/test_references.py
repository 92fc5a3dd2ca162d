"""The published values, and closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mintime.plants import matrices, on_milp, plan_of, run, times

KNOWN_AT_DETECTION = [9, 5.5, 12, 19]


def column_inputs(limit, **more):
    return {name: {"min": -limit, "max": limit, **more} for name in ("reflux", "boilup")}


@pytest.mark.parametrize(("limit", "expected"), [(1, 125), (1.5, 60), (2, 40)])
def test_distillation_by_input_limit(limit, expected):
    result = run("distillation", model__inputs=column_inputs(limit))
    assert (result.status, result["index"], result["worst_event"]) == ("solved", expected, 1)
    assert result["proven"]


@pytest.mark.parametrize(
    ("move", "expected"), [(None, [15, 125]), (0.2, [35, 135]), (0.5, [20, 125])]
)
def test_distillation_by_move_limit(move, expected):
    result = run("distillation", model__inputs=column_inputs(1, max_move=move))
    assert times(result) == expected
    for event in result["events"]:
        assert abs(np.diff(plan_of(event), axis=0, prepend=0)).max() <= (move or 2) + 1e-9


def test_distillation_out_of_reach_says_what_it_needs():
    result = run("distillation", model__inputs=column_inputs(0.5))
    assert (result.status, result["index"], times(result)) == ("infeasible", None, [35, None])
    event = result["events"][1]
    assert event["needed_inputs"]["reflux"] == pytest.approx(0.80, abs=0.005)
    assert (event["reason"], event["limit"], result["proven"]) == ("steady", "reflux.max", True)
    assert "0.802" in result["message"]


@pytest.mark.parametrize(
    ("controller", "index", "worst"),
    [("minimax", 5, "d1"), ("worst_guess", 6, "d2"), ("wait", 6.5, "d1")],
)
def test_parallel_units(controller, index, worst):
    result = run("parallel-units", study__controller=controller)
    assert (result["index"], result["detection_time"], result["identification_time"]) == (
        index,
        1,
        4,
    )
    assert result["events"][result["worst_event"]]["disturbance"][worst] != 0
    assert [event["identification_time"] for event in result["events"]] == [4, 4, 4, 4, 1, 1]


def test_stirred_tank_waiting():
    result = run("stirred-tank")
    assert times(result) == [16, 10.5, 16, 22.5]
    corners = [tuple(event["disturbance"].values()) for event in result["events"]]
    assert corners == [(-0.99, -0.59), (-0.99, 0.58), (0.59, -0.59), (0.59, 0.58)]


def test_stirred_tank_known_at_detection():
    assert times(run("stirred-tank", study__identification_time=1)) == KNOWN_AT_DETECTION


@pytest.mark.parametrize("identification", [4, None])
def test_no_controller_beats_knowing_the_event(identification):
    indices = {}
    for controller in ("minimax", "worst_guess", "wait", "estimate"):
        result = run(
            "stirred-tank", study__controller=controller, study__identification_time=identification
        )
        assert np.all(np.array(times(result)) >= KNOWN_AT_DETECTION)
        indices[controller] = result["index"]
    assert indices["minimax"] <= indices["estimate"] < indices["wait"]


@pytest.mark.parametrize("solver", ["highs", "cbc", "gurobi"])
@pytest.mark.parametrize("example", ["distillation", "parallel-units", "stirred-tank"])
def test_the_milp_agrees_on_the_examples(example, solver):
    result, expected = run(example, **on_milp(solver)), run(example)
    assert result["provenance"]["solvers"]["milp"]["solves"] > 0
    assert times(result) == times(expected)
    for event, other in zip(result["events"], expected["events"], strict=True):
        size = abs(plan_of(other)).max(axis=0) + 1e-3
        assert plan_of(event) / size == pytest.approx(plan_of(other) / size, abs=1e-4)


@given(pole=st.floats(0.2, 0.98), target=st.floats(0.05, 0.98), delay=st.integers(0, 5))
def test_first_order_lag(pole, target, delay):
    """At full input, y = 1 - pole^k. The dead time adds itself."""
    exact = math.log(1 - target) / math.log(pole)
    study = matrices(pole, 1 - pole, setpoints=[{"y": target}])
    steps = run(study, model__inputs__u__delay=delay)["index"] - delay
    assert steps in {math.ceil(exact - 1e-5), math.ceil(exact + 1e-5)}


@given(distance=st.integers(1, 400))
def test_double_integrator(distance):
    """Full thrust and full braking cover floor(N^2 / 4) in N steps. Exact fits count."""
    study = matrices([[1, 1], [0, 1]], [[0.5], [1]], C=[[1, 0]], setpoints=[{"y": distance}])
    assert run(study)["index"] == next(n for n in range(99) if n * n // 4 >= distance)


@given(pole=st.floats(1.05, 1.5), size=st.floats(0.02, 0.9), delay=st.integers(0, 3))
def test_unstable_lag(pole, size, delay):
    """After the idle steps, full input undoes x only if pole^idle < 1 / size."""
    left = 1 - size * pole ** (delay + 1)
    result = run(matrices(pole, 1, 1, step=size, delays=[delay]))
    if left < -1e-6:
        assert (times(result), result["events"][0]["reason"]) == ([None, None], "runaway")
    elif left > 1e-3:
        exact = math.log((1 - size) / left) / math.log(pole)
        assert result["index"] - delay - 1 in {math.ceil(exact - 1e-4), math.ceil(exact + 1e-4)}
