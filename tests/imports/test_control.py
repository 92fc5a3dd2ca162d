import control
import numpy as np
import pytest

from backoff_fw import Study, StudyError, check, from_control, run

LIMITS = {"min": -1, "max": 1}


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


@pytest.mark.parametrize(
    ("system", "arguments", "cause"),
    [
        (control.tf(1, [1, 1]), {}, "sample_time: is missing"),
        (control.tf(1, [1, 0.5], 2), {"sample_time": 1}, "not the system's own"),
        (control.tf([1, 2], [1, 1]), {"sample_time": 1}, "straight to an output"),
        (
            control.tf(1, [1, 1], inputs="valve"),
            {"sample_time": 1, "inputs": {"valv": {}}},
            "'valve'",
        ),
        ("plant", {}, "must be a linear system"),
    ],
)
def test_mistakes_are_named(system, arguments, cause):
    with pytest.raises(StudyError, match=cause):
        from_control(system, **arguments)
