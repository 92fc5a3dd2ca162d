"""The worst signal against closed forms, an integral and an LP."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from motion.moving_plants import moving, overshoot, plant, resonance, ringing, rise
from scipy.optimize import linprog

from backoff_fw import check, verify
from backoff_fw.api import Simulator
from backoff_fw_direct.signals.waveforms import rate_limited

CHAIN = {f"x{k}": f"10*({f'x{k - 1}' if k else 'w'} - x{k})" for k in range(20)}
DISC = {"disc": "a**2 + b**2 <= 0.01"}
KNOWN = {
    "a memory far past the horizon": (
        plant(ringing(damping=0.05), horizon=1),
        0.1 * resonance(0.05),
    ),
    "a jump in the last instant": (plant({"x": "w - x"}, "u + w - 2*x <= 1"), 0.3),
    "a late echo": (plant(CHAIN, "u + w - x19 <= 1", horizon=0.1), 0.2),
    "a range that is off centre": (plant(ringing(), w=moving(-0.05)), 0.025 + 0.075 * resonance()),
    "values inside the range": (plant(ringing("0.1*sin(30*w)")), 0.1 * resonance()),
    "no effect near rest": (plant(ringing("10*w**2")), 0.05 + 0.05 * resonance()),
    "through an unknown": (
        plant(ringing("z"), w=moving(-0.101, 0.101), unknowns={"z": {"equation": "z + z**3 == w"}}),
        0.1 * resonance(),
    ),
    "all three motions": (
        plant(
            ringing("a + b + c"), a=moving(), b=moving(motion="step"), c=moving(motion="constant")
        ),
        0.1 * (resonance() + overshoot() + 1),
    ),
    "a constant that is worst inside its range": (
        plant(ringing("w - (k - 0.3)**2*v"), w=moving(), k=moving(-1, 1, "constant")),
        0.1 * resonance(),
    ),
    "a ramp after a long spell": (
        plant({"x": "(w - x) / 5"}, "u + w - x <= 1", w=moving(max_rate=0.02)),
        0.1 * (1 - math.exp(-2)),
    ),
    "pascals and hours": (
        plant(
            {"y": "v", "v": "1e-6*(1e5*u + 1e8*w - y) - 4e-4*v"},
            "y / 1e5 <= 1",
            horizon=4e4,
            w=moving(-1e-4, 1e-4),
        ),
        0.1 * resonance(),
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_worst_case_has_its_closed_form(name):
    """It may err a little more on the safe side, where it allows for a climb that creeps."""
    study, right = KNOWN[name]
    assert -2e-5 < rise(study) / right - 1 < 1e-4


def test_a_signal_that_circles_in_a_set_is_not_underrated():
    """Its spells are limited, so the excess allows for what they leave."""
    rates = {"p": "a + q - 0.5*p", "q": "b - p - 0.5*q"}
    study = plant(rates, "u + p <= 1", a=moving(), b=moving(), uncertainty=DISC)
    (entry,) = verify(study, {"u": 0.5})["constraints"]
    assert 0.5 - entry["margin"] == pytest.approx(0.1 / 0.5, rel=1e-4)
    assert np.hypot(*entry["disturbance"].values()).max() <= 0.1 * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_a_random_linear_plant_has_the_integral_of_its_absolute_impulse_response(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 6)
    A = rng.normal(size=(size, size)) * 10 ** rng.uniform(-1, 1, (size, 1))
    A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.1, 0.5)) * np.eye(size)
    B, C, D = rng.normal(size=(size, 2)), rng.normal(size=size), rng.normal(size=2) * (seed % 2)
    poles, modes = np.linalg.eig(A)
    time = np.linspace(0, 1, 100_001) ** 2 * 25 / -poles.real.max()
    pulses = (((C @ modes) * np.exp(np.outer(time, poles))) @ np.linalg.solve(modes, B)).real
    right = 0.1 * (np.trapezoid(abs(pulses), time, axis=0) + abs(D)).sum()

    def linear(by_states, by_disturbances):
        names = [*(f"x{k}" for k in range(size)), "a", "b"]
        return " + ".join(map("{:.17g}*{}".format, [*by_states, *by_disturbances], names))

    rates = {f"x{k}": linear(A[k], B[k]) for k in range(size)}
    study = plant(rates, f"u + {linear(C, D)} <= 1", horizon=5, a=moving(), b=moving())
    assert rise(study) == pytest.approx(right, rel=1e-4)


def test_a_resonance_under_max_rate_agrees_with_an_lp():
    time, frequency = np.linspace(0, 60, 1501), math.sqrt(0.96)
    weights = np.exp(-0.2 * time) * np.sin(frequency * time) / frequency * time[1]
    changes = np.diff(np.eye(time.size), axis=0)
    reach = np.full(2 * len(changes), 0.05 * time[1])
    best = linprog(-weights, np.vstack([changes, -changes]), reach, bounds=(-0.1, 0.1))
    assert rise(plant(ringing(), w=moving(max_rate=0.05))) == pytest.approx(-best.fun, rel=5e-4)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.integers(2, 30), st.floats(-2, 0.5))
def test_the_dynamic_programme_solves_its_lp(seed, count, decades):
    rng = np.random.default_rng(seed)
    weights = rng.normal(size=count) * (rng.random(count) < 0.8)
    reaches, start = 10**decades * rng.random(count - 1), rng.random()
    values, changes = rate_limited(weights, reaches, start), np.diff(np.eye(count), axis=0)
    bounds = [(start, start)] + [(0, 1)] * (count - 1)
    best = linprog(-weights, np.vstack([changes, -changes]), np.tile(reaches, 2), bounds=bounds)
    assert values[0] == start and np.all(abs(np.diff(values)) <= reaches + 1e-12)
    assert weights @ values == pytest.approx(-best.fun, abs=1e-6)


def test_the_adjoint_gradient_agrees_with_finite_differences():
    rates = {"y": "v", "v": "k*u*(1 + w) + steady(y)/4 - y - y**3 - (0.2 + u)*v"}
    context = check(plant(rates, w=moving(), k={**moving(0.5, 2, "constant"), "nominal": 1}))
    simulator, table = (
        context.simulator,
        [[0, -0.1, 1.5], [2, -0.1, 1.5], [2, 0, 1.5], [3, 0.09, 1.5]],
    )
    question = simulator.steady_state(np.array([0.5])), np.array(table), 0
    time = simulator.respond(*question[:2]).peak_time[0]
    adjoint, differences = (
        f(simulator, *question, time) for f in (type(simulator).gradient, Simulator.gradient)
    )
    assert np.concatenate(adjoint) == pytest.approx(np.concatenate(differences), rel=2e-3)
