"""Algorithms 1 and 2 against CVODES, finite differences and closed forms."""

import math

import casadi as ca
import numpy as np
import pytest
from cpwl.fitted import cpwl, fit, random_kinked_plant
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from support import example, ode_study

from backoff_fw import StudyError, check
from backoff_fw.api import Algebra, SimulationError
from backoff_fw_cpwl.flow import STEPS, Flow

SEEDS = st.integers(0, 10_000)


def by_sundials(model, point, disturbance, times):
    """CVODES, or IDAS where there are unknowns, straight from CasADi at the given times."""
    algebra = Algebra(model)
    dae = {"x": algebra.states, "p": algebra.held, "ode": algebra.values.dynamics}
    start = {"x0": point.states, "p": algebra.hold(point, disturbance)}
    if point.unknowns.size:
        dae |= {"z": algebra.unknowns, "alg": algebra.values.residuals}
        start["z0"] = algebra.after_step(point, disturbance)
    options = {"abstol": 1e-12, "reltol": 1e-12, "max_num_steps": 10**6}
    name = "idas" if point.unknowns.size else "cvodes"
    found = ca.integrator("reference", name, dae, 0, times.tolist(), options)(**start)
    return ca.vertcat(found["xf"], found["zf"]).full().T


def response(study, disturbance, decisions=None):
    simulator = fit(study)[1].simulator
    decisions = simulator.model.layout.decisions.nominal if decisions is None else decisions
    return simulator.simulate(simulator.steady_state(np.array(decisions)), np.array(disturbance))


@settings(max_examples=15)
@given(SEEDS, st.integers(1, 5), st.integers(0, 2))
def test_random_kinked_plants_agree_with_cvodes(seed, states, unknowns):
    truth, fitted, approximation = fit(random_kinked_plant(seed, states, unknowns))
    assert approximation.error < 1e-12
    decisions, disturbance = np.random.default_rng(seed).uniform(-1, 1, (2, 2))
    point = fitted.simulator.steady_state(decisions)
    assert point.rest == pytest.approx(truth.model.steady_states.at(decisions).rest, abs=1e-10)
    path = fitted.simulator.simulate(point, disturbance)
    rows = slice(1, int(np.searchsorted(path.time, 100)))
    expected = by_sundials(truth.model, point, disturbance, path.time[rows])
    assert np.hstack([path.states, path.unknowns])[rows] == pytest.approx(expected, abs=1e-7)
    assert path.peak == pytest.approx(truth.simulator.simulate(point, disturbance).peak, abs=1e-7)
    assert path.ending == "settled"


@settings(max_examples=15)
@given(SEEDS, st.integers(1, 4), st.integers(0, 2))
def test_sensitivities_agree_with_finite_differences(seed, states, unknowns):
    simulator = fit(random_kinked_plant(seed, states, unknowns))[1].simulator
    both = np.random.default_rng(seed).uniform(-0.9, 0.9, 4)

    def peaks(values):
        return simulator.simulate(simulator.steady_state(values[:2]), values[2:]).peak

    expected = np.array([(peaks(both + h) - peaks(both - h)) / 2e-5 for h in 1e-5 * np.eye(4)]).T
    point = simulator.steady_state(both[:2])
    for row, time in enumerate(simulator.simulate(point, both[2:]).peak_time):
        gradient = np.concatenate(simulator.gradient(point, both[2:], row, time))
        assert gradient == pytest.approx(expected[row], abs=2e-5)


def test_the_stiff_steam_plant_fit_agrees_with_cvodes_on_its_casadi_form():
    fitted = fit(example("steam-plant"))[1].with_part("simulator", "sectors", exact=True)
    point = fitted.simulator.steady_state(fitted.model.layout.decisions.nominal)
    disturbance = np.array([2.9, 3, 2.9, 2.95, 3, 280, 0.85])
    path = fitted.simulator.simulate(point, disturbance)
    rows = slice(1, int(np.searchsorted(path.time, 3000)), 7)
    expected = by_sundials(fitted.model, point, disturbance, path.time[rows])
    assert fitted.counts["sectors crossed"] > 10
    assert path.states[rows] == pytest.approx(expected, rel=1e-7, abs=1e-7)


@settings(max_examples=10)
@given(SEEDS, st.integers(-14, 0))
def test_the_exponential_agrees_with_scipy(seed, level):
    generator = np.random.default_rng(seed).normal(size=(4, 5)) - 3 * np.eye(4, 5)
    flow, start = Flow(generator, np.eye(5)), np.ones(5)
    expected = expm(np.vstack([generator, np.zeros(5)]) * STEPS * 2.0**level) @ start
    found = flow.advance(0, start, flow.rates(start), level).states[-1]
    assert found == pytest.approx(expected, rel=1e-10, abs=1e-12)


@pytest.mark.parametrize(("speed", "unit"), [(1e4, 1), (1, 1e15), (1e4, 1e15), (1e4, 1e-15)])
def test_the_gradient_of_a_stiff_or_badly_scaled_plant(speed, unit):
    # At rest x = unit * y, and y = w.
    states = {
        "x": {"guess": unit, "rate": f"{speed}*({unit}*(w + y) - 2*x)"},
        "y": {"guess": 1, "rate": f"(x/{unit} - y)/{speed}"},
    }
    simulator = check(cpwl(ode_study(horizon=speed, states=states))).simulator
    point = simulator.steady_state(np.array([0.5]))
    time = simulator.simulate(point, np.ones(1)).peak_time[0]
    assert simulator.gradient(point, np.ones(1), 0, time)[1] == pytest.approx([1], abs=1e-5)


def test_modes_fourteen_orders_apart():
    states = {"x": {"guess": 0, "rate": "1e7*(w - x)"}, "y": {"guess": 0, "rate": "1e-7*(x - y)"}}
    path = response(ode_study(horizon=1e6, states=states), [1.0])
    assert path.states[:, 1] == pytest.approx(-np.expm1(-1e-7 * path.time), abs=1e-10)
    assert path.states[-1, 1] == pytest.approx(1)


@pytest.mark.parametrize("depth", [1e-2, 1e-4, 0, -1e-4])
def test_a_boundary_that_is_grazed_or_crossed_only_between_two_nodes(depth):
    # x = 1 - cos(t) is above 2 - depth for a moment, and y gathers what is above.
    states = {
        "x": {"initial": 0, "rate": "v"},
        "v": {"initial": 0, "rate": "w - x"},
        "y": {"initial": 0, "rate": f"max(x - {2 - depth}, 0)"},
    }
    study = ode_study(horizon=6, study={"beyond_horizon": False}, states=states)
    half = math.acos(1 - max(depth, 0))
    gathered = 2 * (math.sin(half) - half * math.cos(half))
    path = response(study, [1.0])
    assert path.states[-1, 2] == pytest.approx(gathered, abs=2e-8)
    assert (path.time[-1], path.ending) == (6, "horizon")


def test_a_corner_of_many_boundaries():
    states = {"y": {"size": 12, "guess": 0, "rate": "w - y - 3*max(y - 0.5, 0)"}}
    path = response(ode_study(states=states), [1.0])
    late = 0.625 - 0.125 * np.exp(-4 * np.maximum(path.time - math.log(2), 0))
    expected = np.where(path.time < math.log(2), -np.expm1(-path.time), late)
    assert path.states == pytest.approx(np.tile(expected[:, None], 12), abs=1e-9)


def test_a_plant_that_settles_on_a_boundary_and_one_that_starts_on_it():
    states = {"y": {"guess": 0, "rate": "w - y - max(y - 1, 0) + 0.5*min(y, 0)"}}
    study = ode_study(states=states, disturbances={"w": {"min": -1, "max": 1}})
    assert response(study, [1.0]).states[-1] == pytest.approx(1, abs=1e-8)
    assert response(study, [-1.0]).states[-1] == pytest.approx(-2, abs=1e-8)


def test_a_singular_sector_is_a_ramp():
    states = {"y": {"guess": 0, "rate": "clip(w - y, -0.1, 0.1)"}}
    path = response(ode_study(states=states), [1.0])
    late = 1 - 0.1 * np.exp(-np.maximum(path.time - 9, 0))
    assert path.states[:, 0] == pytest.approx(
        np.where(path.time < 9, path.time / 10, late), abs=1e-9
    )


def test_the_path_to_a_steady_state_leads_through_singular_sectors():
    states = {"y": {"guess": 0.5, "rate": "clip(u - y, -0.1, 0.1)"}}
    simulator = fit(ode_study(states=states))[1].simulator
    for decision in (0.0, 0.45, 2.0):
        assert simulator.steady_state(np.array([decision])).states == pytest.approx(decision)


def test_the_path_goes_round_a_fold():
    # The balance rises to 1 at y = 1, falls to 0.5 at y = 2, and rises again.
    states = {"y": {"guess": 0.5, "rate": "u - y + 1.5*clip(y - 1, 0, 1)"}}
    simulator = fit(ode_study(states=states))[1].simulator
    assert simulator.steady_state(np.array([0.9])).states == pytest.approx(0.9)
    assert simulator.steady_state(np.array([1.5])).states == pytest.approx(3)


def test_the_path_through_a_corner():
    states = {"y": {"size": 8, "guess": 0.5, "rate": "u - y - 0.3*sum(max(y - 1, 0))"}}
    point = fit(ode_study(states=states))[1].simulator.steady_state(np.array([2.0]))
    assert point.states == pytest.approx(np.full(8, 4.4 / 3.4))


def test_no_steady_state_is_an_error():
    simulator = fit(ode_study(states={"y": {"guess": 0.5, "rate": "u - min(y, 1)"}}))[1].simulator
    with pytest.raises(SimulationError, match="no steady state"):
        simulator.steady_state(np.array([1.5]))


def test_a_conserved_amount_stays_what_the_guesses_make_it():
    states = {
        "a": {"guess": 1.5, "rate": "b - a + u - min(a, 1)"},
        "b": {"guess": 0.5, "rate": "a - b - u + min(a, 1)"},
    }
    study = ode_study(states=states, constraints={"limit": "a <= 2"})
    point = fit(study)[1].simulator.steady_state(np.array([2.0]))
    assert point.states == pytest.approx([1.5, 0.5])


def test_a_drift_and_a_limit_cycle_are_told_apart():
    drift = response(ode_study(states={"y": {"initial": 0, "rate": "w"}}), [1.0])
    assert (drift.ending, drift.restless) == ("moving", ("y",))
    states = {
        "y": {"guess": 0, "rate": "v"},
        "v": {"guess": 0, "rate": "w - y - v + 1.5*clip(v, -1, 1) - 1.5*clip(v, -0.01, 0.01)"},
    }
    assert response(ode_study(states=states), [1.0]).ending == "oscillating"


def test_a_runaway_is_an_error_with_its_disturbance():
    study = ode_study(
        states={"y": {"guess": 0, "rate": "w - y + 3*max(y - 1.5, 0)"}},
    )
    with pytest.raises(SimulationError, match=r"without bound .* under w = 2") as caught:
        response(study, [2.0])
    assert caught.value.disturbance == [2.0]


def test_unknowns_that_come_to_the_end_of_their_branch():
    study = ode_study(
        states={"y": {"guess": 0, "rate": "w - y"}},
        unknowns={"z": {"equation": "y == z - 2*max(z - 1.5, 0)"}},
    )
    with pytest.raises(SimulationError, match="unknowns have no solution") as caught:
        response(study, [2.0])
    assert f"at time {math.log(4):.4f}" in str(caught.value)


def test_the_simulator_refuses_a_model_that_was_not_fitted():
    study = ode_study(states={"y": {"guess": 0.5, "rate": "u - y**2"}})
    with pytest.raises(StudyError, match="approximator 'cpwl'"):
        check(cpwl(study)).simulator.steady_state(np.array([0.5]))
