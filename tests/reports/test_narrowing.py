"""What narrowing a disturbance gains, against closed forms and back-offs that are solved again."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import example, ode_study

from backoff_fw import Study, check, run, verify
from backoff_fw._backoff import narrowing
from backoff_fw._backoff.year import year_of
from backoff_fw._report.describers import describer
from backoff_fw.api import TimeLimitError

SWING = {"min": -1, "max": 1}
METHODS = pytest.mark.parametrize("method", ["direct", "cpwl"])


def gains(result):
    return {entry["disturbance"]: entry["gain"] for entry in result["narrowing"]["gains"]}


def steady(method="direct", disturbances=None, **model):
    disturbances = disturbances or {"a": SWING, "b": SWING}
    tables = ode_study(states={}, disturbances=disturbances, **model).tables
    return Study({**tables, "study": {"transients": False, "method": method}})


def solved_again(study, result, name):
    (entry,) = (entry for entry in result["disturbances"] if entry["name"] == name)
    ends = {end: 0.9 * entry[end] + 0.1 * entry["nominal"] for end in ("min", "max", "nominal")}
    narrow = run(study.with_values({f"model.disturbances.{name}.{k}": v for k, v in ends.items()}))
    return result["cost"] - narrow["cost"]


def tank(**inlet):
    """The tutorial's. At the optimum its valve just saturates, so the dip ties with the end."""
    loop = {"measure": "T", "setpoint": "target", "gain": 5, "reset_time": 4, "min": 0, "max": 150}
    return ode_study(
        horizon=60,
        decisions={"feed": {"min": 0.5, "max": 5, "guess": 2}, "target": {"min": 55, "max": 75}},
        disturbances={"inlet": {"nominal": 20, "min": 12, "max": 22, **inlet}},
        loops={"steam": loop},
        states={"T": {"guess": 65, "rate": "(feed*(inlet - T) + steam) / 10"}},
        constraints={"quality": "T >= 60"},
        maximize="30*feed - 0.3*steam",
    )


DECAY = math.exp(-math.pi * 0.2 / math.sqrt(1 - 0.2**2))


@pytest.mark.parametrize(
    ("changes", "peak"),
    [
        ({}, 1 + DECAY),
        ({"study__method": "cpwl"}, 1 + DECAY),
        ({"model__disturbances__w__motion": "any"}, (1 + DECAY) / (1 - DECAY)),
        ({"model__disturbances__w__motion": "constant"}, 1),
    ],
)
def test_a_linear_loop_gains_a_tenth_of_its_peak(changes, peak):
    result = run(example("overshoot", **changes))
    assert gains(result) == {"w": pytest.approx(0.1 * 0.1 * peak, rel=3e-3)}


def test_a_rate_limit_shrinks_with_the_range():
    moving = {"min": -0.1, "max": 0.1, "motion": "any", "max_rate": 0.05}
    result = run(
        example("overshoot", model__disturbances__w=moving, model__parameters__damping=0.5)
    )
    assert gains(result) == {"w": pytest.approx(0.1 * result["cost"], rel=1e-2)}


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.02, 0.3), min_size=3, max_size=3), st.floats(1, 50))
def test_each_element_gains_its_own_part_and_the_best_comes_first(weights, profit):
    study = steady(
        disturbances={"w": {**SWING, "size": 3}, "idle": SWING},
        parameters={"k": weights},
        constraints={"limit": "u + sum(k*w) <= 1"},
        maximize=f"{profit}*u",
    )
    found = gains(run(study))
    expected = {f"w[{index}]": 0.1 * profit * weight for index, weight in enumerate(weights)}
    assert found == pytest.approx(expected | {"idle": 0}, rel=1e-4)
    assert list(found.values()) == sorted(found.values(), reverse=True)


@pytest.mark.parametrize("motion", ["step", "constant"])
def test_a_saturating_valve_against_a_new_back_off(motion):
    result = run(study := tank(motion=motion))
    assert gains(result)["inlet"] == pytest.approx(solved_again(study, result, "inlet"), rel=0.05)


def test_under_mpc_against_a_new_back_off():
    result = run(study := example("first-order-mpc"))
    assert gains(result)["inflow"] == pytest.approx(solved_again(study, result, "inflow"), rel=0.02)


def test_an_ellipsoid_shrinks_along_one_axis():
    limits = {"limit": "u + 0.3*a + 0.4*b <= 1"}
    found = gains(run(steady(constraints=limits, uncertainty={"ball": "a**2 + b**2 <= 1"})))
    exact = {"a": 0.5 - math.hypot(0.27, 0.4), "b": 0.5 - math.hypot(0.3, 0.36)}
    assert found == pytest.approx(exact, rel=0.04)


def test_disturbances_that_a_set_ties_together_stay_in_it():
    limits = {"limit": "u + 0.2*a + 0.2*b <= 1"}
    found = gains(run(steady(constraints=limits, uncertainty={"same": "0 <= a - b <= 0"})))
    assert found == pytest.approx({"a": 0.02, "b": 0.02}, rel=1e-3)


@pytest.mark.parametrize(("weight", "gain"), [(0.2, 0), (0.19, 0.01), (0.1, 0.02)])
def test_another_scenario_takes_over_in_a_budget(weight, gain):
    limits = {"limit": f"u + 0.2*a + {weight}*b <= 1"}
    result = run(steady(constraints=limits, uncertainty={"budget": "abs(a) + abs(b) <= 1"}))
    assert gains(result) == pytest.approx({"a": gain, "b": 0}, abs=1e-5)


@METHODS
@pytest.mark.parametrize(("weight", "gain"), [(0.2, 0), (0.19, 0.01)])
def test_another_limit_takes_over(method, weight, gain):
    limits = {"one": "u + 0.2*a <= 1", "other": f"u + {weight}*b <= 1"}
    found = gains(run(steady(method, constraints=limits)))
    assert found == pytest.approx({"a": gain, "b": 0}, abs=1e-5)


@METHODS
def test_two_ends_of_a_range_share_one_price(method):
    """The best `v` is the middle of the range, and only one end of that moves."""
    study = steady(
        method,
        {"a": {"min": 0, "max": 1, "nominal": 0}},
        decisions={"u": {"min": 0, "max": 2}, "v": {"min": -1, "max": 2}},
        constraints={"limit": "u + abs(v - a) <= 1"},
    )
    assert gains(run(study))["a"] == pytest.approx(0.05, rel=1e-2)


def test_a_worst_case_inside_the_narrower_range_gains_nothing():
    result = run(example("inner-worst-case"))
    assert result["cost"] > 0.1
    assert gains(result) == {"w": 0}


def test_a_long_vector_is_narrowed_as_a_whole_where_that_saves_work(monkeypatch):
    study = steady(
        disturbances={"w": {**SWING, "size": 3}},
        decisions={"u": {"min": 0, "max": 2}},
        constraints={"limit": "u + 0.1*sum(w) <= 1"},
    )
    groups = narrowing._groups
    monkeypatch.setattr(narrowing, "_groups", lambda context, _: groups(context, 2))
    assert gains(run(study)) == {"w": pytest.approx(0.03, rel=1e-4)}


@METHODS
def test_a_worst_objective_gains_by_itself_and_through_the_limit(method):
    objective = {"maximize": "u - 0.5*b", "case": "worst"}
    result = run(
        steady(method, constraints={"limit": "u + 0.2*a + 0.1*b <= 1"}, objective=objective)
    )
    assert gains(result) == pytest.approx({"a": 0.02, "b": 0.06}, rel=1e-3)


ADJUSTABLE = {"u": {"min": 0, "max": 2}, "v": {"min": 0, "max": 0.1, "adjustable": True}}


@pytest.mark.parametrize(
    ("model", "why"),
    [
        ({"decisions": ADJUSTABLE, "constraints": {"limit": "u + 0.2*a - v <= 1"}}, "adjustable"),
        ({"constraints": {"limit": "if_else(u + 0.2*a > 1, 5, u) <= 3"}}, "holds the point back"),
    ],
)
def test_where_there_is_no_estimate_the_result_says_why(model, why):
    result = run(steady(disturbances={"a": SWING}, **model))
    assert result["narrowing"]["gains"] is None
    assert why in result["narrowing"]["reason"]
    assert why in str(describer(result).summarize(result).blocks)


def test_the_time_limit_costs_the_estimate_and_not_the_answer(monkeypatch):
    def late(*_):
        raise TimeLimitError

    monkeypatch.setattr(narrowing._Falls, "under", late)
    result = run(steady(constraints={"limit": "u + 0.2*a + 0.1*b <= 1"}))
    assert (result.status, result["narrowing"]["reason"]) == ("solved", "no time was left")


def with_year(unit, hours=8000):
    study = steady(constraints={"limit": "u + 0.2*a + 0.1*b <= 1"}, time_unit="min")
    return study.with_values({"model.objective.unit": unit, "study.hours_per_year": hours})


@pytest.mark.parametrize(
    ("unit", "factor", "amount"),
    [
        ("$/h", 8000, "$"),
        ("EUR/min", 480_000, "EUR"),
        ("kg / s", 28_800_000, "kg"),
        ("t/d", 8000 / 24, "t"),
        ("k€ per Week", 8000 / 168, "k€"),
        ("m³·h⁻¹", 8000, "m³"),
        ("kW", 8000, "kWh"),
        ("MWe", 8000, "MWh e"),
    ],
)
def test_a_rate_gives_the_cost_and_the_gains_by_the_year(unit, factor, amount):
    result = run(with_year(unit))
    cost = pytest.approx(0.3 * factor, rel=1e-5)
    assert result["year"] == {
        "hours": 8000,
        "factor": pytest.approx(factor),
        "unit": amount,
        "cost": cost,
    }
    yearly = [entry["yearly_gain"] for entry in result["narrowing"]["gains"]]
    assert yearly == pytest.approx(np.array([0.02, 0.01]) * factor, rel=1e-4)
    assert result["warnings"] == []


@pytest.mark.parametrize("unit", ["", "$", "$/t", "$/m", "$/month", "kWh", "$/kWh", "$/year", "/h"])
def test_no_other_unit_is_guessed_at(unit):
    context = check(with_year(unit))
    assert year_of(context) is None
    (warning,) = context.warnings
    assert warning.startswith("Not used: study.hours_per_year.")
    assert unit in warning


def test_the_summary_gives_units_the_year_and_the_estimate_as_such():
    result = run(with_year("EUR/min"))
    summary = describer(result).summarize(result)
    assert "objective of 0.7 EUR/min" in summary.headline
    assert "0.3 EUR/min (30.00\u00a0%), or 144\u00a0000 EUR in a year of 8000 h" in summary.headline
    blocks = {block.title: block for block in summary.blocks}
    assert blocks["Fix first"].text == (
        "10\u00a0% less swing in a gains about 0.02 EUR/min, or 9600 EUR a year; in b, 0.01 "
        "(a first-order estimate)."
    )
    assert blocks["What to fix first"].rows[2] == [
        "ease limit from 1 to 1.01",
        "0.01 EUR/min",
        "4800 EUR",
    ]


def test_the_yearly_cost_is_against_the_best_nominal_choice():
    decisions = {"u": {"min": 0, "max": 2}, "n": {"min": 0, "max": 1, "integer": True}}
    changes = {
        "model.decisions": decisions,
        "model.constraints.limit": "u + (0.4 - 0.3*n)*a + 0*b <= 1",
        "model.objective.maximize": "u - 0.1*n",
    }
    result = run(with_year("$/h").with_values(changes))
    assert result["year"]["cost"] == pytest.approx(0.2 * 8000, rel=1e-5)
    assert gains(result)["a"] == pytest.approx(0.01, rel=1e-4)


def test_a_point_of_ones_own_has_no_prices_and_no_warning_of_the_year():
    result = verify(with_year("$/h"), {"u": 0.5})
    assert "narrowing" not in result
    assert (result["year"]["cost"], result["warnings"]) == (None, [])
