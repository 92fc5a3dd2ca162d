"""The objective under the disturbance that is worst for it."""

from types import SimpleNamespace

import pytest
from design.design_plants import OVERSHOOT, adjustable, around, ringing, static, study, summary

from backoff_fw import Registry, StudyError, check, run, verify

approx = pytest.approx
WORST = {"model.objective.case": "worst"}


def priced(unit=1, **settings):
    """At the lowest price the profit is 1.6 u - u^2, which peaks inside the limit."""
    return study(
        {"transients": False, **settings},
        decisions={"u": {"min": 0, "max": 2, "guess": 0.5}},
        disturbances={"w": around(0, 0.1), "price": around(2, 0.4)},
        unknowns={"y": {"equation": "y == u + w"}},
        constraints={"limit": "y <= 1"},
        objective={"maximize": f"{unit} * (price*u - u**2)", "case": "worst"},
    )


@pytest.mark.parametrize(("unit", "method"), [(1, "direct"), (1e-7, "direct"), (1e8, "cpwl")])
def test_the_best_profit_at_the_worst_price(unit, method):
    result = run(priced(unit, method=method))
    point = result["backoff"]
    assert point["objective"] == approx(0.64 * unit, rel=1e-3 if method == "cpwl" else 1e-6)
    assert point["nominal_objective"] == approx(0.96 * unit, rel=2e-2)
    assert point["worst_case"]["disturbance"]["price"] == approx(1.6)
    assert result["cost"] == approx(0.36 * unit, rel=2e-3)
    assert [entry["name"] for entry in result["constraints"]] == ["limit"]
    assert list(point["decisions"]) == ["u"]
    assert result["warnings"] == []
    assert "worst-case objective" in summary(result).headline


@pytest.mark.parametrize("method", ["direct", "cpwl"])
def test_limits_hold_at_every_instant_and_the_objective_when_settled(method):
    result = run(ringing(method=method).with_values(WORST))
    assert result["backoff"]["objective"] == approx(1 - 0.1 * (1 + OVERSHOOT) - 0.1, abs=1e-5)
    assert list(result["backoff"]["states"]) == ["y", "v"]


def test_verify_gives_the_worst_objective_also_inside_the_box():
    plant = static().with_values(
        {"model.objective": {"maximize": "(y - 0.53)**2", "case": "worst"}}
    )
    point = verify(plant, {"u": 0.5})["backoff"]
    assert point["objective"] == approx(0, abs=1e-8)
    assert point["worst_case"]["disturbance"]["w"] == approx(0.03, abs=1e-4)


def test_with_recourse_each_disturbance_gets_its_cheapest_setting():
    """A demand of up to 3 is met by d, at d^2 / 2, and by z, at 2 z. At rest it is 2.5."""
    plant = study(
        decisions={"d": {"min": 0, "max": 5}, "z": adjustable(0, 5)},
        disturbances={"w": around(2.5, 0.5)},
        constraints={"demand": "d + z >= w"},
        objective={"minimize": "d**2 / 2 + 2*z", "case": "worst"},
    )
    point = run(plant)["backoff"]
    assert point["objective"] == approx(4, abs=1e-5)
    assert point["decisions"] == approx({"d": 2, "z": 0.5}, abs=1e-3)
    assert point["worst_case"]["adjusted"] == approx({"z": 1}, abs=1e-3)
    assert verify(plant, {"d": 1})["backoff"]["objective"] == approx(4.5, abs=1e-5)


def test_a_price_counts_only_in_the_worst_case():
    nominal = priced().with_values({"model.objective.case": "nominal"})
    assert "model.disturbances.price. It reaches no limit," in check(nominal).warnings[0]
    idle = priced().with_values({"model.disturbances.idle": around(0, 1)})
    (warning,) = check(idle).warnings
    assert "Not used: model.disturbances.idle. It reaches no limit and not the obj" in warning


def test_a_method_that_does_not_know_the_key_is_refused():
    class Own(Registry().method("backoff", "direct")):
        name, is_default = "own", False

        def run(self):
            raise AssertionError

    registry = Registry([SimpleNamespace(BACKOFF_FW_API=1, backoff_fw_methods=lambda: [Own])])
    with pytest.raises(StudyError, match=r"objective\.case: cannot be used by the method 'own'"):
        check(priced(method="own"), registry=registry)
