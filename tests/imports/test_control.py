import control
import numpy as np
import pytest

from backoff_fw import Study, StudyError, check, from_control, run

LIMITS = {"min": -1, "max": 1}
LAG = control.tf(1, [1, 1])
HALF_OF_A_LAG_OF_FIVE = np.ceil(5 * np.log(2))


def minimum_time(system, setpoints, scales=(1, 1), **more):
    inputs = zip(system.input_labels, scales, strict=False)
    limits = {name: {"min": -scale, "max": scale} for name, scale in inputs}
    table = from_control(system, sample_time=1, inputs=limits) | more
    result = run(Study({"study": {"kind": "min_time", "setpoints": [setpoints]}, "model": table}))
    assert result.status == "solved", result["message"]
    return result["index"]


def test_a_transfer_matrix_keeps_its_step_response():
    system = control.tf([[[2], [1, 1]], [[0], [3]]], [[[5, 1], [2, 3, 1]], [[1], [1, 1]]])
    table = from_control(
        system, sample_time=0.5, inputs={"u[0]": LIMITS}, disturbances={"u[1]": LIMITS}
    )
    A, C = table["A"], table["C"]
    rise = (
        C
        @ sum(np.linalg.matrix_power(A, k) for k in range(6))
        @ np.hstack([table["B"], table["E"]])
    )
    expected = [[2 * (1 - np.exp(-0.6)), 1 - np.exp(-1.5)], [0, 3 * (1 - np.exp(-3))]]
    assert rise == pytest.approx(np.array(expected))
    layout = check(Study({"study": {"kind": "min_time"}, "model": table})).model.layout
    assert (layout.inputs.labels, layout.outputs.labels) == (("u_0",), ("y_0", "y_1"))


def test_a_lag_reaches_its_setpoint_in_the_closed_form_time():
    system = control.ss(-0.1, 0.1, 1, 0, inputs="valve", outputs="level", states="level")
    model = from_control(system, sample_time=1, inputs={"valve": LIMITS})
    study = {"kind": "min_time", "setpoints": [{"level": 0.5}]}
    assert run(Study({"study": study, "model": model}))["index"] == np.ceil(10 * np.log(2))


def test_feedthrough_acts_at_once_and_in_the_order_of_the_roles():
    system = control.ss(-1, [[1, 2, 3]], 1, [[4, 5, 6]], inputs=["w", "u", "v"])
    table = from_control(system, sample_time=1, decisions={"u": {}}, disturbances={"w": LIMITS})
    model = check(Study({"study": {"kind": "min_time"}, "model": table})).model
    assert float(model.equations(0, [], 1, 10, 100, 0)[4]) == 5 * 1 + 6 * 10 + 4 * 100


def test_a_lead_and_a_plain_gain_reach_their_setpoints():
    assert minimum_time(control.tf([2, 2], [10, 1]), {"y_0": 1}) == np.ceil(10 * np.log(2))
    assert minimum_time(control.tf(2, 1), {"y_0": 1}) == 0


@pytest.mark.parametrize(
    ("shared", "scales", "dt"),
    [
        ([1, 0], (1, 1), 0),
        ([1, 0], (1e-6, 1e6), 0),
        ([1, 0, 0], (1, 1), 0),
        ([1, -0.1], (1, 1), 0),
        ([1, 0, 0.3], (1, 1), 0),
        ([30, 1], (1, 1), 0),
        ([1, -2, 1], (1, 1), 1),
    ],
)
@pytest.mark.filterwarnings("error:.*:UserWarning")
def test_channels_may_share_a_pole(shared, scales, dt):
    """The level follows feed less draw, so equal flows keep it, and the product's lag decides."""
    feed, draw = scales
    fade = np.exp(-1 / 5)
    gain, lag = (1 - fade, [1, -fade]) if dt else (1, [5, 1])
    system = control.tf(
        [[[1 / feed], [-1 / draw]], [[0], [gain / draw]]], [[shared, shared], [[1], lag]], dt
    )
    assert minimum_time(system, {"y_1": 0.5}, scales) == HALF_OF_A_LAG_OF_FIVE


@pytest.mark.parametrize("states", [3, ["fed", "drawn", "made"]])
def test_a_hidden_integrator_is_named_and_need_not_rest(states):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    A, B, C = np.diag([0, 0, -0.2]), [[1, 0], [0, -1], [0, 0.2]], [[1, 1, 0], [0, 0, 1]]
    system = control.ss(turn @ A @ turn.T, turn @ B, C @ turn.T, 0, states=states)
    with pytest.warns(UserWarning, match="hidden mode at s = 0 "):
        assert minimum_time(system, {"y_1": 0.5}) == HALF_OF_A_LAG_OF_FIVE


def test_an_unseen_stable_state_counts_only_under_a_limit():
    system = control.ss(np.diag([-0.2, -0.01]), [[0.2], [0.01]], [[1, 0]], 0)
    assert minimum_time(system, {"y_0": 0.5}) == HALF_OF_A_LAG_OF_FIVE
    limited = minimum_time(system, {"y_0": 0.5}, constraints={"wall": "x_1 <= 1"})
    assert limited >= 100 * np.log(2)


@pytest.mark.parametrize(
    ("system", "arguments", "cause"),
    [
        (control.tf(1, [1, 1]), {}, "sample_time: is missing"),
        (control.tf(1, [1, 0.5], 2), {"sample_time": 1}, "not the system's own"),
        (LAG, {"sample_time": np.nan}, "sample_time: is nan"),
        (control.tf(1, [1, 0.5], 2e-9), {"sample_time": 1e-9}, "not the system's own"),
        (control.tf(1, [1, -1]), {"sample_time": 1e4}, "runs away in one sample"),
        (control.tf([1, 0, 0], [1, 1]), {"sample_time": 1}, "no state-space form"),
        (control.ss(np.nan, 1, 1, 0), {"sample_time": 1}, "NaN or infinity"),
        (LAG, {"sample_time": 1, "inputs": {"u[0]": {}, "u_0": LIMITS}}, "a second time"),
        (LAG, {"sample_time": 1, "inputs": ["u[0]"]}, "inputs: must be a dict"),
        (LAG, {"sample_time": 1, "outputs": {"y[0]": (0, 1)}}, "outputs.y_0: must be a dict"),
        (control.ss(-1, [[1, 1]], 1, 0, inputs=["a b", "a-b"]), {"sample_time": 1}, "names differ"),
        (control.tf([1, -1], [1, 1, -2]), {"sample_time": 1}, "hidden unstable mode at s = 1 "),
        (control.tf([1, -2], [1, -4, 4], 1), {}, "hidden unstable mode at z = 2 "),
        (control.ss(np.diag([0.5, -1.1]), [[1], [1]], [[1, 0]], 0, 1), {}, "mode at z = -1.1 "),
        (control.ss([[-1, 1], [0, 0.1]], [[1], [0]], [[1, 1]], 0), {"sample_time": 1}, "s = 0.1 "),
        (
            control.tf(1, [1, 1], inputs="valve"),
            {"sample_time": 1, "inputs": {"valv": {}}},
            "'valve'",
        ),
        ("plant", {}, "must be a system from"),
    ],
)
def test_mistakes_are_named(system, arguments, cause):
    with pytest.raises(StudyError, match=cause):
        from_control(system, **arguments)
