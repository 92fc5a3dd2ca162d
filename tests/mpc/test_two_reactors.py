"""The verified point, checked again on equations written here, with SciPy and the public MPC."""

import copy
import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import example

import backoff_fw
from backoff_fw_mpc import Controller
from backoff_fw_mpc.method import Mpc

LOW, HIGH = np.array([19.5, 19.5, 295, 295]), np.array([20.5, 20.5, 305, 305])
SAMPLES = 70
# From a search with 80 walkers and 45 rounds. A sign is a sample, in tenths of the range; # is all.
RARE = (
    "111111111111111111111#################000#######30##33###",
    "1111111111111111111112##25#5########550005555##520225555#",
    "111111111111111111111#################00##############11#",
    "#####################0##00##0#0000000#0000#0#00###000000#",
)


@pytest.fixture(scope="module")
def result():
    return backoff_fw.run(example("two-reactors"))


def sequences(result, randoms):
    worst = [
        np.column_stack(list(entry["disturbance"].values())) for entry in result["constraints"]
    ]
    worst = [one[np.minimum(np.arange(SAMPLES), len(one) - 1)] for one in worst]
    corners = [np.tile(c, (SAMPLES, 1)) for c in itertools.product(*zip(LOW, HIGH, strict=True))]
    rng = np.random.default_rng(7)
    spells = [
        rng.integers(0, 2, (SAMPLES, 4)).repeat(1 + i % 9, 0)[:SAMPLES] for i in range(randoms)
    ]
    return np.array([*worst, *corners, *(LOW + (HIGH - LOW) * spell for spell in spells)])


def largest_violation(controller, point, upsets):
    Q1, Q2, coolant1, coolant2 = point["decisions"].values()
    loops = [copy.copy(controller) for _ in upsets]
    state, worst = np.tile(list(point["states"].values()), (len(upsets), 1)).T, -np.inf

    def outlets(T1, T2):
        return (0.35 * T1 + 0.35 * inlet1) / 0.7, (0.35 * T2 + 0.8 * inlet2) / 1.15

    def rates(_, flat, Cf1, Cf2, Tf1, Tf2):
        C1, T1, C2, T2 = flat.reshape(4, -1)
        r1, r2 = 2.7e8 * np.exp(-6000 / T1) * C1, 2.7e8 * np.exp(-6000 / T2) * C2
        outlet1, outlet2 = outlets(T1, T2)
        return np.r_[
            Q1 / 5 * (Cf1 - C1) - r1,
            Q1 / 5 * (Tf1 - T1) + 5 * r1 - 0.07 * (T1 - outlet1),
            (Q1 * (C1 - C2) + Q2 * (Cf2 - C2)) / 5 - r2,
            (Q1 * (T1 - T2) + Q2 * (Tf2 - T2)) / 5 + 5 * r2 - 0.07 * (T2 - outlet2),
        ]

    for upset in upsets.transpose(1, 2, 0):
        seen = [dict(zip(point["states"], column, strict=True)) for column in state.T]
        trims = np.array([list(c.step(y).values()) for c, y in zip(loops, seen, strict=True)])
        assert abs(trims).max() <= 30
        inlet1, inlet2 = coolant1 + trims[:, 0], coolant2 + trims[:, 1]
        times = np.linspace(0, 1, 41)
        found = solve_ivp(
            rates, (0, 1), state.ravel(), args=upset, t_eval=times, rtol=1e-9, atol=1e-11
        )
        path = found.y.T.reshape(times.size, 4, -1)
        state, (_, T1, C2, T2) = path[-1], path.transpose(1, 0, 2)
        outlet, inlet = np.array(outlets(T1, T2)), np.array([inlet1, inlet2])
        shares = T1 / 350, T2 / 350, C2 / 0.3, outlet / 310, inlet / 300, 200 / outlet, 200 / inlet
        worst = max(worst, (Q1 + Q2) / 0.8 - 1, *(share.max() - 1 for share in shares))
    return worst


def test_it_earns_more_than_a_clipped_lqr(result):
    assert result.status == "solved"
    assert 141.73 < result["backoff"]["objective"] < result["policies"]["foresight"]
    # The searches for a tuning and for sequences are local: seeds differ by this much.
    assert result["backoff"]["objective"] == pytest.approx(142.36, abs=0.06)
    policies = {"foresight": 143.0791, "causal": 141.4655, "none": 139.3875}
    assert result["policies"] == pytest.approx(policies, abs=2e-4)
    assert result["verification"]["violation"] <= 1e-6
    assert result["verification"]["scenarios"] > 216


def test_the_nonlinear_loop_keeps_every_limit(result):
    controller = Controller.from_result(result)
    assert controller.tuning == result["controller"]
    assert largest_violation(controller, result["backoff"], sequences(result, 200)) <= 1e-6


def test_it_holds_a_rare_sequence_that_one_search_often_misses(result):
    tenths = np.array([["0123456789#".index(sign) for sign in row] for row in RARE]).T
    rare = (LOW + (HIGH - LOW) * tenths / 10)[None]
    assert largest_violation(Controller.from_result(result), result["backoff"], rare) <= 1e-6

    warmer = {**result["backoff"]["decisions"], "coolant2": 289.85}
    controller = Controller(example("two-reactors", controller=result["controller"]), warmer)
    point = {"decisions": warmer, "states": controller.setpoints}
    assert largest_violation(controller, point, rare) > 1e-5


def test_the_same_loop_fails_at_the_nominal_optimum(result):
    study, nominal = example("two-reactors", controller=result["controller"]), result["nominal"]
    controller = Controller(study, nominal["decisions"])
    assert largest_violation(controller, nominal, sequences(result, 0)) > 0.01


def test_the_summary_has_every_objective_on_one_scale(result):
    (table,) = [b for b in Mpc.summarize(result).blocks if b.title == "What control is worth"]
    names = [row[0].split()[0] for row in table.rows]
    assert names == ["nominal", "foresight", "this", "causal", "no"]
    titles = [chart.title for chart in Mpc.charts(result)]
    assert {"What control is worth", "Worst sequence for temperature2"} <= set(titles)
