import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo_plants import COOLER_DECISIONS, COOLER_RANGES, overshoot, reactor_cooler

from backoff_fw import Study, StudyError, from_pyomo, run


def backoff(model, **study):
    result = run(Study({"study": study, "model": model}))
    assert result.status == "solved", result["message"]
    return result["backoff"]["objective"]


def test_the_reactor_and_cooler():
    model = from_pyomo(reactor_cooler(), decisions=COOLER_DECISIONS, disturbances=COOLER_RANGES)
    assert backoff(model) == pytest.approx(10030.80, abs=0.01)


def test_adjustable_decisions_need_not_be_named_twice():
    names = {"decisions": COOLER_DECISIONS[:3], "adjustable": COOLER_DECISIONS[2:]}
    model = from_pyomo(reactor_cooler(), disturbances=COOLER_RANGES, **names)
    marks = {name: entry.get("adjustable", False) for name, entry in model["decisions"].items()}
    assert marks == dict(zip(COOLER_DECISIONS, [False, False, True, True], strict=True))


def test_overshoot_in_pyomo_dae():
    with pytest.warns(UserWarning, match=r"start, v\[0\]: an initial condition"):
        model = from_pyomo(overshoot(), decisions=["u"], disturbances={"w": (-0.1, 0.1)})
    assert backoff(model, horizon=40) == pytest.approx(0.84734, abs=1e-5)


def test_blocks_indices_and_a_disturbance_in_a_bound():
    m = pyo.ConcreteModel()
    m.t, m.tanks = ContinuousSet(bounds=(0, 5)), pyo.Set(initialize=["a", "b"])
    m.feed = pyo.Var(m.tanks, bounds=(0, 5))
    m.rain, m.silt = pyo.Var(m.t, initialize=0), pyo.Param(initialize=0, mutable=True)
    m.site = pyo.Block()
    level = m.site.level = pyo.Var(m.tanks, m.t, initialize=1)
    rise = m.site.rise = DerivativeVar(level, wrt=m.t)
    m.balance = pyo.Constraint(
        m.tanks,
        m.t,
        rule=lambda m, k, t: 3 * rise[k, t] == m.feed[k] + m.rain[t] - level[k, t] ** 2,
    )
    m.rim = pyo.Constraint(m.tanks, m.t, rule=lambda m, k, t: level[k, t] <= 2 - m.silt)
    m.profit = pyo.Objective(expr=-sum(m.feed.values()))
    model = from_pyomo(m, decisions=["feed"], disturbances={"rain": (0, 0.25), "silt": (0, 0.5)})
    assert set(model["states"]) == {"site_level_a", "site_level_b"}
    assert backoff(model, horizon=5) == pytest.approx(-2 * (1.5**2 - 0.25), abs=1e-5)


@pytest.mark.parametrize(
    ("decisions", "ranges", "cause"),
    [
        (COOLER_DECISIONS[:3], COOLER_RANGES, "has no equation left"),
        ([*COOLER_DECISIONS, "T1"], COOLER_RANGES, "one equation too many"),
        (["aera"], COOLER_RANGES, "Did you mean 'area'"),
        (COOLER_DECISIONS, {"duty": (0, 1)}, "is no Var or Param"),
    ],
)
def test_wrong_roles_are_named(decisions, ranges, cause):
    with pytest.raises(StudyError, match=cause):
        from_pyomo(reactor_cooler(), decisions=decisions, disturbances=ranges)


def test_what_cannot_be_imported_is_named():
    m = overshoot()
    m.odd = pyo.Constraint(expr=pyo.atanh(m.u) <= 1)
    with pytest.raises(StudyError, match="odd: uses atanh"):
        from_pyomo(m, decisions=["u"], disturbances={})
    m = overshoot()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    with pytest.raises(StudyError, match="before discretising"):
        from_pyomo(m, decisions=["u"], disturbances={})
