"""Conditions, tables, counts, and parameters as decisions, against closed forms."""

import pyomo.environ as pyo
import pytest
from imports.test_pyomo_faithfulness import best, imported, printed, tank

from backoff_fw import Study, check

pytestmark = pytest.mark.filterwarnings("error:.*:UserWarning")
CURVE = {"pw_pts": [0, 1, 2], "f_rule": [0, 0.5, 2], "pw_constr_type": "EQ"}


def objective_at(table, **decisions):
    model = check(Study({"study": {"horizon": 1}, "model": table})).model
    x, z, _, inputs, w, rest = model.layout.guesses
    return float(
        model.equations(x, z, model.layout.decisions.from_names(decisions), inputs, w, rest)[3]
    )


@pytest.mark.parametrize(
    "formula",
    [
        lambda u: pyo.Expr_if(u < 1, u, 5),
        lambda u: pyo.Expr_if(u >= 1, pyo.Expr_if(u > 1, 2, 3), -u),
        lambda u: pyo.Expr_if(pyo.inequality(0, u, 1.5, strict=True), 1, 2) * 3,
        lambda u: pyo.Expr_if(u == 1, 7, u),
        lambda u: pyo.Expr_if(u - 1, 7, u),
        lambda u: pyo.Expr_if(pyo.lor(u <= 0, pyo.land(u >= 1, pyo.lnot(u >= 1.5))), 7, u),
        lambda u: pyo.asin(u / 2) + 2 * pyo.acos(u / 2) + 3 * pyo.atan(u) + pyo.tan(u / 2),
    ],
)
def test_a_formula_has_pyomos_values_also_at_its_switches(formula):
    m = tank(profit=lambda m: pyo.Objective(expr=formula(m.u)))
    table = imported(m)
    for u in (0, 0.5, 1, 1.25, 1.5):
        m.u = u
        assert objective_at(table, u=u) == pytest.approx(pyo.value(m.profit))


def test_a_condition_on_a_disturbance():
    """Upsets above 0.05 count three times."""
    m = tank(gain=lambda m, t: pyo.Expr_if(m.w[t] >= 0.05, 3, 1))
    assert best(imported(m)) == pytest.approx(0.7, abs=1e-4)


@pytest.mark.parametrize("form", ["SOS2", "CC", "DCC", "DLOG", "LOG", "MC", "INC"])
def test_each_representation_of_a_piecewise_is_one_table(form):
    m = tank(z=lambda m: pyo.Var(), gain=lambda m, t: m.z)
    m.curve = pyo.Piecewise(m.z, m.u, pw_repn=form, **CURVE)
    table = imported(m)
    assert table["unknowns"].keys() == {"z", "dy"}
    assert table["unknowns"]["z"]["equation"] == "z == interp(u, [0.0, 1.0, 2.0], [0.0, 0.5, 2.0])"


def test_a_piecewise_over_time_and_units(capsys):
    """The second gauge reads 3 y**2 at its points, and may show 1.5: so y <= 2/3."""
    m = tank(bounds=(-1, 2))
    m.units = pyo.Set(initialize=[1, 3])
    m.x, m.z = pyo.Var(m.units, m.t), pyo.Var(m.units, m.t, bounds=(None, 1.5))
    m.link = pyo.Constraint(m.units, m.t, rule=lambda m, i, t: m.x[i, t] == m.y[t])
    m.gauge = pyo.Piecewise(
        *(m.units, m.t, m.z, m.x),
        pw_pts=[-1, 0.5, 1],
        f_rule=lambda m, i, t, x: i * x * abs(x),
        pw_constr_type="EQ",
        unbounded_domain_var=True,
    )
    before = printed(m)
    assert best(imported(m)) == pytest.approx(2 / 3 - 0.1, abs=1e-4)
    assert (printed(m), capsys.readouterr().out) == (before, "")


@pytest.mark.parametrize(("side", "form"), [("LB", "{} <= z"), ("UB", "z <= {}")])
def test_a_piecewise_as_a_bound_allows_nothing_beyond_its_points(side, form):
    m = tank(z=lambda m: pyo.Var())
    keys = {"f_rule": [0, 1, 3], "force_pw": True, "warn_domain_coverage": False}
    m.curve = pyo.Piecewise(m.z, m.u, pw_pts=[0, 0.5, 0.8], pw_constr_type=side, **keys)
    limits = imported(m, ["u", "z"])["constraints"]
    assert limits["curve"] == form.format("interp(u, [0.0, 0.5, 0.8], [0.0, 1.0, 3.0])")
    assert limits["curve_range"] == "u <= 0.8"


def test_counts_choices_and_parameters_as_decisions():
    m = tank(spare=lambda m: pyo.Var(domain=pyo.Binary), gain=lambda m, t: 1 - m.spare / 2)
    m.pumps = pyo.Param(initialize=1, mutable=True, within=pyo.PositiveIntegers)
    m.flow = pyo.Constraint(expr=m.u == 0.31 * m.pumps)
    table = imported(m, {"spare": None, "pumps": (0, 4)})
    assert table["decisions"]["pumps"] == {"guess": 1, "integer": True, "min": 1, "max": 4}
    assert table["decisions"]["spare"] == {"integer": True, "min": 0, "max": 1}
    assert table["unknowns"]["u"]["equation"] == "u == (0.31*pumps)"


def test_a_bound_that_is_a_decision_is_not_held_at_its_guess():
    m = tank()
    m.cap = 0.2
    m.u.setub(m.cap)
    table = imported(m, {"u": None, "cap": (0, 1)})
    assert "max" not in table["decisions"]["u"]
    assert table["constraints"]["u_bounds"] == "0.0 <= u <= cap"
