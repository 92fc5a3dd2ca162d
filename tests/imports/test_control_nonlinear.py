"""A nonlinear python-control system, against closed forms."""

import math

import control
import numpy as np
import pytest

from backoff_fw import Study, StudyError, check, from_control, run

ROLES = {
    "decisions": {"feed": {"min": 0, "max": 3}},
    "disturbances": {"lambda": {"min": -0.2, "max": 0.2}},
}


def tank(outflow=lambda t, x: np.sqrt(x[0]), gauge=lambda t, x, u, p: 10 * x, **keys):
    def rates(t, x, u, params):
        return np.array([u[0] + u[1] - params["k"] * outflow(t, x)])

    names = {"inputs": ["feed", "lambda"], "states": ["level"], "outputs": ["level"]}
    return control.nlsys(rates, gauge, params={"k": 0.5}, **(names | keys))


def study(system, states, limit):
    table = from_control(system, states=states, outputs={"level": {"max": limit}}, **ROLES)
    return Study({"study": {"horizon": 50}, "model": table | {"objective": {"maximize": "feed"}}})


def test_a_tank_is_traced_and_keeps_the_parameters_that_it_had():
    """At a level of 4 it drains 1."""
    system = tank()
    asked = study(system, {"level": {"guess": 1}}, limit=40)
    system.params["k"] = 9
    assert "python_function" not in str(check(asked).model.symbolic()[1])
    assert run(asked)["backoff"]["objective"] == pytest.approx(0.8, abs=1e-5)


def test_an_interconnection_and_a_function_that_takes_only_numbers():
    inner = tank(lambda t, x: math.sqrt(x[0]), None, name="tank", outputs=["h"])
    sensor = control.tf(2, [4, 1], inputs="h", outputs="level", name="sensor")
    system = control.interconnect([inner, sensor], inputs=["feed", "lambda"], outputs=["level"])
    model = check(study(system, {"tank_level": {"guess": 1}}, limit=8)).model
    found = model.equations([4, 1], [], 2, [], 0.1, 0)
    assert found[0].full().ravel() == pytest.approx(system.dynamics(0, [4, 1], [2, 0.1]))
    assert float(found[4]) == pytest.approx(system.output(0, [4, 1], [2, 0.1])[0])


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (tank(dt=1), "nonlinear and in discrete time"),
        (tank(lambda t, x: x[0] + 1e-9 * np.sin(t)), "updfcn that depends on time"),
        (tank(gauge=lambda t, x, u, p: x * (t < 1e9)), "outfcn that depends on time"),
        (tank(lambda t, x: x[0] + np.random.default_rng().normal()), "with a memory or with noise"),
        (tank(lambda t, x: x[1]), "updfcn that fails near the guesses .IndexError"),
        (tank(gauge=lambda t, x, u, p: [1, 2]), "gives 2 values for 1 signals"),
        (tank(states=["height"]), "states.level: is no signal"),
        (control.tf(1, [1, 1]), "states: is for a nonlinear system"),
    ],
)
def test_what_cannot_be_stated_is_refused(system, cause):
    with pytest.raises(StudyError, match=cause):
        from_control(system, states={"level": {"guess": 1}}, **ROLES)
