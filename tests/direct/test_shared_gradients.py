"""The gradients of many limits come from one run, and are those of each limit alone."""

import numpy as np
import pytest
from support import ode_study

from backoff_fw import check
from backoff_fw_direct.sensitivities import Sensitivities

LAGS = np.arange(1, 9)


def ringing(*, through_unknowns=False, disturbances=1, **study):
    """Eight loops of damping 0.2, each slower than the last: `x` follows `u^2 + u*w`."""
    size = {"size": LAGS.size}
    drive = "z" if through_unknowns else "(u^2 + u*sum(w))"
    unknowns = {"z": {"guess": 1, "equation": "2*z == 2*u^2 + 2*u*sum(w)"}}
    return ode_study(
        horizon=200,
        study=study,
        parameters={"lag": LAGS.tolist()},
        disturbances={"w": {"min": 0, "max": 1, "nominal": 0, "size": disturbances}},
        states={
            "x": size | {"guess": 1, "rate": "v / lag"},
            "v": size | {"guess": 0, "rate": f"({drive} - x - 0.4*v) / lag"},
        },
        unknowns=unknowns if through_unknowns else {},
        constraints={"high": "x^2 <= 9"},
    )


def all_gradients(simulator, point, step):
    times = simulator.respond(point, step).peak_time
    return np.array([np.hstack(simulator.gradient(point, step, *p)) for p in enumerate(times)])


def closed_form(u, step, overshoot):
    top = u**2 + overshoot * u * step.sum()
    return 2 * top * np.r_[2 * u + overshoot * step.sum(), np.full(step.size, overshoot * u)]


@pytest.mark.parametrize("through_unknowns", [False, True])
@pytest.mark.parametrize("transients", [True, False])
def test_one_run_gives_the_gradient_of_each_peak(through_unknowns, transients, monkeypatch):
    monkeypatch.delattr(Sensitivities, "_of_one_peak")
    simulator = check(ringing(through_unknowns=through_unknowns, transients=transients)).simulator
    point, step = simulator.steady_state(np.array([1.2])), np.array([0.7])
    overshoot = 1 + transients * np.exp(-np.pi * 0.2 / np.sqrt(1 - 0.2**2))
    expected = np.tile(closed_form(1.2, step, overshoot), (LAGS.size, 1))
    assert all_gradients(simulator, point, step) == pytest.approx(expected, rel=2e-5)


def test_where_sundials_fails_many_directions_need_no_run_each(monkeypatch):
    monkeypatch.setattr(Sensitivities, "of_peak", lambda *_: None)
    context = check(ringing(disturbances=9))
    point, step = context.simulator.steady_state(np.array([1.2])), np.full(9, 0.1)
    overshoot = 1 + np.exp(-np.pi * 0.2 / np.sqrt(1 - 0.2**2))
    expected = np.tile(closed_form(1.2, step, overshoot), (LAGS.size, 1))
    assert all_gradients(context.simulator, point, step) == pytest.approx(expected, rel=1e-3)
    assert context.counts["simulations"] == 1


def test_a_time_that_is_not_the_peaks_gets_a_run_of_its_own():
    simulator = check(ringing()).simulator
    point, step = simulator.steady_state(np.array([1.2])), np.array([0.7])
    all_gradients(simulator, point, step)
    settled = np.hstack(simulator.gradient(point, step, 0, 150.0))
    assert settled == pytest.approx(closed_form(1.2, step, 1), rel=2e-5)


def test_a_peak_on_a_kink_moves_along_it():
    """`min(1 - exp(-t), k*u*exp(-t))` peaks where the two meet, at `k*u / (1 + k*u)`."""
    study = ode_study(
        parameters={"k": LAGS.tolist()},
        states={"y": {"guess": 0, "rate": "w - y"}},
        constraints={"high": "min(y, k*u*(w - y)) <= 1"},
    )
    simulator = check(study).simulator
    found = all_gradients(simulator, simulator.steady_state(np.array([1.2])), np.ones(1))
    share = LAGS / (1 + 1.2 * LAGS)
    assert found == pytest.approx(np.c_[share**2 / LAGS, 1.2 * share], rel=1e-3)


def test_finite_differences_serve_all_limits_too():
    context = check(ringing(disturbances=2)).with_part("simulator", "scipy", tolerance=1e-7)
    point, step = context.simulator.steady_state(np.array([1.2])), np.array([0.3, 0.4])
    expected = closed_form(1.2, step, 1 + np.exp(-np.pi * 0.2 / np.sqrt(1 - 0.2**2)))
    found = all_gradients(context.simulator, point, step)
    assert found == pytest.approx(np.tile(expected, (LAGS.size, 1)), rel=2e-2)
    assert (
        context.counts["simulations"] == 2 + 3
    )  # The response twice, and a step in each of three.
