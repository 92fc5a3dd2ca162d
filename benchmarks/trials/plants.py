"""Five kinds of nonlinear plant with random figures, and a simulator that shares no code with ours.

Each has the decisions `a` and `b` in [0, 1], and the disturbances `p` and `q` in [-1, 1].
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import exp, fmax, fmin
from scipy.integrate import odeint
from scipy.optimize import approx_fprime, root

_LATE = 30  # Horizons, by which every plant has settled.


class Plant(NamedTuple):
    """Functions of the names in their arguments. Each `limited` quantity gets an upper limit."""

    rates: dict[str, Callable]
    start: list[float]
    limited: list[Callable]
    profit: Callable
    horizon: float

    def evaluate(self, functions, states, decisions, disturbances):
        names = [*self.rates, "a", "b", "p", "q"]
        known = dict(zip(names, [*states, *decisions, *disturbances], strict=True))
        return [function(*map(known.get, _arguments(function))) for function in functions]

    def rest(self, decisions, near):
        """The steady state near some states, or None if there is no stable one."""

        def rates(states):
            return np.array(self.evaluate(self.rates.values(), states, decisions, (0, 0)))

        with np.errstate(all="ignore"):
            states = root(rates, near, tol=1e-13).x
            if not np.all(abs(rates(states)) < 1e-7):
                return None
            poles = np.linalg.eigvals(approx_fprime(states, rates, 1e-7))
        return states if poles.real.max() < 0 else None

    def settled(self, decisions):
        """Where the plant comes to rest from its `start`, or None."""
        return self.rest(decisions, self.paths(decisions, self.start, [(0, 0)], 50)[-1, :, 0])

    def paths(self, decisions, start, steps, samples, tolerance=1e-7):
        """The states by time, state and step. All steps are integrated as one system."""
        steps, size = np.transpose(steps), len(start)

        def rates(flat, _):
            states = flat.reshape(-1, size).T
            return np.ravel(self.evaluate(self.rates.values(), states, decisions, steps), "F")

        times = np.r_[np.linspace(0, 1, samples), np.geomspace(1.01, _LATE, samples // 4)]
        band = {"ml": size - 1, "mu": size - 1, "mxstep": 5000}
        with warnings.catch_warnings(action="ignore"):
            flat, report = odeint(
                rates,
                np.tile(start, steps.shape[1]),
                self.horizon * times,
                rtol=tolerance,
                atol=tolerance,
                full_output=True,
                **band,
            )
        flat = flat if report["message"] == "Integration successful." else np.nan * flat
        return flat.reshape(times.size, -1, size).transpose(0, 2, 1)

    def peaks(self, decisions, rest, steps, samples, tolerance=1e-7):
        """The highest value of each limited quantity; infinite if the plant cannot be followed."""
        states = self.paths(decisions, rest, steps, samples, tolerance).transpose(1, 0, 2)
        values = self.evaluate(self.limited, states, decisions, np.transpose(steps))
        return np.nan_to_num([np.max(value) for value in values], nan=np.inf)


def _arguments(function):
    return function.__code__.co_varnames[: function.__code__.co_argcount]


def resonant(draw):
    """Two masses on stiffening springs. `b` buys damping, and `a` loads the first."""
    least, spring, mass, cubic = draw(0.05, 0.2), draw(0.3, 2), draw(0.5, 2), draw(0, 0.5)
    push, pull, price = draw(0.05, 0.3), draw(0.05, 0.2), draw(0.2, 1.5)
    return Plant(
        {
            "x": lambda v: v,
            "v": lambda x, v, y, a, b, p: (
                2 * a + push * p - x - cubic * x**3 - (least + b) * v + spring * (y - x)
            ),
            "y": lambda s: s,
            "s": lambda x, y, s, q: (spring * (x - y) - least * s + pull * q) / mass,
        },
        [0.5, 0, 0.5, 0],
        [lambda y: y, lambda x, y: x - y],
        lambda y, b: 1 + y - price * b**2,
        120,
    )


def stiff(draw):
    """A reactor with a fast equilibrium and a slow wall. `a` is its flow, and `b` its heating."""
    fast, wall, loss, price = 10 ** draw(3, 6), draw(5, 50), draw(0.1, 0.6), draw(0.05, 0.3)
    ratio, feed = draw(0.5, 2), draw(0.05, 0.2)
    return Plant(
        {
            "A": lambda A, B, a, p: (0.2 + a) * (1 + feed * p - A) - fast * (A - ratio * B),
            "B": lambda A, B, T, a: fast * (A - ratio * B) - (0.2 + a + exp(2 * T)) * B,
            "C": lambda B, C, T, a: exp(2 * T) * B - (0.2 + a) * C - loss * exp(3 * T) * C**2,
            "T": lambda T, b, q: (b + 0.1 * q - T) / wall,
        },
        [0.3, 0.3, 0.3, 0.5],
        [lambda A: A, lambda C, T: exp(3 * T) * C**2],
        lambda C, a, b: 1 + (0.2 + a) * C - price * b**2,
        6 * wall,
    )


def saturating(draw):
    """A PI loop without windup, whose valve cannot hold every set point `a` at a draw `b`."""
    gain, reset, lag, most = draw(0.8, 2.5), draw(0.8, 3), draw(1, 4), draw(1.2, 1.9)
    load, curve, cheap = draw(0.05, 0.2), draw(0, 0.2), (draw(0, 1), draw(0, 1))

    def demand(sensed, r, a):
        return fmin(fmax(r + gain * (0.5 + a - sensed), 0), most)

    return Plant(
        {
            "x": lambda x, valve, b, p, q: (
                (valve * (1 + 0.15 * q) - x * (0.5 + b) - curve * x**2 + load * p) / lag
            ),
            "sensed": lambda x, sensed: (x - sensed) / 0.2,
            "valve": lambda sensed, valve, r, a: (demand(sensed, r, a) - valve) / 0.2,
            "r": lambda sensed, r, a: (demand(sensed, r, a) - r) / reset,
        },
        [0.8, 0.8, 0.7, 0.7],
        [lambda x: x, lambda x: 3 - x],
        lambda x, a, b: 1 + x * (1 + b) - 0.3 * (a - cheap[0]) ** 2 - 0.4 * (b - cheap[1]) ** 2,
        60,
    )


def igniting(draw):
    """The stirred tank of Uppal, Ray and Poore (1974). `a` sets its rate, and `b` its coolant."""
    heat, cooling, most, price = draw(8, 14), draw(0.5, 1.5), draw(0.06, 0.14), draw(0.01, 0.1)
    feed, warm = draw(0.01, 0.08), draw(0.02, 0.15)

    def reaction(X, T, a, p):
        return most * (0.2 + a) * (1 + feed * p - X) * exp(T / (1 + T / 20))

    return Plant(
        {
            "X": lambda X, T, a, p: reaction(X, T, a, p) - X,
            "T": lambda X, T, a, b, p, q: (
                heat * reaction(X, T, a, p) + warm * q - T - cooling * (T + 0.5 - b)
            ),
        },
        [0.01, 0.01],
        [lambda T: 1 + T],
        lambda X, a: 0.1 + X - price * a**2,
        30,
    )


def washing_out(draw):
    """A fermenter that its substrate inhibits. `a` is its dilution, and `b` its feed's strength."""
    half, inhibition, growth, price = draw(0.05, 0.4), draw(2, 20), draw(0.6, 1.1), draw(0, 0.15)
    feed, vigour = draw(0.03, 0.2), draw(0.02, 0.1)

    def rate(S, q):
        return growth * (1 + vigour * q) * S / (half + S + S**2 / inhibition)

    return Plant(
        {
            "X": lambda X, S, a, q: (rate(S, q) - 0.1 - 0.7 * a) * X,
            "S": lambda X, S, a, b, p, q: (
                (0.1 + 0.7 * a) * ((2 + 3 * b) * (1 + feed * p) - S) - 2 * rate(S, q) * X
            ),
        },
        [1.5, 0.3],
        [lambda S: S, lambda X: 5 - X],
        lambda X, a, b: 0.5 + (0.1 + 0.7 * a) * (X - price * (2 + 3 * b)),
        150,
    )


KINDS = resonant, stiff, saturating, igniting, washing_out
