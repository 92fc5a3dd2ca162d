"""Roots at zero, switches that slide, unknowns in any units, and an integrator that gives up."""

import math
import warnings

import numpy as np
import pytest
from support import ode_study

from backoff_fw import Registry, StudyError, check, run, verify
from backoff_fw.api import Algebra, SimulationError, Simulator, nominal_optimum


def states(**rates):
    return {name: {"guess": guess, "rate": rate} for name, (guess, rate) in rates.items()}


def response(study, decision, step):
    """The first limit's peak, and its gradient by the decision and by the disturbance."""
    simulator, disturbance = check(study).simulator, np.array([step], float)
    point = simulator.steady_state(np.array([decision], float))
    path = simulator.respond(point, disturbance)
    gradient = simulator.gradient(point, disturbance, 0, path.peak_time[0])
    return path.peak[0], np.concatenate(gradient)


def sump(rate, guess=0.0, least=0.0, nominal=0.0, level="x", **more):
    return ode_study(
        disturbances={"w": {"min": least, "max": 0.5, "nominal": nominal}},
        states=states(x=(guess, rate)),
        constraints={"limit": f"u + {level} <= 1"},
        **more,
    )


@pytest.mark.parametrize(
    ("study", "expected"),
    [
        (sump("w - sqrt(x)"), 0.75),
        (sump("w - x**(1/3)", guess=0.3), 0.875),
        (sump("w - x", level="x**1.5"), 1 - 0.5**1.5),
        (sump("w - sqrt(x)", guess=0.1, nominal=0.3), 0.75),
        (sump(lambda w, x: w - np.sqrt(x)), 0.75),
    ],
    ids=["empty", "guessed full", "power", "drains", "traced"],
)
def test_a_root_at_zero(study, expected):
    assert run(study)["backoff"]["objective"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("simulator", "unit"), [("cvodes", 1e-6), ("cvodes", 1e6), ("scipy", 1e6)])
def test_a_tank_may_run_empty_but_not_be_pumped_below_that(simulator, unit):
    rate = f"{unit}*(w - sqrt(x/{unit}))"
    study = sump(rate, 0.1 * unit, -1e-3, 0.3, f"-x/{unit}", plugins={"simulator": simulator})
    part = check(study).simulator
    point = part.steady_state(np.ones(1))
    assert part.respond(point, np.zeros(1)).peak[0] == pytest.approx(0, abs=1e-7)
    with pytest.raises(SimulationError, match="the rate of x leaves its domain"):
        part.respond(point, np.array([-1e-3]))


def test_a_function_that_cannot_be_traced_runs_empty():
    study = sump(lambda w, x: w - math.sqrt(x), guess=0.1, nominal=0.3, level="-x")
    simulator = check(study).simulator
    path = simulator.respond(simulator.steady_state(np.ones(1)), np.zeros(1))
    assert path.peak[0] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("rate", [lambda x: -math.sqrt(x), lambda x: math.pow(x, 1.5) - x])
def test_a_function_that_cannot_be_traced_rests_at_zero(rate):
    optimum = nominal_optimum(check(sump(rate)), [np.array([0.5])])
    assert optimum.point.objective == pytest.approx(1, abs=1e-6)


def test_a_clip_does_not_hide_a_root_of_a_negative_number():
    with pytest.raises(StudyError, match="leaves its domain"):
        run(sump("w - x", 0.1, -0.1, 0.1, "clip(sqrt(x), 0, 0.2)"))


def test_a_guard_keeps_every_value_of_a_power():
    algebra = Algebra(check(sump("x**0.3 + sqrt(x)")).model)
    for level in (0, 1e-60, 1e-13, 0.7, 1e40):
        rate = algebra.evaluate([level], [], np.zeros(3))[0][0]
        assert rate == pytest.approx(level**0.3 + level**0.5, rel=1e-15, abs=0)


SWITCHES = {
    "clip": "clip(1e12*(y - 0.85), 0, 1)",
    "tanh": "(1 + tanh(1e9*(y - 0.85)))/2",
    "logistic": "1/(1 + exp(1e10*(0.85 - y)))",
    "ratio": "0.5 + 0.5*(y - 0.85)/(abs(y - 0.85) + 1e-14)",
}


def cooled(switch, limit, **more):
    """While y slides along 0.85, the cooler is on for the share 2 (u + w - 0.85) of the time."""
    return ode_study(
        disturbances={"w": {"min": -0.1, "max": 0.6, "nominal": 0}},
        definitions={"cooler": switch},
        states=states(y=(0.5, "u + w - y - 0.5*cooler"), used=(0, "cooler - used")),
        constraints={"limit": limit},
        **more,
    )


@pytest.mark.parametrize("simulator", ["cvodes", "scipy"])
@pytest.mark.parametrize("switch", SWITCHES)
def test_the_duty_of_a_switch_that_slides(simulator, switch):
    study = cooled(SWITCHES[switch], "used <= 0", plugins={"simulator": simulator})
    peak, gradient = response(study, 0.8, 0.2)
    assert peak == pytest.approx(0.3, abs=1e-6)
    assert gradient == pytest.approx([2, 2], rel=1e-2)


def test_an_unknown_that_is_a_root_starts_from_zero():
    study = sump("w - flow", unknowns={"flow": {"equation": "flow == sqrt(x)"}})
    result = verify(study, {"u": 0.7})
    assert result["constraints"][0]["margin"] == pytest.approx(0.05, abs=1e-6)
    assert not result["warnings"]


def test_a_limit_on_the_switch_itself():
    assert response(cooled(SWITCHES["clip"], "cooler <= 0"), 0.8, 0.2)[0] == pytest.approx(
        0.3, abs=2e-3
    )


def test_a_branch_in_a_python_function_slides():
    simulator = check(cooled(lambda y: 1.0 if y > 0.85 else 0.0, "used <= 0")).simulator
    path = simulator.respond(simulator.steady_state(np.array([0.8])), np.array([0.2]))
    assert path.peak[0] == pytest.approx(0.3, abs=1e-6)


def test_a_plant_that_rests_on_its_switch_and_is_pushed_off():
    result = verify(cooled(SWITCHES["clip"], "y <= 1"), {"u": 0.95})
    assert result["constraints"][0]["margin"] == pytest.approx(-0.05, abs=1e-6)
    assert "ramps" in result["verification"]["checked"][-1]
    smooth = verify(cooled("clip(10*(y - 0.85), 0, 1)", "y <= 1"), {"u": 0.95})
    assert "ramps" not in str(smooth["verification"]["checked"])


@pytest.mark.parametrize(("unknown", "equation"), [(1, 1), (1e-6, 1e6), (1e6, 1e-6), (1e6, 1e6)])
def test_derivatives_as_unknowns_in_any_units(unknown, equation):
    study = ode_study(
        horizon=1000,
        parameters={"a": unknown, "b": equation},
        decisions={"u": {"min": 0, "max": 2e7, "guess": 5e6}},
        disturbances={"w": {"min": 290, "max": 310}},
        states=states(T=(350, "dT/a"), p=(1e6, "dp/a")),
        unknowns={
            "dT": {"equation": "b*1e7*dT/a == b*(1e5*(w - T) + u)"},
            "dp": {"equation": "10*dp/a/b == (1e5*exp((T - 300)/25) - p)/b"},
        },
        constraints={"limit": "p <= 0"},
    )
    result, highest = verify(study, {"u": 8e6}), 1e5 * math.exp(90 / 25)
    assert result["constraints"][0]["margin"] == pytest.approx(-highest, rel=1e-6)
    assert not result["warnings"]


def test_the_second_simulator_takes_over_from_one_that_breaks_down(monkeypatch):
    first = Registry().part(Simulator, "cvodes")
    integrate = first.integrate

    def stalling(self, response, start, span, a_stable):
        steps = integrate(self, response, start, span, a_stable)
        is_stuck = response.disturbance[0] == 1
        return (
            type(steps)(steps.time[:0], steps.values[:0], "CV_ERR_FAILURE") if is_stuck else steps
        )

    monkeypatch.setattr(first, "integrate", stalling)
    result = verify(ode_study(), {"u": 0.8})
    assert result["constraints"][0]["margin"] == pytest.approx(0.1, abs=1e-6)
    assert "'scipy' followed" in result["warnings"][0]


def test_numerical_warnings_stay_inside_a_run(monkeypatch):
    first = Registry().part(Simulator, "cvodes")
    simulate = first.simulate

    def noisy(*arguments):
        np.log(np.zeros(1))
        np.mean([])
        return simulate(*arguments)

    monkeypatch.setattr(first, "simulate", noisy)
    with warnings.catch_warnings(action="error"):
        assert verify(ode_study(), {"u": 0.8})["safe"]
