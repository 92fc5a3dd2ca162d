"""Two of the examples, written in Pyomo."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

COOLER_DECISIONS = ["design_volume", "area", "recycle", "water"]
COOLER_RANGES = {"k": (9.5, 10.5), "U": (1553.25, 1716.75)}


def reactor_cooler():
    m = pyo.ConcreteModel()
    m.design_volume = pyo.Var(bounds=(1, 20), initialize=6)
    m.area = pyo.Var(bounds=(1, 30), initialize=8)
    m.recycle = pyo.Var(bounds=(10, 300), initialize=90)
    m.water = pyo.Var(bounds=(500, 10000), initialize=3500)
    m.k = pyo.Param(initialize=10, mutable=True)
    m.U = pyo.Param(initialize=1635, mutable=True)
    m.V = pyo.Var(initialize=5)
    m.T1 = pyo.Var(bounds=(311, 389), initialize=385)
    m.T2 = pyo.Var(bounds=(311, 389), initialize=350)
    m.Tw = pyo.Var(bounds=(301, 355), initialize=340)
    m.duty = pyo.Expression(expr=23260 * 0.9 * 45.36 - 45.36 * 167.4 * (m.T1 - 333))
    hot, cold = m.T1 - m.Tw, m.T2 - 300
    m.conversion = pyo.Constraint(expr=3.204 * m.V * m.k * pyo.exp(-555.6 / m.T1) == 0.9 * 45.36)
    m.transfer = pyo.Constraint(expr=m.duty == m.U * m.area * (hot - cold) / pyo.log(hot / cold))
    m.hot_side = pyo.Constraint(expr=m.duty == 167.4 * m.recycle * (m.T1 - m.T2))
    m.cold_side = pyo.Constraint(expr=m.duty == 4.184 * m.water * (m.Tw - 300))
    m.volume = pyo.Constraint(expr=m.design_volume >= m.V)
    m.cooling = pyo.Constraint(expr=m.T1 - m.T2 >= 1)
    m.hot_approach = pyo.Constraint(expr=hot >= 11.1)
    m.cold_approach = pyo.Constraint(expr=cold >= 11.1)
    m.cost = pyo.Objective(
        expr=691.2 * m.design_volume**0.7 + 873.6 * m.area**0.6 + 7.056 * m.recycle + 1.76 * m.water
    )
    return m


def overshoot():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 40))
    m.u = pyo.Var(bounds=(0, 2), initialize=0.5)
    m.w = pyo.Param(initialize=0, mutable=True)
    m.y, m.v = pyo.Var(m.t, initialize=0.5), pyo.Var(m.t, initialize=0)
    m.dy, m.dv = DerivativeVar(m.y), DerivativeVar(m.v)
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.v[t])
    m.force = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] + 0.4 * m.v[t] == m.u + m.w - m.y[t])
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] <= 1)
    m.start = pyo.Constraint(expr=m.y[0] == m.u)
    m.v[0].fix(0)
    m.profit = pyo.Objective(expr=m.u, sense=pyo.maximize)
    return m
