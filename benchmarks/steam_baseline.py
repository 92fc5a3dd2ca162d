"""The steam plant's back-off as an engineer would write it in an afternoon.

CVODES at 1e-9 on 300 times, all 128 corners as the search, and SLSQP with finite differences.
It decisions no code with the product and verifies nothing. With COPIES of each pulverizer there are
too many corners to list, so copies of one pulverizer take the same feeder speed.

    python benchmarks/steam_baseline.py [COPIES]
"""

import itertools
import sys

import casadi as ca
import numpy as np
from scipy.optimize import minimize

copies = int(sys.argv[1]) if len(sys.argv) > 1 else 1
n = 5 * copies
c1, c2, c3, c4, c5, c7, c9, c10 = (
    ca.DM(row * copies)
    for row in (
        [10, 9, 11, 10, 11],
        [2, 1.8, 2.2, 2.1, 1.9],
        [-0.073591, -0.07, -0.075, -0.071, -0.072],
        [0.057306, 0.06, 0.063, 0.059, 0.055],
        [0.001413, 0.0013, 0.0015, 0.0014, 0.00125],
        [0.003, 0.0027, 0.0033, 0.0031, 0.0028],
        [-1.903016, -1.88, -1.93, -1.9, -1.89],
        [-3.0, -2.9, -3.1, -3.1, -3.0],
    )
)

x, rest = ca.SX.sym("x", 3 * n + 5), ca.SX.sym("rest", 3 * n + 5)
u, w = ca.SX.sym("u", 3 * n + 1), ca.SX.sym("w", n + 2)
F, H, C = x[:n], x[n : 2 * n], x[2 * n : 3 * n]
P, S, L, pressure_integral, level_integral = ca.vertsplit(x[3 * n :])
fans, fuel = u[:n] + u[n : 2 * n], ca.sum1(F) / copies
pressure_error, level_error = rest[3 * n] - P, rest[3 * n + 2] - L
target = rest[:n] + 0.2 * 0.75 * (pressure_error + pressure_integral / 50000)
damper = ca.fmin(ca.fmax(u[2 * n : 3 * n] + 100 * (target - F), 0.75), 0.9)
water = u[-1] + 0.05 * (level_error + level_integral / 10)
hot, cold, temperature, valve = damper * H, (1 - damper) * C, w[n], w[n + 1]
rates = ca.vertcat(
    c1 * hot + c2 * cold + c3 * F + c4 * (H + C) * w[:n],
    c5 * fans - hot - cold,
    c7 * fans + c9 * hot + c10 * cold,
    -0.00193 * S * P**0.125
    + 0.014524 * fuel
    - 0.000736 * water
    + 0.00121 * L
    + 0.000176 * temperature,
    10 * valve * ca.sqrt(P) - 0.785716 * S,
    0.00863 * water
    + 0.002 * fuel
    + 0.463 * valve
    - 6e-6 * P**2
    - 0.00914 * L
    - 8.2e-5 * L**2
    - 0.007328 * S,
    pressure_error,
    level_error,
)
margins = ca.Function(
    "margins", [x], [ca.vertcat(S - 110, P - 140, 200 - P, L - 45, 66 - L, F - 5, 9 - F)]
)
nominal = np.r_[[3] * n, 288, 0.8]
balance = ca.substitute(ca.vertcat(rates[:-2], x[-2:]), ca.vertcat(rest, w), ca.vertcat(x, nominal))
newton = ca.rootfinder("steady", "newton", {"x": x, "p": u, "g": balance})
simulate = ca.integrator(
    "plant",
    "cvodes",
    {"x": x, "p": ca.vertcat(u, w, rest), "ode": rates},
    0,
    np.linspace(10, 3000, 300),
    {"abstol": 1e-9, "reltol": 1e-9},
)
guess = np.r_[[7] * n, [0.06] * (2 * n), 170, 130, 55, 0, 0]
lower, upper = np.r_[[18] * (2 * n), [0.8] * n, 175], np.r_[[25.5] * (2 * n), [0.9] * n, 210]


def steady(decisions):
    return newton(guess, decisions).full().ravel()


def cost(decisions):
    state = steady(decisions)
    return 0.25 * decisions[-1] + 10 * state[:n].sum() / copies


def least_margins(decisions, disturbance):
    state = steady(decisions)
    path = simulate(x0=state, p=np.r_[decisions, disturbance, state])["xf"]
    return margins(path).full().min(axis=1)


def optimise(decisions, scenarios):
    limits = [{"type": "ineq", "fun": lambda s: margins(steady(s)).full().ravel()}]
    limits += [{"type": "ineq", "fun": least_margins, "args": (w,)} for w in scenarios]
    return minimize(
        cost,
        decisions,
        method="SLSQP",
        bounds=list(zip(lower, upper, strict=True)),
        constraints=limits,
        options={"eps": 1e-4},
    ).x


ends = [(2.9, 3)] * 5 + [(280, 292), (0.8, 0.85)]
corners = [np.r_[corner[:5] * copies, corner[5:]] for corner in itertools.product(*ends)]
decisions, scenarios = optimise(np.r_[[22] * (2 * n), [0.8] * n, 180], []), []
for _ in range(10):
    found = np.array([least_margins(decisions, corner) for corner in corners])
    broken = {int(np.argmin(column)) for column in found.T if column.min() < -1e-4}
    if not broken:
        break
    scenarios += [corners[index] for index in sorted(broken)]
    decisions = optimise(decisions, scenarios)
print(cost(decisions))
