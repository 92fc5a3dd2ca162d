"""`delay` in a sampled plant, against closed forms and a fixed-step simulation."""

import math

import numpy as np
import pytest
from support import ode_study

from backoff_fw import StudyError, check
from backoff_fw.control import Discretizer, Integration, SampledPlant, markov_parameters

MOVES = np.array([1, 1, -0.5, 0.3, 0.3, -1, 0, 0.8])
PRECISE = Integration(8, 1e-9, 1e-11, parts=2)


def plant(rate, *, delay=0, **tables):
    states = {"y": {"guess": 1, "rate": rate}, **tables.pop("states", {})}
    study = ode_study(states=states, inputs={"v": {"delay": delay}}, **tables)
    model = check(study).model
    return model, model.steady_states.at(np.array([1.0]))


def simulated(model, point, integration, moves=MOVES, step=0.0):
    sampled = SampledPlant(model, 1.0)
    state = sampled.at_rest(point)
    for move in moves:
        sample = sampled.step(point, state, np.array([[move]]), np.array([[step]]), integration)
        state = sample.state
        yield sample


def linear(model, point, **options):
    discretizer = Discretizer(model, 1.0)
    return discretizer.sample(point, discretizer.linearizer.at(point).system, **options)


def by_heun(rate, delay, late, per_sample=2000):
    """`y` after each sample. The grid holds both dead times, and the plant rests at 1."""
    y, back, dt = [1.0], round(delay * per_sample), 1 / per_sample
    moves = np.r_[np.zeros(round(late * per_sample)), MOVES.repeat(per_sample)]
    for k, v in enumerate(moves[: MOVES.size * per_sample].tolist()):
        first = rate(y[k], y[max(k - back, 0)], v)
        y.append(y[k] + dt / 2 * (first + rate(y[k] + dt * first, y[max(k + 1 - back, 0)], v)))
    return np.array(y[per_sample::per_sample])


@pytest.mark.parametrize(("delay", "late"), [(0.013, 0), (0.4, 0.25), (1, 0), (3.37, 1.5)])
def test_a_loop_with_dead_time_follows_a_fixed_step_simulation(delay, late):
    model, point = plant(f"2*u + v - y - delay(y**2, {delay})", delay=late)
    true = by_heun(lambda y, old, v: 2 + v - y - old**2, delay, late)
    for integration, tolerance in ((Integration(8), 2e-3), (PRECISE, 3e-5)):
        found = [sample.state[0, 0] for sample in simulated(model, point, integration)]
        assert found == pytest.approx(true, abs=tolerance)
    true = by_heun(lambda y, old, v: 3 + v - y - 2 * old, delay, late) - 1
    for exact, tolerance in ((False, 1e-4), (True, 2e-6)):
        m = linear(model, point, exact=exact)
        pulse = markov_parameters(m.A, m.B, m.C, m.D, MOVES.size)[1:, 0, 0]
        assert np.convolve(pulse, MOVES)[: MOVES.size] == pytest.approx(true, abs=tolerance)


@pytest.mark.parametrize("delay", [0.001, 2, 2.6])
def test_a_delayed_input_is_sampled_as_the_inputs_own_delay(delay):
    responses = []
    for v, own in ((f"delay(v, {delay})", 0), ("v", delay)):
        tables = {"outputs": {"z": {"value": f"y + {v}"}}, "constraints": {"c": f"y - {v} <= 2"}}
        m = linear(*plant(f"u + {v} + w - y", delay=own, **tables))
        rows, direct = np.vstack([m.C, m.G]), np.block([[m.D, m.F], [m.H, m.J]])
        responses.append((len(m.A), markov_parameters(m.A, np.c_[m.B, m.E], rows, direct, 6)))
    assert responses[0][0] == responses[1][0]
    assert responses[0][1] == pytest.approx(responses[1][1], abs=1e-12)


def test_a_short_pulse_keeps_its_height_and_area_through_a_long_dead_time():
    # After a step, 1000 (f - g) is 1000 t exp(-1000 t): its peak is 1 / e, and its area 0.001.
    lags = {"f": {"guess": 0, "rate": "1000*(w - f)"}, "g": {"guess": 0, "rate": "1000*(f - g)"}}
    limits = {"pulse": "delay(f - g, 7.3) <= 0"}
    model, point = plant("u - y + 1000*delay(f - g, 7.3)", states=lags, constraints=limits)
    samples = list(simulated(model, point, PRECISE, np.zeros(8), step=1.0))
    peaks = [max(part.excess.max() for part in sample.segments) for sample in samples]
    assert peaks == pytest.approx([0] * 7 + [1 / math.e], abs=2e-4)
    assert samples[-1].state[0, 0] - 1 == pytest.approx(math.exp(-0.7) / 0.999**2, rel=2e-4)


def test_jumps_go_around_a_loop_without_a_lag():
    def echo(delay):
        unknowns = {"z": {"guess": 0, "equation": f"z == v + 0.5*delay(z, {delay})"}}
        return plant("u + z - y", unknowns=unknowns)

    *_, last = simulated(*echo(0.7), PRECISE, np.ones(4))
    echoes = np.arange(6)
    assert last.state[0, 0] - 1 == pytest.approx(0.5**echoes @ (1 - np.exp(0.7 * echoes - 4)))
    with pytest.raises(StudyError, match=r"z\.equation: passes jumps on to more than 64 instants"):
        SampledPlant(echo(0.7071)[0], 1.0)
