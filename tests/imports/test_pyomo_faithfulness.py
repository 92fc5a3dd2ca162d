"""Whatever is added to one small plant either shows in its table, or is named."""

import io
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import UnaryFunctionExpression
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

from backoff_fw import Study, StudyError, from_pyomo, run
from backoff_fw._expressions import evaluation

pytestmark = pytest.mark.filterwarnings("error:.*:UserWarning", "error:.*:RuntimeWarning")
SKIP = pyo.Constraint.Skip
UPSET = {"w": (-0.1, 0.1)}


def tank(gain=lambda m, t: 1, bounds=(None, 1), instants=(0, 20), **parts):
    """y' = u + gain w - y. With y <= 1 and w up to 0.1, the best u is 0.9."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=instants)
    m.u = pyo.Var(bounds=(0, 2), initialize=0.5)
    m.w = pyo.Param(m.t, initialize=0, mutable=True)
    m.cap = pyo.Param(initialize=1, mutable=True)
    m.y = pyo.Var(m.t, bounds=bounds, initialize=0.5)
    m.dy = DerivativeVar(m.y)
    for name, make in parts.items():
        if (part := make(m)) is not None and part.parent_block() is None:
            m.add_component(name, part)
    m.balance = pyo.Constraint(m.t, rule=lambda _, t: m.dy[t] == m.u + gain(m, t) * m.w[t] - m.y[t])
    if m.component("profit") is None:
        m.profit = pyo.Objective(expr=m.u, sense=pyo.maximize)
    return m


def imported(m, decisions=("u",), disturbances=UPSET):
    return from_pyomo(m, decisions=decisions, disturbances=disturbances)


def best(table):
    result = run(Study({"study": {"horizon": 20}, "model": table}))
    assert result.status == "solved", result["message"]
    return result["backoff"]["decisions"]["u"]


def over_time(rule):
    return lambda m: pyo.Constraint(m.t, rule=rule)


def once(expression):
    return lambda m: pyo.Constraint(expr=expression(m))


def scalar(**keys):
    return lambda m: pyo.Var(**keys)


def series(**keys):
    return lambda m: pyo.Var(m.t, **keys)


def figures(**keys):
    return lambda m: pyo.Param(m.t, **keys)


def listed(m):
    m.rim = pyo.ConstraintList()
    for t in m.t:
        m.rim.add(m.y[t] <= 0.8)


def filled(m):
    m.rim = pyo.Constraint(m.t)
    for t in m.t:
        m.rim[t] = m.y[t] <= 0.8


def blocks(cap):
    def rule(block, t):
        block.inner = pyo.Block([1])
        block.inner[1].z = pyo.Var(bounds=(None, cap(t)))
        block.inner[1].link = pyo.Constraint(expr=block.inner[1].z == 2 * block.model().y[t])

    return lambda m: pyo.Block(m.t, rule=rule)


def switched_off(m):
    m.rim = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] <= 0.3)
    m.rim[:].deactivate()
    m.old = pyo.Block()
    m.old.choice = Disjunction(expr=[[m.u <= 0.3], [m.u >= 1.2]])
    m.old.cost = pyo.Objective(expr=m.u)
    m.old.deactivate()


def left_on_at_the_end(m):
    m.rim = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] <= 0.3)
    m.rim[:].deactivate()
    m.rim[20].activate()


def chosen(m):
    m.low, m.high = Disjunct(), Disjunct()
    m.low.rim = pyo.Constraint(expr=m.u <= 0.3)
    m.high.rim = pyo.Constraint(expr=m.u >= 1.2)
    m.mode = Disjunction(expr=[m.low, m.high])
    m.low.indicator_var.fix(True)
    m.high.indicator_var.fix(False)
    pyo.TransformationFactory("gdp.fix_disjuncts").apply_to(m)


def piped(m):
    m.a, m.b = Port(initialize={"flow": m.u}), Port(initialize={"flow": m.z})
    return Arc(source=m.a, destination=m.b)


def expanded(m):
    m.pipe = piped(m)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)


def by_k(m, t):
    return m.k[t]


def suffix(m):
    m.sosno = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.sosno[m.u] = 1


ANSWERS = {
    "a limit skips the end": (
        0.7,
        {"rim": over_time(lambda m, t: SKIP if t == m.t.last() else m.y[t] <= 0.8)},
    ),
    "a limit skips both ends": (
        0.7,
        {"rim": over_time(lambda m, t: m.y[t] <= 0.8 if 0 < t < 20 else SKIP)},
    ),
    "a limit over a set difference": (
        0.7,
        {"rim": lambda m: pyo.Constraint(m.t - [0], rule=lambda m, t: m.y[t] <= 0.8)},
    ),
    "a limit in a list": (0.7, {"rim": listed, "instants": (0, 5, 20)}),
    "a limit without a rule": (0.7, {"rim": filled}),
    "a limit with the name of a bound": (0.7, {"y_bounds": over_time(lambda m, t: m.y[t] <= 0.8)}),
    "limits whose names become one": (
        0.3,
        {"a b": once(lambda m: m.u <= 0.3), "a-b": once(lambda m: m.u <= 0.6)},
    ),
    "a limit between two variables": (
        0.6,
        {"rim": over_time(lambda m, t: pyo.inequality(m.u - 1, m.y[t], 1.3 - m.u))},
    ),
    "a bound set afterwards": (0.7, {"_": lambda m: m.y.setub(0.8)}),
    "a bound that skips the ends": (
        0.7,
        {"bounds": lambda m, t: (None, 0.8 if 0 < t < 20 else None)},
    ),
    "a bound from a domain": (
        0.4,
        {
            "z": series(domain=pyo.NonNegativeReals, bounds=(-math.inf, math.inf)),
            "link": over_time(lambda m, t: m.z[t] == 0.5 - m.y[t]),
        },
    ),
    "a bound in blocks over time": (0.7, {"unit": blocks(lambda t: 1.6)}),
    "a variable fixed for all time": (
        0.8,
        {"k": series(), "_": lambda m: m.k.fix(2), "gain": by_k},
    ),
    "a parameter given at the ends": (0.8, {"k": figures(initialize={0: 2, 20: 2}), "gain": by_k}),
    "a parameter set afterwards": (
        0.8,
        {
            "k": figures(initialize=1, mutable=True),
            "_": lambda m: m.k.store_values(2),
            "gain": by_k,
        },
    ),
    "parts that are switched off": (0.9, {"_": switched_off}),
    "a disjunct that was chosen": (0.3, {"_": chosen}),
    "an arc that was expanded": (0.3, {"z": scalar(bounds=(0, 0.3)), "_": expanded}),
    "an integral as the objective": (
        0.9,
        {
            "total": lambda m: Integral(m.t, rule=lambda m, t: m.y[t]),
            "profit": lambda m: pyo.Objective(expr=-m.total),
        },
    ),
    "a start at rest": (0.9, {"_": lambda m: m.dy[0].fix(0)}),
}


@pytest.mark.parametrize(("expected", "parts"), ANSWERS.values(), ids=ANSWERS)
def test_what_is_translated_shows_in_the_answer(expected, parts):
    assert best(imported(tank(**parts))) == pytest.approx(expected, abs=1e-5)


def narrow(m, t):
    if t < 5:
        return 1
    return 4 if 12 < t < 12.001 else 1


REFUSALS = {
    "a decay": ("balance: depends on time", {"gain": lambda m, t: 1 + pyo.exp(-t)}),
    "an arch": ("balance: depends on time", {"gain": lambda m, t: 1 + t * (20 - t)}),
    "a wave": ("balance: depends on time", {"gain": lambda m, t: 2 + round(math.sin(math.pi * t))}),
    "a narrow pulse": ("balance: depends on time", {"gain": narrow}),
    "one instant": ("balance: depends on time", {"gain": lambda m, t: 1 + (t == 7)}),
    "the last instant": ("balance: depends on time", {"gain": lambda m, t: 1 + (t == 20)}),
    "a table": (
        "balance: depends on time",
        {"gain": lambda m, t: float(np.interp(t, [0, 9, 10, 11], [1, 1, 2, 1]))},
    ),
    "a parameter's rule": ("balance: dep", {"k": figures(initialize=narrow), "gain": by_k}),
    "a parameter's default": (
        "balance: depends on time",
        {"k": figures(initialize={0: 1, 20: 1}, default=4), "gain": by_k},
    ),
    "a parameter's ends": ("balance: dep", {"k": figures(initialize={0: 4, 20: 1}), "gain": by_k}),
    "a bound's rule": (r"y \(its bounds\): dep", {"bounds": lambda m, t: (0, narrow(m, t))}),
    "a block's rule": (r"unit.inner\[1\].z .*: dep", {"unit": blocks(lambda t: narrow(None, t))}),
    "a rule that fails": (
        "balance: has a rule that fails",
        {"gain": lambda m, t: {0: 1, 20: 1}[t]},
    ),
    "a late limit": (
        "rim: holds at the time 20, but not",
        {"rim": over_time(lambda m, t: m.y[t] <= 0.8 if t >= 10 else SKIP)},
    ),
    "a limit at the ends": (
        "rim: holds at the time 20, but not",
        {"rim": over_time(lambda m, t: SKIP if 0 < t < 20 else m.y[t] <= 0.8)},
    ),
    "a terminal limit": ("rim: holds at the time 20", {"rim": once(lambda m: m.y[20] <= 0.8)}),
    "a limit left on at the end": (
        "rim: holds at the time 20",
        {"_": left_on_at_the_end, "instants": (0, 5, 20)},
    ),
    "a terminal bound": (r"y \(its bounds\): dep", {"_": lambda m: m.y[20].setub(0.8)}),
    "a terminal value": ("y: is fixed at the time 20", {"_": lambda m: m.y[20].fix(0.8)}),
    "a delay": (
        "rim: reads y at another time",
        {"rim": over_time(lambda m, t: m.y[t] <= m.y[m.t.prev(t)] + 1 if t else SKIP)},
    ),
    "a disturbance before its step": (
        "rim: reads the disturbance w only at the first instant",
        {"rim": over_time(lambda m, t: m.y[t] + m.w[0] <= 1)},
    ),
    "a disturbance's profile": (
        "disturbances.w: has values",
        {"_": lambda m: m.w[20].set_value(0.1)},
    ),
    "a constant that follows a state": (
        "z: has no equation left",
        {"z": scalar(), "link": over_time(lambda m, t: m.z == m.y[t])},
    ),
    "an integral in a limit": (
        "budget: uses the Integral total",
        {
            "total": lambda m: Integral(m.t, rule=lambda m, t: m.y[t]),
            "budget": once(lambda m: m.total <= 5),
        },
    ),
    "a discounted integral": (
        "total: has an integrand that depends on time",
        {
            "total": lambda m: Integral(m.t, rule=lambda m, t: (1 + t * (20 - t)) * m.y[t]),
            "profit": lambda m: pyo.Objective(expr=-m.total),
        },
    ),
    "a disjunction": (
        "mode.*Disjunct",
        {"mode": lambda m: Disjunction(expr=[[m.u <= 0.3], [m.u >= 1.2]])},
    ),
    "an ordered set": (
        "one: is of type SOSConstraint",
        {"z": lambda m: pyo.Var([1, 2]), "one": lambda m: pyo.SOSConstraint(var=m.z, sos=1)},
    ),
    "an ordered set by suffix": ("sosno: .*SOS", {"_": suffix}),
    "logic": (
        "rule: is of type LogicalConstraint",
        {"on": lambda m: pyo.BooleanVar(), "rule": lambda m: pyo.LogicalConstraint(expr=~m.on)},
    ),
    "a complementarity": (
        "pair: is of type Complementarity",
        {"pair": lambda m: Complementarity(expr=complements(m.u >= 0, m.u <= 1))},
    ),
    "an arc": ("pipe: .*expand_arcs", {"z": scalar(), "pipe": piped}),
    "a curve with a step": (
        "curve: steps at 1",
        {
            "z": scalar(),
            "curve": lambda m: pyo.Piecewise(
                m.z, m.u, pw_pts=[0, 1, 1, 2], f_rule=[0, 0.5, 1, 2], pw_constr_type="EQ"
            ),
        },
    ),
    "a curve that changes with time": (
        "curve: depends on time",
        {
            "z": series(),
            "x": series(bounds=(0, 2)),
            "curve": lambda m: pyo.Piecewise(
                *(m.t, m.z, m.x),
                pw_pts=[0, 1, 2],
                f_rule=lambda m, t, x: x * x * (1 + (5 < t < 6)),
                pw_constr_type="EQ",
            ),
        },
    ),
    "a BooleanVar": (
        "balance: uses the BooleanVar on",
        {"on": lambda m: pyo.BooleanVar(), "gain": lambda m, t: pyo.Expr_if(m.on, 1, 2)},
    ),
    "an integer that is no decision": (
        "n: is an integer .* among the decisions",
        {"n": scalar(domain=pyo.Binary), "gain": lambda m, t: m.n},
    ),
    "an external function": (
        "balance: uses the ExternalFunction exp",
        {"exp": lambda m: pyo.ExternalFunction(math.sqrt), "gain": lambda m, t: m.exp(m.u)},
    ),
    "a decision with gaps": (
        "u: is a discrete decision with gaps",
        {"_": lambda m: setattr(m.u, "domain", pyo.RangeSet(0, 2, 2))},
    ),
    "a second objective": ("profit: is a second", {"cost": lambda m: pyo.Objective(expr=m.u)}),
    "a second ContinuousSet": ("x: is a second", {"x": lambda m: ContinuousSet(bounds=(0, 1))}),
    "a second derivative": (
        "bend: is a second derivative",
        {"bend": lambda m: DerivativeVar(m.y, wrt=(m.t, m.t), bounds=(-1, 1))},
    ),
    "a fixed value outside its bounds": (
        "z .*: is broken by fixed values",
        {"z": scalar(bounds=(0, 1)), "_": lambda m: m.z.fix(2)},
    ),
    "a parameter without a value": (
        "balance: uses k, which has no value",
        {"k": lambda m: pyo.Param(mutable=True), "gain": lambda m, t: m.k},
    ),
    "variables whose names become one": (
        "both become 'z_1'",
        {"z": lambda m: pyo.Var([1, "1"]), "rim": once(lambda m: m.z[1] <= m.z["1"])},
    ),
}


def printed(m):
    m.pprint(text := io.StringIO())
    return text.getvalue()


@pytest.mark.parametrize(("cause", "parts"), REFUSALS.values(), ids=REFUSALS)
def test_what_a_study_cannot_state_is_refused_by_name(cause, parts, caplog):
    m = tank(**parts)
    before = printed(m)
    caplog.clear()
    with pytest.raises(StudyError, match=cause):
        imported(m)
    assert (printed(m), caplog.text) == (before, "")


def test_the_model_can_still_be_discretised():
    m, untouched = (tank(unit=blocks(lambda t: 1.6)) for _ in range(2))
    imported(m)
    for model in (m, untouched):
        pyo.TransformationFactory("dae.finite_difference").apply_to(model, nfe=3)
    assert printed(m) == printed(untouched)


@pytest.mark.parametrize(
    ("decisions", "disturbances", "cause"),
    [
        (["u"], UPSET | {"cap": (0, 1)}, "disturbances.cap: is in no active"),
        (["u", "spare"], UPSET, "decisions.spare: is in no active"),
        (["u"], UPSET | {"w[0]": (0, 1)}, r"w\[0\]: names w, a disturbance already"),
        (["u"], {"u": (0, 1)}, "names u, a decision already"),
        (["u"], {"w": (1, 0)}, "disturbances.w: has the range"),
        (["u"], {"w": 0.1}, "disturbances.w: has the range"),
        (["u"], ["w"], "disturbances: must be a dict"),
        (["u["], UPSET, r"decisions.u\[: is no"),
        (["u"], {"k[0]": (0, 1)}, "Use mutable=True"),
        (["u"], {"y": (0, 1)}, "dy: is the derivative of y"),
    ],
)
def test_every_argument_is_used_or_refused(decisions, disturbances, cause):
    with pytest.raises(StudyError, match=cause):
        imported(tank(spare=scalar(), k=figures(initialize=1)), decisions, disturbances)


@pytest.mark.parametrize(
    ("expected", "change"),
    [
        (0.7, lambda m: m.y.setub(m.cap)),
        (0.4, lambda m: m.u.setub(m.cap / 2)),
    ],
)
def test_an_uncertain_bound_holds_at_its_worst(expected, change):
    m = tank()
    change(m)
    table = imported(m, disturbances={"w[0]": (-0.1, 0.1), "cap": (0.8, 1.2)})
    assert best(table) == pytest.approx(expected, abs=1e-5)


def test_a_disturbance_without_a_value_rests_in_the_middle():
    m = tank(k=lambda m: pyo.Param(mutable=True), gain=lambda m, t: m.k)
    table = imported(m, disturbances=UPSET | {"k": (1, 3)})
    assert best(table) == pytest.approx(0.7, abs=1e-5)


def test_the_bounds_of_a_derivative_are_limits():
    m = tank()
    m.dy[:].setub(0.05)  # A step of 0.1 starts at a rate of 0.1.
    table = imported(m)
    assert run(Study({"study": {"horizon": 20}, "model": table})).status == "infeasible"


def test_an_initial_condition_is_named_and_sets_an_integrator():
    m = tank(h=series(initialize=0), dh=lambda m: DerivativeVar(m.h))
    m.fill = pyo.Constraint(m.t, rule=lambda m, t: m.dh[t] == m.dy[t] if t else m.h[t] == 3)
    m.y[0].fix(0.2)
    with pytest.warns(UserWarning, match=r"fill, y\[0\]: an initial condition") as caught:
        table = imported(m)
    assert table["states"]["h"]["guess"] == 3
    assert caught[0].filename == __file__
    m.fill[0].set_value(m.h[0] == m.u)
    with pytest.raises(StudyError, match="fill: is an initial condition that may set h"):
        imported(m)


def test_the_check_finds_a_function_that_is_not_what_its_name_says():
    m = tank(gain=lambda m, t: UnaryFunctionExpression((m.y[t] - 40,), "log", math.log2))
    with pytest.raises(StudyError, match=r"balance: gives .* in Pyomo where its translation"):
        imported(m)


@pytest.mark.parametrize("function", ["tan", "sinh", "cosh"])
def test_the_check_finds_a_slip_of_one_in_a_million(function, monkeypatch):
    m = tank(rim=over_time(lambda m, t: getattr(pyo, function)(m.y[t] - m.y[0]) <= m.u))
    imported(m)
    right = evaluation._OF_ONE[function]
    monkeypatch.setitem(evaluation._OF_ONE, function, lambda x: 1.000001 * right(x))
    with pytest.raises(StudyError, match="rim: gives"):
        imported(m)


def test_a_text_that_could_not_be_checked_is_named():
    with pytest.warns(UserWarning, match="rim: has no value at any point tried"):
        imported(
            tank(
                rim=once(lambda m: (m.u - m.cap) ** 0.5 <= 1),
                _=lambda m: m.cap.set_value(np.float64(3)),
            )
        )
