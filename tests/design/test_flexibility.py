"""The flexibility index as an answer, and beside one."""

import pytest
from design.design_plants import OVERSHOOT, around, heat_network, ringing, static, study, summary
from unused.small_studies import tank

from backoff_fw import Study, StudyError, check, run, verify

approx = pytest.approx


def without(plant, *tables):
    model = {key: value for key, value in plant.tables["model"].items() if key not in tables}
    return Study({**plant.tables, "model": model})


@pytest.mark.parametrize(("reach", "status"), [(10, "infeasible"), (0.2, "solved")])
def test_the_heat_network_bears_five_kelvin(reach, status):
    result = run(heat_network(reach))
    assert (result.status, result["flexibility_at_least"]) == (status, False)
    assert result["flexibility_index"] == approx(5 / reach, rel=1e-5)
    assert abs(result["flexibility_case"]["disturbance"]["T8"] - 313) == approx(5, rel=1e-4)
    assert f"flexibility index of {5 / reach:g}" in summary(result).headline


def test_a_fixed_cooler_bears_far_less():
    fixed = heat_network().with_values({"model.decisions.Qc.adjustable": False})
    assert run(fixed)["flexibility_index"] == approx(1 / 14, rel=1e-4)


@pytest.mark.parametrize("method", ["direct", "cpwl"])
def test_a_design_without_decisions_in_its_transients(method):
    plant = without(ringing(method=method), "decisions", "objective")
    result = run(plant.with_values({"model.parameters.u": 0.5}))
    assert result.status == "solved"
    assert result["flexibility_index"] == approx(5 / (1 + OVERSHOOT), rel=1e-3)
    assert result["constraints"][0]["margin"] == approx(0.4 - 0.1 * OVERSHOOT, abs=1e-5)


def test_beside_a_backoff_and_of_a_given_point():
    plant = static(flexibility=True)
    result = run(plant)
    assert result["backoff"]["objective"] == approx(0.9, abs=1e-6)
    assert result["flexibility_index"] == approx(8, rel=1e-5)
    assert result["flexibility_decisions"] == approx({"u": 0.2}, abs=1e-5)
    for u in (0.7, 0.95):
        assert verify(plant, {"u": u})["flexibility_index"] == approx((1 - u) / 0.1, rel=1e-4)


@pytest.mark.parametrize(
    ("limit", "index", "at_least"), [("tanh(w) <= 2", 1000, True), ("w <= -1", 0, False)]
)
def test_an_index_without_bound_and_one_of_zero(limit, index, at_least):
    result = run(study(disturbances={"w": around(0, 1)}, constraints={"limit": limit}))
    assert result["flexibility_index"] == approx(index)
    assert result["flexibility_at_least"] == at_least
    assert summary(result).headline.startswith("Verified safe" if index else "NOT safe")


def test_the_index_ends_where_the_model_does():
    result = run(study(disturbances={"w": around(3, 1)}, constraints={"limit": "log(w) <= 5"}))
    assert result["flexibility_index"] == approx(3, rel=1e-3)
    assert any(w.startswith("At the flexibility index: ") for w in result["warnings"])


def test_under_a_controller_the_index_is_that_of_its_loop():
    plant = without(tank("mpc", "transfer"), "objective")
    result = run(plant)
    index, point = result["flexibility_index"], result["flexibility_decisions"]
    assert result.status == "solved"
    for share, is_safe in ((0.98, True), (1.1, False)):
        wider = plant.with_values({"model.disturbances.w": around(0, 0.2 * share * index)})
        assert verify(wider, point)["safe"] == is_safe


def test_an_index_needs_a_range_to_scale():
    plant = ringing(flexibility=True).with_values({"model.disturbances.w": around(0, 0)})
    with pytest.raises(StudyError, match=r"study\.flexibility: scales"):
        check(plant)
