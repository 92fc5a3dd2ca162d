"""A stranger's part for each interface, written against the public names alone.

Each tallies its calls in `context.counts`, which a result's provenance shows.
"""

import itertools
from functools import cached_property
from types import SimpleNamespace

import casadi as ca
import numpy as np
from attrs import evolve, frozen
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

from backoff_fw import api


def plugin(*parts, **hooks):
    return SimpleNamespace(BACKOFF_FW_API=1, backoff_fw_parts=lambda: parts, **hooks)


@frozen
class TankTable:
    area: float = api.option(above=0, doc="The cross section.")
    rim: float = api.option(4.0, above=0, doc="The highest level.")


class Tank(api.Model):
    """A tank that drains by gravity."""

    name = "tank"
    Options = TankTable

    @cached_property
    def layout(self):
        return api.Layout(
            states=api.Variables([api.Variable("level", nominal=1)]),
            decisions=api.Variables([api.Variable("feed", lower=0.5, upper=5, nominal=1)]),
            disturbances=api.Variables([api.Variable("rain", lower=-0.1, upper=0.3)]),
            constraints=(api.Constraint("rim", limit=self.options.rim),),
            maximize=True,
        )

    @cached_property
    def equations(self):
        s = api.Symbols.of(self.layout)
        rate = (s.decisions + s.disturbances - ca.sqrt(s.states)) / self.options.area
        excess = s.states - self.options.rim
        return s.equations(dynamics=rate, excess=excess, objective=s.decisions)


TANK = {"area": 2}
TANK_VALUES = [{"at": {"level": 9, "feed": 1}, "dynamics": {"level": -1}, "excess": {"rim": 5}}]


class Tangent(api.Approximator):
    """The first-order expansion at the region's point."""

    name = "tangent"
    needs = frozenset({"continuous_model"})

    def approximate(self, region):
        self.context.counts[self.name] += 1
        (s, values), point = self.model.symbolic(), region.point
        inputs = np.zeros(s.inputs.numel())
        centre = np.concatenate(
            [point.rest, point.decisions, inputs, region.box.nominal, point.rest]
        )
        every = ca.vertcat(*s)

        def tangent(value):
            at = ca.Function("at", [every], [value, ca.jacobian(value, every)])(centre)
            return at[0] + at[1] @ (every - centre)

        flat = {name: tangent(value) for name, value in values._asdict().items() if value.numel()}
        model = api.ExplicitModel(self.model.layout, s.equations(**flat))
        return api.Approximation(model=model, region=region)


class RungeKutta(api.Simulator):
    name = "runge_kutta"
    needs = frozenset({"continuous_model"})
    horizons = 12

    def simulate(self, point, disturbance):
        self.context.counts[self.name] += 1
        algebra, held = self.algebra, self.algebra.hold(point, disturbance)

        def evaluate(states):
            unknowns = algebra.solve(states, point.unknowns, held)
            rates, _, excess = algebra.evaluate(states, unknowns, held)
            if not np.isfinite(rates).all():
                raise api.SimulationError("a rate gives no number", disturbance, left_domain=True)
            return rates, unknowns, excess

        horizon = self.context.settings.horizon
        time = np.unique([*np.linspace(0, horizon, 800), self.horizons * horizon])
        span, tight = (0, time[-1]), {"rtol": 1e-9, "atol": 1e-10}
        states = solve_ivp(
            lambda _, x: evaluate(x)[0], span, point.states, "DOP853", time, **tight
        ).y.T
        _, unknowns, excess = map(np.array, zip(*map(evaluate, states), strict=True))
        return api.Trajectory(
            time=time,
            states=states,
            unknowns=unknowns,
            excess=excess,
            peak=excess.max(axis=0),
            peak_time=time[excess.argmax(axis=0)],
        )


class Grid(api.WorstCaseSearcher):
    name = "grid"

    def disturbances(self, box, starts):
        shares = itertools.product((0, 0.5, 1), repeat=box.width.size)
        return [box.nominal, *starts, *(box.at(np.array(share)) for share in shares)]

    def search(self, point, box, starts=()):
        self.context.counts[self.name] += 1
        tried = self.disturbances(box, starts)
        paths = [self.context.simulator.respond(point, disturbance) for disturbance in tried]
        return tuple(
            api.WorstCase(paths[worst].peak[row], paths[worst].peak_time[row], tried[worst])
            for row, worst in enumerate(np.argmax([path.peak for path in paths], axis=0))
        )


class SuccessiveLps(api.Optimizer):
    """Linearises the objective and each worst case by differences, and solves an LP."""

    name = "successive_lps"
    provides = frozenset({"backoff"})

    def optimize(self, problem):
        self.context.counts[self.name] += 1
        layout, decisions = self.model.layout, problem.start

        def values(at):
            point = self.context.simulator.steady_state(at)
            cases = self.context.searcher.search(point, problem.box, problem.scenarios)
            found = [layout.sense * point.objective, *(case.excess for case in cases)]
            return np.array(found), {"point": point, "worst_cases": cases}

        try:
            for _ in range(20):
                here, found = values(decisions)
                steps = 1e-3 * np.eye(decisions.size)
                slopes = np.array([values(decisions + step)[0] - here for step in steps]).T / 1e-3
                step = self.context.solve(
                    api.LinearProblem(
                        cost=slopes[0],
                        matrix=slopes[1:],
                        row_upper=-here[1:] - problem.tightening,
                        lower=layout.decisions.lower - decisions,
                        upper=layout.decisions.upper - decisions,
                    )
                )
                if step.x is None:
                    return api.Candidate(status="infeasible", **found)
                if abs(step.x).max() < 1e-7:
                    return api.Candidate(status="solved", prices=-step.duals, **found)
                decisions = decisions + step.x
        except api.TimeLimitError:
            pass
        return api.Candidate(status="limit")


class Lyapunov(api.StabilityAnalyzer):
    """Stable where the Lyapunov equation has a positive definite solution."""

    name = "lyapunov"
    needs = frozenset({"continuous_model"})

    def slopes(self, point):
        algebra = api.Algebra(self.model)
        held = algebra.hold(point, self.model.layout.disturbances.nominal)
        return algebra.slopes(point.states, point.unknowns, held)[0][:, : point.states.size]

    def analyze(self, loop):
        from scipy.linalg import solve_continuous_lyapunov

        self.context.counts[self.name] += 1
        A = self.slopes(loop.point)
        lowest = np.linalg.eigvalsh(solve_continuous_lyapunov(A.T, -np.eye(len(A))))[0]
        return api.Stability("stable" if lowest > 0 else "unstable", "by Lyapunov's equation")


class Simplex(api.Solver):
    name = "simplex"
    problem_classes = frozenset({"lp"})

    def solve(self, problem, time_limit):
        sides = np.concatenate([problem.row_upper, -problem.row_lower])
        rows = np.vstack([problem.matrix.toarray(), -problem.matrix.toarray()])
        kept, bounds = np.isfinite(sides), np.column_stack([problem.lower, problem.upper])
        found = linprog(problem.cost, rows[kept], sides[kept], bounds=bounds)
        answer = api.Solution(
            {0: "optimal", 2: "infeasible", 3: "unbounded"}[found.status], found.x
        )
        if found.status:
            return answer
        duals = np.zeros(sides.size)
        duals[kept] = found.ineqlin.marginals
        return evolve(answer, duals=np.subtract(*np.split(duals, 2)))


PARTS = (Tank, Tangent, RungeKutta, Grid, SuccessiveLps, Lyapunov, Simplex)
