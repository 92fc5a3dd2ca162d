"""Other ways to write a study, and wrong ones."""

import numpy as np
import pytest
from stability.plants import fractionator, single_loop, study, within

import backoff_fw
from backoff_fw import StudyError
from backoff_fw_stability.method import StabilityMethod

LOOP = single_loop({"gain": 2, "lag": 5}, within(0.4, max_move=0.1), within(0.95), move_weight=0.5)


def table(made):
    result = backoff_fw.run(made)
    return result["verdict"], [(e["active"], round(e["radius"], 6)) for e in result["active_sets"]]


def test_a_state_space_model_gives_what_its_transfer_function_does():
    pole = np.exp(-1 / 5)
    # The second state integrates, but no input reaches it.
    model = {"kind": "state_space", "A": [[pole, 0], [0, 1]], "B": [[2 * (1 - pole)], [0]]}
    model |= {key: LOOP.tables["model"][key] for key in ("inputs", "outputs", "sample_time")}
    assert table(backoff_fw.Study({**LOOP.tables, "model": model | {"C": [[1, 1]]}})) == table(LOOP)


def test_feedthrough_shows_in_the_next_measurement_as_that_of_a_lead_does():
    lead = LOOP.with_values({"model.channels.y.u.lead": 1})
    pole = np.exp(-1 / 5)
    model = {"kind": "state_space", "A": [[pole]], "B": [[1 - pole]], "C": [[1.6]], "D": [[0.4]]}
    model |= {key: LOOP.tables["model"][key] for key in ("inputs", "outputs", "sample_time")}
    assert table(backoff_fw.Study({**LOOP.tables, "model": model})) == table(lead) != table(LOOP)


@pytest.mark.parametrize(("u", "y"), [(1e5, 1), (1e-4, 1e4), (1, 1e-6)])
def test_units_do_not_matter(u, y):
    scaled = single_loop(
        {"gain": 2 * y / u, "lag": 5},
        within(0.4 * u, max_move=0.1 * u),
        within(0.95 * y),
        disturbance=y,
        move_weight=0.5 * y / u,
    )
    assert table(scaled) == table(LOOP)


def test_another_solver_agrees():
    assert table(LOOP.with_values({"solvers.qp": "highs"})) == table(LOOP)


@pytest.mark.parametrize("delay", [2, 1.2])
def test_a_late_measurement_is_a_longer_way_around_the_loop(delay):
    """Deadbeat control of a pure delay then has its poles at z^3 = minus the relative error.

    A measurement that arrives between two samples is used at the next.
    """
    channel = {"gain": 2, "lag": 0, "gain_error": {"e": 2.5}}
    made = single_loop(channel, None, {"measurement_delay": delay}, coefficients=2)
    result = backoff_fw.run(made)
    assert result["active_sets"][0]["mu"] == pytest.approx(1.25, rel=1e-5)
    inputs = np.array(result["trajectories"][0]["series"]["u"])
    steps = np.diff(inputs[1:14:3])
    assert abs(steps[1:] / steps[:-1]) == pytest.approx([1.25] * 3)


def test_an_unmeasured_output_gives_no_feedback():
    made = LOOP.with_values({"model.outputs.y.measured": False})
    assert [active for active, _ in table(made)[1]] == [[]]


def test_more_inputs_than_outputs_leave_a_pole_at_one():
    channels = {"y": {"a": {"gain": 1, "lag": 2}, "b": {"gain": 2, "lag": 3}}}
    tuning = {"prediction_horizon": 6, "move_weight": {"a": 0.5, "b": 1}}
    result = backoff_fw.run(study(channels, {"a": within(2), "b": within(2)}, {"y": {}}, tuning))
    assert (result["verdict"], result["active_sets"][0]["kind"]) == ("stable", "marginal")
    assert result["approximation"]["error"] < 1e-3


def test_a_disturbance_on_one_output():
    result = backoff_fw.run(fractionator(**{"study.disturbance": {"side_end_point": 0.4}}))
    assert {entry["disturbance"]["top_end_point"] for entry in result["active_sets"]} == {0}
    assert result["infeasible_share"] == 0


@pytest.mark.parametrize(
    ("changes", "key", "words"),
    [
        ({"controller.control_horizon": 11}, "controller.control_horizon", "prediction_horizon"),
        ({"controller.prediction_horizon": 10**9}, "controller.prediction_horizon", "limit of 200"),
        ({"controller.coefficients": 10**6}, "controller.coefficients", "limit of 500"),
        ({"controller.windows.y": [4, 2]}, "controller.windows.y", "[first, last]"),
        ({"controller.windows.y": [4, 11]}, "controller.windows.y", "[first, last]"),
        ({"controller.windows.y": []}, "controller.windows.y", "[first, last]"),
        ({"controller.windows.yy": [1, 2]}, "controller.windows.yy", "Did you mean 'y'"),
        ({"controller.move_weight": {"y": 1}}, "controller.move_weight.y", "none of the inputs"),
        ({"controller.output_weight": -1}, "controller.output_weight", "at least 0"),
        (
            {"controller.move_weight": 0, "controller.output_weight": 0},
            "controller.move_weight",
            "one best plan",
        ),
        ({"model.channels.y.u.delay": 50}, "controller.coefficients", "dead time"),
        ({"model.channels.y.u.integrating": True}, "model", "stable plant"),
        ({"model.channels.y.u.gain": 0}, "model.inputs", "reaches an output"),
        ({"model.outputs.y.measurement_delay": 1e9}, "model.outputs.y.measurement_delay", "limit"),
        ({"study.disturbance": 0}, "study.disturbance", "zero"),
        ({"study.disturbance": {"z": 1}}, "study.disturbance.z", "none of the outputs"),
        ({"study.start": "steady", "model.inputs.u": {"max": 1}}, "model.inputs.u", "min and max"),
        ({"plugins.analyzer": "eigenvalues"}, "study.method", "predictive_loops"),
    ],
)
def test_mistakes_are_named(changes, key, words):
    with pytest.raises(StudyError) as caught:
        backoff_fw.check(LOOP.with_values(changes))
    assert any(m.key == key and words in m.message for m in caught.value.mistakes), caught.value


@pytest.mark.parametrize("made", [LOOP, LOOP.with_values({"study.start": "steady"})])
def test_a_saved_result_is_described_whichever_key_is_missing(made):
    result = dict(backoff_fw.run(made))
    assert len(StabilityMethod.charts(result)) >= 2
    for key in result:
        rest = {name: value for name, value in result.items() if name != key}
        assert StabilityMethod.summarize(rest).headline
        assert StabilityMethod.charts(rest)
