"""Parts with one fault each, of the kinds that people write. The kit must name the fault."""

import re
import time

import casadi as ca
import numpy as np
import pytest
from attrs import evolve

from backoff_fw import Registry, api
from backoff_fw.testing import ConformanceError, _solver, check_plugin
from plugins import outside

REGISTRY = Registry()


def built_in(interface, name):
    return REGISTRY.part(interface, name)


def spoiled(part, method, *, answer=lambda found: found, given=lambda *arguments: arguments):
    """The part, with the arguments or the answer of one method changed."""

    def replaced(self, *arguments):
        return answer(getattr(part, method)(self, *given(*arguments)))

    return type(part.__name__, (part,), {method: replaced})


def assert_rejected(part, finding, **arguments):
    with pytest.raises(ConformanceError) as caught:
        check_plugin(part, registry=REGISTRY, **arguments)
    assert re.search(finding, str(caught.value)), caught.value


@pytest.mark.parametrize(
    "entry",
    [
        e
        for e in REGISTRY.entries
        if e.origin == "backoff-fw" and e.role != "method" and e.name != "fmu"
    ],
    ids=lambda entry: f"{entry.role}-{entry.name}",
)
def test_every_check_uses_the_given_class_and_not_the_built_in_one(entry):
    def refuse(*_):
        raise RuntimeError("it was made")

    members = {"__init__": refuse, "unavailable": lambda: None}
    assert_rejected(type("Unmade", (entry.component,), members), r"fails (\d+) of \1 checks")


def tank(rate=lambda s: (s.decisions - ca.sqrt(s.states)) / 2, excess=lambda s: s.states - 4):
    def equations(self):
        s = api.Symbols.of(self.layout)
        return s.equations(dynamics=rate(s), excess=excess(s))

    return type("Tank", (outside.Tank,), {"equations": property(equations)})


@pytest.mark.parametrize(
    ("part", "finding"),
    [
        (tank(excess=lambda s: 4 - s.states), "`excess` of rim is -5, and must be 5"),
        (
            tank(lambda s: s.decisions - ca.sqrt(s.states)),
            "`dynamics` of level is -2, and must be -1",
        ),
        (tank(excess=lambda s: []), "`excess` of the equations has size 0, and the layout says 1"),
        (tank(lambda s: ca.sqrt(-s.states)), "`dynamics` is nan at the guesses"),
        (tank(lambda s: 1 + s.states**2), "no steady state from the guess"),
    ],
)
def test_a_wrong_model(part, finding):
    assert_rejected(part, finding, options=outside.TANK, known=outside.TANK_VALUES)


def test_a_model_whose_matrices_are_not_its_equations():
    class Stale(built_in(api.Model, "state_space")):
        @property
        def matrices(self):
            return evolve(self._matrices, B=2 * self._matrices.B)

    assert_rejected(Stale, r"`matrices.B`, by the equations, is \[0, 0.8\], and must be \[0, 0.4\]")


def slower(found):
    s, values = found.model.symbolic()
    equations = s.equations(**values._replace(dynamics=0.8 * values.dynamics)._asdict())
    return evolve(found, model=api.ExplicitModel(found.model.layout, equations))


def with_outputs_doubled(found):
    s, values = found.model.symbolic()
    equations = s.equations(**values._replace(outputs=2 * values.outputs)._asdict())
    return evolve(found, model=api.ExplicitModel(found.model.layout, equations))


@pytest.mark.parametrize(
    ("part", "answer", "finding"),
    [
        (outside.Tangent, slower, r"keeps its response: at time [\d.]+, the excess is"),
        (outside.Tangent, lambda found: evolve(found, error=0.0), "states an error of 0.0"),
        (outside.Tangent, lambda found: found.model, "ExplicitModel, and must be Approximation"),
        (built_in(api.Approximator, "linearize"), with_outputs_doubled, "dead time: at time"),
        (built_in(api.Approximator, "impulse_response"), with_outputs_doubled, "outputs' change"),
    ],
)
def test_a_wrong_approximator(part, answer, finding):
    assert_rejected(spoiled(part, "approximate", answer=answer), finding)


CVODES = built_in(api.Simulator, "cvodes")


class ShortSighted(outside.RungeKutta):
    horizons = 1


@pytest.mark.parametrize(
    ("part", "finding"),
    [
        (
            spoiled(CVODES, "simulate", given=lambda point, w: (point, 0.99 * w)),
            r"second-order loop: at time [\d.]+, the state is",
        ),
        (
            spoiled(CVODES, "simulate", answer=lambda path: evolve(path, peak=path.excess[-1])),
            "`peak` is below `excess`",
        ),
        (
            spoiled(CVODES, "simulate", answer=lambda path: evolve(path, states=path.states.T)),
            r"`states` has the shape \(2, ",
        ),
        (
            spoiled(CVODES, "gradient", answer=lambda slopes: (slopes[0], -slopes[1])),
            r"the slope by the disturbances is \[-1.37",
        ),
        (ShortSighted, "slower than the horizon: `peak`.* is -0.68"),
        (
            spoiled(
                built_in(api.Simulator, "mpc_loop"),
                "simulate",
                given=lambda point, w: (point, np.atleast_2d(w)[0]),
            ),
            "fails 1 of 3 checks:\n- a sequence: at time",
        ),
    ],
)
def test_a_wrong_simulator(part, finding):
    assert_rejected(part, finding)


def trying(choose):
    return type(
        "Grid", (outside.Grid,), {"disturbances": lambda _, box, starts: choose(box, starts)}
    )


class Remembering(outside.Grid):
    def search(self, point, box, starts=()):
        return vars(self).setdefault("cases", super().search(point, box, starts))


class Forgiving(outside.Grid):
    def search(self, point, box, starts=()):
        try:
            return super().search(point, box, starts)
        except api.SimulationError:
            return super().search(point, evolve(box, lower=box.nominal), starts)


@pytest.mark.parametrize(
    ("part", "finding"),
    [
        (
            trying(lambda box, starts: [box.nominal, *starts, box.lower, box.upper]),
            r"mixed corners: it misses the worst case: .* \[0.2, 0.4\] gives -0.451",
        ),
        (
            spoiled(outside.Grid, "search", given=lambda point, box, starts: (point, box)),
            "fails 1 of 7 checks:\n- a narrow peak at one of `starts`",
        ),
        (trying(lambda box, starts: [box.upper + 1]), "lies outside the box"),
        (trying(lambda box, starts: [box.at(np.random.default_rng().random())]), "context.rng"),
        (
            spoiled(
                outside.Grid, "search", answer=lambda cases: [evolve(c, excess=9) for c in cases]
            ),
            "under the disturbance that it names is 9",
        ),
        (Remembering, "fails 1 of 7 checks:\n- worst cases at mixed corners: the excess of"),
        (Forgiving, "fails 1 of 7 checks:\n.*SimulationError must reach the caller"),
        (
            type("Steps", (outside.Grid,), {"needs": frozenset({"sequences"})}),
            "changes sign at each sample: it misses the worst case",
        ),
        (trying(lambda box, starts: 1 / 0), r"ZeroDivisionError.*\(test_kit_rejects.py, line \d+"),
    ],
)
def test_a_wrong_searcher(part, finding):
    assert_rejected(part, finding)


def optimizer(**changes):
    return spoiled(built_in(api.Optimizer, "sector_walk"), "optimize", **changes)


def two_steps_longer(found):
    plans = [type(plan)(plan.first(plan.steps + 3)) for plan in found.plans]
    return evolve(found, plans=tuple(plans))


def tightened(change):
    return optimizer(given=lambda problem: [evolve(problem, tightening=change(problem.tightening))])


@pytest.mark.parametrize(
    ("part", "finding"),
    [
        (tightened(lambda by: by - 1e-3), "u = 1.452.* is unsafe: the limit is met at 1.451"),
        (tightened(lambda by: by + 0.02), "is not the best"),
        (tightened(lambda by: 0 * by), "fails 1 of 5 checks:\n- a tightened limit"),
        (optimizer(answer=lambda found: evolve(found, status="solved")), "must be 'infeasible'"),
        (optimizer(answer=lambda found: evolve(found, prices=[-3, 0])), r"`prices` is \[-3, 0\]"),
        (
            spoiled(built_in(api.Optimizer, "bisection"), "optimize", answer=two_steps_longer),
            "the time of its plan is 12, and must be 8",
        ),
    ],
)
def test_a_wrong_optimizer(part, finding):
    assert_rejected(part, finding)


class AtTheGuess(outside.Lyapunov):
    def slopes(self, point):
        return super().slopes(self.model.steady_states.at(self.model.layout.decisions.nominal))


def always(part, verdict):
    return type("Sure", (part,), {"analyze": lambda *_: api.Stability(verdict, "it usually is")})


@pytest.mark.parametrize(
    ("part", "finding"),
    [
        (always(outside.Lyapunov, "stable"), "the verdict is 'stable', and the loop is unstable"),
        (always(outside.Lyapunov, "at_risk"), "the verdict is 'at_risk', and the loop is stable"),
        (always(outside.Lyapunov, "fine"), "the verdict must be one of"),
        (AtTheGuess, "fails 1 of 5 checks:\n- the same plant where it is unstable"),
        (
            always(built_in(api.StabilityAnalyzer, "active_sets"), "no_instability_found"),
            "lost at its limit: the verdict is 'no_instability_found'",
        ),
    ],
)
def test_a_wrong_analyzer(part, finding):
    assert_rejected(part, finding)


def solver(name, *, answer=lambda found: found, problem=lambda given: given):
    given = lambda asked, seconds: (problem(asked), seconds)  # noqa: E731
    return spoiled(built_in(api.Solver, name), "solve", answer=answer, given=given)


def duals_negated(found):
    return found if found.duals is None else evolve(found, duals=-found.duals)


def diagonal(problem):
    if problem.hessian is None:
        return problem
    return problem.changed(hessian=np.diag(problem.hessian.diagonal()))


@pytest.mark.parametrize(
    ("part", "finding"),
    [
        (solver("highs", answer=duals_negated), "LP, upper limits and their duals: .*by its duals"),
        (solver("ipopt", answer=lambda found: evolve(found, duals=None)), "`duals` is missing"),
        (solver("highs", problem=lambda p: p.changed(cost=-p.cost)), "is not optimal"),
        (
            solver("highs", problem=lambda p: p.changed(integer=None)),
            "MILP, a knapsack.*integrality",
        ),
        (
            solver("highs", problem=lambda p: p.changed(lower=np.maximum(p.lower, 0))),
            "free variables",
        ),
        (solver("highs", problem=diagonal), "QP, a full Hessian"),
        (solver("ipopt", answer=duals_negated), "NLP, a disc"),
        (solver("highs", answer=lambda found: found.x), "solve must return a Solution"),
    ],
)
def test_a_wrong_solver(part, finding):
    assert_rejected(part, finding)


def test_a_solver_that_ignores_the_time_limit_that_it_claims_to_keep(monkeypatch):
    class Dawdling(built_in(api.Solver, "highs")):
        problem_classes = keeps_time_limit = frozenset({"milp"})

        def solve(self, problem, time_limit):
            time.sleep(60 if time_limit < 1 else 0)
            return super().solve(problem, time_limit)

    monkeypatch.setattr(_solver, "_PATIENCE", 0.1)
    assert_rejected(Dawdling, "fails 1 of 6 checks:\n- MILP, the time limit: .*did not return")


def test_what_is_no_part_or_is_declared_wrongly():
    assert_rejected(dict, "no subclass of any of")
    assert_rejected(type("Idle", (api.Simulator,), {"name": "idle"}), "It lacks `simulate`")
