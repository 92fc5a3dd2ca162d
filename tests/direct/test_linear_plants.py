"""Random stable linear plants against the back-off that their step responses give."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize_scalar
from support import example, ode_study

from backoff_fw import check, run


def largest_rise(A, E, row):
    """max over t and |w| <= 1 of row . x(t), from the eigenvectors."""
    poles, modes = np.linalg.eig(A)
    left, right = row @ modes, np.linalg.solve(modes, E)

    def rise(t):
        return abs((left * np.expm1(np.multiply.outer(t, poles)) / poles @ right).real).sum(axis=-1)

    times = np.r_[0, np.geomspace(1e-3, 2e3, 40_000)]
    best = int(np.argmax(rise(times)))
    bounds = times[max(best - 1, 0)], times[min(best + 1, times.size - 1)]
    return -minimize_scalar(lambda t: -rise(t), bounds=bounds, options={"xatol": 1e-10}).fun


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.integers(1, 4), st.integers(1, 6))
def test_random_stable_plants(seed, states, disturbances):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(states, states))
    A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.1, 1)) * np.eye(states)
    B, E = rng.normal(size=(states, 2)), 0.1 * rng.normal(size=(states, disturbances))
    C, profit = rng.normal(size=(3, states)), rng.normal(size=2)
    rises = np.array([largest_rise(A, E, row) for row in C])
    limits = rises + rng.uniform(0.1, 1, 3)
    expected = linprog(-profit, -C @ np.linalg.solve(A, B), limits - rises, bounds=(-1, 1))
    study = ode_study(
        horizon=5,
        decisions={"u": {"size": 2, "min": -1, "max": 1}},
        disturbances={"w": {"size": disturbances, "min": -1, "max": 1}},
        states={
            "x": {
                "size": states,
                "guess": 0,
                "rate": lambda x, u, w: A @ np.atleast_1d(x) + B @ u + E @ np.atleast_1d(w),
            }
        },
        constraints={"limit": lambda x: C @ np.atleast_1d(x) - limits},
        maximize=lambda u: profit @ u,
    )
    result = run(study)
    assert result.status == "solved"
    assert result["backoff"]["objective"] == pytest.approx(-expected.fun, abs=2e-5)
    prices = [entry["price"] for entry in result["constraints"]]
    assert prices == pytest.approx(-expected.ineqlin.marginals, rel=1e-3, abs=1e-4)


DAE = ode_study(
    states={"y": {"guess": 0.5, "rate": "v"}, "v": {"guess": 0, "rate": "z - y - 0.4*v"}},
    unknowns={"z": {"guess": 0.5, "equation": "z + z**3 == u + 0.3*w - 0.1*(y - steady(y))"}},
    constraints={"limit": "y + 0.2*z <= 1"},
)


@pytest.mark.parametrize(("study", "row"), [(example("steam-plant"), 4), (DAE, 0)])
def test_sensitivities_and_the_second_simulator(study, row):
    context = check(study)
    layout, first = context.model.layout, context.simulator
    second = context.with_part("simulator", "scipy", tolerance=1e-11).simulator
    point = first.steady_state(layout.decisions.nominal + 0.01)
    disturbance = layout.disturbances.upper - 0.02
    response = first.respond(point, disturbance)
    assert second.respond(point, disturbance).peak == pytest.approx(response.peak, abs=2e-5)
    exact = first.gradient(point, disturbance, row, response.peak_time[row])
    differences = second.gradient(point, disturbance, row, response.peak_time[row])
    # One-sided differences carry a first-order error.
    for found, expected in zip(exact, differences, strict=True):
        assert found == pytest.approx(expected, rel=1e-2, abs=2e-3 * abs(expected).max())


def test_algebraic_unknowns_give_the_answer_of_the_plain_equations():
    study = ode_study(
        states={"y": {"guess": 0.5, "rate": "v"}, "v": {"guess": 0, "rate": "log(z) - 0.4*v"}},
        unknowns={"z": {"guess": 1, "equation": "log(z) == u + 0.1*w - y"}},
    )
    assert run(study)["backoff"]["objective"] == pytest.approx(0.8473379, abs=1e-5)
