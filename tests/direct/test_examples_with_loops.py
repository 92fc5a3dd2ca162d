"""The evaporator and the column, against a simulator and equations of this file's own."""

import itertools

import numpy as np
from fixed_steps import responses
from pytest import approx
from scipy.optimize import fsolve
from support import example

from backoff_fw import check, sweep


def evaporator(loops, fixed, F1=10, X1=5, T200=25):
    """`loops` has, for each valve under control: the state, the set point and the tuning."""
    ends = {"F2": (0, 4), "P100": (100, 400), "F200": (100, 400)}

    def rates(now, _):
        (_, X2, P2), valves, resets = now[:3], dict(fixed), []
        for (name, (state, target, gain, time)), reset in zip(loops.items(), now[3:], strict=True):
            valves[name] = np.clip(gain * (target - now[state]) + reset, *ends[name])
            resets.append((valves[name] - reset) / time)
        F2, P100, F200 = (valves[name] for name in ends)
        T2 = 0.5616 * P2 + 0.3126 * X2 + 48.43
        F4 = (0.16 * (F1 + 50) * (0.1538 * P100 + 90 - T2) - 0.07 * F1 * (T2 - 40)) / 38.5
        F5 = 0.9576 * F200 * (0.507 * P2 + 55 - T200) / (0.14 * F200 + 6.84) / 38.5
        return (F1 - F4 - F2) / 20, (F1 * X1 - F2 * X2) / 20, (F4 - F5) / 4, *resets

    return rates


def evaporator_margins(variant, decisions):
    X2, P2 = decisions.get("X2_set"), decisions.get("P2_set")
    loops = {"F2": (0, 1, -2, 40), "P100": (1, X2, 5, 40), "F200": (2, P2, -20, 10)}
    if variant == "product flow on composition":
        loops |= {"F2": (1, X2, -0.5, 5), "P100": (0, 1, -200, 20)}
    loops = {name: loop for name, loop in loops.items() if name not in decisions}
    guess = [1, X2 or 30, P2 or 55, *({"F2": 2}.get(name, 210) for name in loops)]
    rest = fsolve(evaporator(loops, decisions), guess, args=(None,))
    corners = np.array(list(itertools.product((9.7, 10.3), (4.7, 5.3), (22, 28)))).T
    rates = evaporator(loops, decisions, *corners)
    path = responses(rates, np.outer(rest, [1] * 8), 100, 0.1)
    path = np.concatenate([path, responses(rates, path[-1], 900, 0.5)])  # The pressure is slow.
    (L2, X2, P2), (most_L2, _, most_P2) = path.min(axis=(0, 2))[:3], path.max(axis=(0, 2))[:3]
    return {"L2.min": L2 - 0.3, "L2.max": 2 - most_L2, "X2.min": X2 - 25} | {
        "P2.min": P2 - 40,
        "P2.max": 80 - most_P2,
    }


def test_the_evaporators_control_structures():
    cases = sweep(example("evaporator"), workers=0)["cases"]
    assert [case["variant"] for case in cases] == [
        "product flow on composition",
        "steam on composition",
        "no pressure loop",
        "no composition loop",
    ]
    for case in cases:
        result = case["result"]
        own = evaporator_margins(case["variant"], result["backoff"]["decisions"])
        assert {e["name"]: e["margin"] for e in result["constraints"]} == approx(own, abs=2e-3)
        assert own["X2.min"] == approx(0, abs=2e-4)
        assert result["warnings"] == []
    # The optimal steady state that the literature on economic MPC gives.
    nominal = cases[0]["result"]["nominal"]
    assert nominal["states"]["P2"] == approx(49.743, abs=2e-3)
    assert [nominal["loops"][name]["output"] for name in ("P100", "F200")] == approx(
        [191.713, 215.888], abs=0.01
    )


def column(V, target, z):
    def rates(now, late):
        x, reset = now[:41], now[41]
        L = -10 * (target - (1 - late[40])) + reset
        up = V * 1.5 * x[:-1] / (1 + 0.5 * x[:-1])
        down = np.concatenate([(L + 1) * x[1:21], L * x[21:]])
        change = np.zeros_like(x)
        change[:-1] += down - up
        change[1:] += up - down
        change[0] -= (L + 1 - V) * x[0]
        change[20] += z
        change[40] -= (V - L) * x[40]
        return np.concatenate([change / 0.5, [(L - reset) / 40]])

    return rates


def test_the_columns_answer_just_meets_both_limits():
    """The whole search is too slow for a test. Two limits that bind fix the two decisions."""
    context, V, target = check(example("column")), 3.799273, 0.006146205
    point = context.model.steady_states.at(np.array([V, target]))
    assert column(V, target, 0.5)(point.states, point.states) == approx(0, abs=1e-10)
    feeds = np.array([0.45, 0.55])
    path = responses(column(V, target, feeds), np.outer(point.states, [1, 1]), 200, 0.025, 5)
    own = np.array([1 - path[:, 40].min(axis=0), path[:, 0].max(axis=0)]).T - 0.01
    assert context.simulator.peaks(point, list(feeds[:, None]))[0] == approx(own, abs=1e-7)
    assert own.max(axis=0) == approx([0, 0], abs=1e-7)


def test_the_column_is_column_a():
    """With 1 % of impurity at both ends, Skogestad's flows are 2.70629 and 3.20629."""
    point = check(example("column")).model.steady_states.at(np.array([3.20629, 0.01]))
    assert point.states[[0, 41]] == approx([0.01, 2.70629], 1e-5)
