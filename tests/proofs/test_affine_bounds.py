"""The bounds for affine plants, against closed forms and a simulation by matrix exponentials."""

import math

import casadi as ca
import numpy as np
import pytest
from attrs import evolve
from pytest import approx
from scipy.linalg import expm
from scipy.optimize import linprog
from support import ode_study

import backoff_fw
from backoff_fw._proofs.affine_plant import AffinePlant
from backoff_fw._proofs.affine_proof import AffineProof
from backoff_fw._proofs.rate_program import chain_bound, solve_chain
from backoff_fw.api import Signal, UncertaintySet

STEP, ANY, CONSTANT = ("step", np.inf), ("any", np.inf), ("constant", np.inf)


def worst(A, B, C, motions, D=0, ranges=(-1, 1), cut=None, enough=-np.inf, **settings):
    """The tightest bound on `C x + D w`, the disturbance that should reach it, and the box."""
    A, B, count = np.array(A, float), np.array(B, float), len(motions)
    study = ode_study(
        disturbances={"w": {"size": count, "min": ranges[0], "max": ranges[1], "nominal": 0}},
        states={"y": {"guess": 0, "rate": "u + sum(w) - y"}},
        study=settings,
    )
    context, w = backoff_fw.check(study), ca.SX.sym("w", count)
    cut = cut and UncertaintySet(("cut",), ca.Function("excess", [w], [cut(w)]))
    kinds, rates = zip(*motions, strict=True)
    context.box = evolve(context.box, motion=kinds, max_rate=np.array(rates), uncertainty=cut)
    D = np.append(np.broadcast_to(D, count), 0.0)[None]
    plant = AffinePlant(
        A, np.pad(B, ((0, 0), (0, 1))), np.array([C], float), D, np.zeros(1), np.zeros(1, int)
    )
    proof = AffineProof(context, plant, np.ones(1), enough).run()
    return proof.bounds[0], proof.scenarios, context.box


def simulated_peak(A, B, C, D, box, scenario, after=0.0):
    signal, (n, m) = Signal.of(scenario, box), np.shape(B)
    flow = np.zeros((n + 2 * m, n + 2 * m))
    flow[:n, :n], flow[:n, n : n + m], flow[n : n + m, n + m :] = A, B, np.eye(m)
    x = -np.linalg.solve(A, B @ (signal.values[0] * box.having("constant")))
    times = np.append(signal.time, signal.time[-1] + np.linspace(0, after, 400))
    values = np.vstack([signal.values, np.tile(signal.values[-1], (400, 1))])
    peak = C @ x + D @ (signal.values[0] * box.having("constant"))
    for span, start, end in zip(np.diff(times), values, values[1:], strict=False):
        if span > 0:
            x = (expm(flow * span) @ np.r_[x, start, (end - start) / span])[:n]
        peak = max(peak, C @ x + D @ end)
    return peak


def resonance(damping):
    return [[0, 1], [-1, -2 * damping]], [[0], [1]], [1, 0]


@pytest.mark.parametrize("damping", [0.2, 0.002])
def test_a_resonance(damping):
    decay = math.exp(-math.pi * damping / math.sqrt(1 - damping**2))
    exact = {STEP: 1 + decay, ANY: (1 + decay) / (1 - decay), CONSTANT: 1}
    for motion, peak in exact.items():
        assert peak <= worst(*resonance(damping), [motion])[0] <= peak * (1 + 1e-7)


@pytest.mark.parametrize("fast", [1e3, 1e9])
def test_a_spike_far_shorter_than_the_slow_mode(fast):
    """`t exp(-t)` in the fast time, from a double pole, in a basis that hides the modes."""
    A = np.array([[-fast, 0, 0], [fast, -fast, 0], [0, 0, -1]])
    B, C, mix = np.array([[fast], [0], [1]]), np.array([1, -1, 0.1]), np.eye(3)
    mix[0, 2] = mix[1, 2] = 0.5
    plant = mix @ A @ np.linalg.inv(mix), mix @ B, C @ np.linalg.inv(mix)
    assert worst(*plant, [STEP], ranges=(0, 1))[0] == approx(1 / math.e + 0.1 / fast, abs=2e-6)
    assert worst(*plant, [ANY])[0] == approx(2 / math.e + 0.1, abs=5 / fast + 2e-6)


def test_a_long_chain_of_equal_lags():
    A, B, C = np.eye(30, k=-1) - np.eye(30), np.eye(30)[:, :1], np.eye(30)[-1]
    assert 1 <= worst(A, B, C, [ANY])[0] <= 1 + 1e-7
    assert 2 <= worst(A, B, C, [ANY], D=-1)[0] <= 2 + 1e-7


@pytest.mark.parametrize("rate", [0.05, 1, 30])
def test_a_washout_under_a_limited_rate(rate):
    """`w - lag(w)` is largest at the end of one ramp across the whole range."""
    peak = rate * (1 - math.exp(-2 / rate))
    assert peak <= worst([[-1]], [[1]], [-1], [("any", rate)], D=1)[0] <= peak + 1e-7


def test_the_chain_program_against_the_simplex_method():
    rng = np.random.default_rng(0)
    for size in rng.integers(2, 40, 30):
        levels = rng.normal(size=size).round(1)
        moves = rng.choice([0, 0.1, 0.7, 9], size - 1)
        rows = np.diff(np.eye(size), axis=0)
        gains = np.diff(levels, prepend=0)
        best = -linprog(-gains, np.vstack([rows, -rows]), np.tile(moves, 2), bounds=(-1, 2)).fun
        w, dual = solve_chain(levels, moves, -1, 2)
        assert (gains @ w, chain_bound(levels, moves, -1, 2, dual)) == approx((best, best))


@pytest.mark.parametrize("seed", range(8))
def test_on_random_plants_the_bound_is_reached_and_never_passed(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 6)
    A = rng.normal(size=(n, n))
    A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.2, 1)) * np.eye(n)
    B, C, D = rng.normal(size=(n, 3)), rng.normal(size=n), rng.normal(size=3) * (seed % 2)
    motions = [
        [STEP, ANY, CONSTANT, ("any", rng.uniform(0.2, 3))][i] for i in rng.integers(0, 4, 3)
    ]
    bound, (scenario,), box = worst(A, B, C, motions, D, ranges=(-0.5, 1))
    if scenario.ndim == 1:
        assert bound - 2e-2 <= simulated_peak(A, B, C, D, box, scenario, 40) <= bound
        return
    signal = Signal.of(scenario, box)
    is_limited = np.isfinite(box.max_rate)
    allowed = np.outer(np.diff(signal.time), box.max_rate[is_limited])
    assert np.all(abs(np.diff(signal.values[:, is_limited], axis=0)) <= allowed + 1e-9)
    assert bound - 1e-6 <= simulated_peak(A, B, C, D, box, scenario) <= bound


def test_a_conserved_amount_is_no_integrator():
    """Two tanks of unequal areas, and a pump from one to the other."""
    A, B = [[-1 / 3, 1 / 3], [1 / 7, -1 / 7]], [[1 / 3], [-1 / 7]]
    assert worst(A, B, [1, 0], [ANY])[0] == approx(0.7)
    assert worst(A, [[1 / 3], [0]], [1, 0], [STEP])[0] == np.inf


def test_an_integrator_up_to_the_horizon():
    plant = [[0, 0], [1, -1]], [[1], [0]], [0, 1]
    bound = worst(*plant, [STEP], horizon=3.3, beyond_horizon=False)[0]
    assert bound == approx(2.3 + math.exp(-3.3), abs=1e-8)


TWO = [[0, 1], [-1, -0.6]], [[0, 0.8], [1, 0]], [1, 0]
SETS = {
    "disc": (lambda w: w.T @ w - 1, lambda s: np.hypot(*s)),
    "budget": (lambda w: w[0].fabs() + w[1].fabs() - 1, lambda s: abs(s).max(axis=0)),
    "cubic": (
        lambda w: w[0].fabs() ** 3 + w[1].fabs() ** 3 - 1,
        lambda s: np.linalg.norm(s, 1.5, 0),
    ),
}


@pytest.mark.parametrize("name", SETS)
def test_sets_against_their_dual_norms(name):
    if name == "cubic":
        pytest.importorskip("pyscipopt")
    (cut, norm), (A, B, C) = SETS[name], map(np.array, TWO)
    poles, modes = np.linalg.eig(A)
    time, weights = np.linspace(0, 70, 200_001), (C @ modes) * np.linalg.solve(modes, B).T
    steps = ((weights / poles) @ np.expm1(np.outer(poles, time))).real
    peaks = {STEP: norm(steps).max(), ANY: norm(np.diff(steps)).sum()}
    # Under any signal, a set that is not known to be convex counts as its box.
    gaps = {STEP: 1e-2, ANY: 1} if name == "cubic" else {STEP: 1e-7, ANY: 2e-3}
    for motion, peak in peaks.items():
        enough = peak + gaps[motion]
        assert peak <= worst(*TWO, [motion] * 2, cut=cut, enough=enough)[0] <= enough
