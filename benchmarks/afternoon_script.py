"""A back-off as an engineer would write it in an afternoon. `baseline.py` gives it its plant.

CVODES at 1e-9 on 300 times, all corners as the search, and SLSQP with finite differences on the
scenarios found. It shares no code with the product, stops at the horizon, and verifies nothing.
"""

import itertools
import json
import sys
from pathlib import Path

import casadi as ca
import numpy as np
from scipy.optimize import minimize

TIMES, TOLERANCE, ROUNDS = 300, 1e-9, 10
STEP = 1e-4  # Of a finite difference, well above the integrator's noise.
BROKEN = -1e-4  # A margin below this is a violation.

plant = json.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))
equations = ca.Function.deserialize(plant["equations"])
x, z, u, inputs, w, rest = equations.sx_in()
rates, residuals, excess, objective, _ = equations(x, z, u, 0 * inputs, w, rest)
state, given = ca.vertcat(x, z), ca.vertcat(u, w, rest)
nominal, guess, horizon = plant["nominal"], plant["guess"], plant["horizon"]

margins = ca.Function("margins", [state, given], [-excess])
value = ca.Function("value", [state, given], [objective])
# An integral starts from its given value, whatever its rate.
rows = [x[i] - guess[i] if pinned else rates[i] for i, pinned in enumerate(plant["pinned"])]
balance = ca.substitute(
    ca.vertcat(*rows, residuals), ca.vertcat(w, rest), ca.vertcat(*nominal, state)
)
newton = ca.rootfinder("steady", "newton", {"x": state, "p": u, "g": balance})
if horizon:
    simulate = ca.integrator(
        "plant",
        "idas" if z.numel() else "cvodes",
        {"x": x, "z": z, "p": given, "ode": rates, "alg": residuals},
        0,
        np.linspace(horizon / TIMES, horizon, TIMES),
        {"abstol": TOLERANCE, "reltol": TOLERANCE},
    )
else:
    settle = ca.rootfinder(
        "plant", "newton", {"x": state, "p": given, "g": ca.vertcat(rates, residuals)}
    )


def at_rest(function, decisions):
    steady = newton(guess, decisions).full().ravel()
    return function(steady, np.r_[decisions, nominal, steady]).full().ravel()


def least_margins(decisions, disturbance):
    steady = newton(guess, decisions).full().ravel()
    p = np.r_[decisions, disturbance, steady]
    if horizon:
        run = simulate(x0=steady[: x.numel()], z0=steady[x.numel() :], p=p)
        path = ca.vertcat(run["xf"], run["zf"]) if z.numel() else run["xf"]
    else:
        path = settle(steady, p)
    return margins(path, p).full().min(axis=1)


def optimise(decisions, scenarios):
    limits = [{"type": "ineq", "fun": lambda s: at_rest(margins, s)}]
    limits += [{"type": "ineq", "fun": least_margins, "args": (w,)} for w in scenarios]
    return minimize(
        lambda s: plant["sense"] * at_rest(value, s)[0],
        decisions,
        method="SLSQP",
        bounds=plant["bounds"],
        constraints=limits,
        options={"eps": STEP},
    )


def back_off():
    corners = list(itertools.product(*plant["ranges"]))
    best, scenarios = optimise(plant["decisions"], []), []
    for _ in range(ROUNDS):
        found = np.array([least_margins(best.x, corner) for corner in corners])
        broken = {int(np.argmin(column)) for column in found.T if not column.min() >= BROKEN}
        if not broken:
            return {"objective": at_rest(value, best.x)[0]}
        scenarios += [corners[index] for index in sorted(broken)]
        best = optimise(best.x, scenarios)
    return {"failure": f"a corner still breaks a limit after {ROUNDS} rounds"}


try:
    print(json.dumps(back_off()))
except RuntimeError:
    print(json.dumps({"failure": "Newton's method or the integrator failed"}))
