"""Adjustable decisions, against closed forms and against a linear programme over all corners."""

import itertools

import numpy as np
import pytest
from design.design_plants import adjustable, around, heat_network, study, summary, trimmed
from scipy.optimize import linprog
from support import example

from backoff_fw import StudyError, check, run, verify
from backoff_fw._backoff.settled_plant import SettledPlant

approx = pytest.approx
DESIGN = {"d": {"min": 0, "max": 10, "guess": 5}}


def test_a_trim_takes_out_half_of_the_disturbance():
    result = run(trimmed())
    assert result["backoff"]["objective"] == approx(0.95, abs=1e-6)
    limit = result["constraints"][0]
    assert limit["disturbance"] == approx({"w": 0.1})
    assert limit["adjusted"] == approx({"trim": -0.05}, abs=1e-6)
    assert [entry["price"] for entry in result["constraints"]] == approx([1, 0, 0], rel=1e-4)
    assert any("trim = -0.05" in str(block) for block in summary(result).blocks)
    assert result["warnings"] == []


@pytest.mark.parametrize(
    ("point", "violation"),
    [({"u": 0.95}, 0), ({"u": 0.96}, 0.01), ({"u": 0.951, "trim": 0}, 0.001)],
)
def test_verify_sets_the_trim_anew(point, violation):
    result = verify(trimmed(), point)
    assert result["safe"] == (violation == 0)
    assert result["constraints"][0]["margin"] == approx(
        -violation, abs=3e-4 * bool(violation) + 1e-6
    )


def test_a_given_setting_must_serve_the_nominal_disturbance():
    assert verify(heat_network(4), {"Qc": 80})["safe"]
    assert not verify(heat_network(4), {"Qc": 200})["safe"]


@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_worst_case_inside_the_box_beside_a_limit_that_always_binds(unit):
    """z >= 4 w (1 - w) + 1 needs d >= 1.5 at w = 0.5, and the band makes z = d + up to 0.5."""
    result = run(
        study(
            decisions={
                **DESIGN,
                "e": {"min": 0, "max": 5},
                "z": adjustable(0, 10 * unit),
                "t": adjustable(-9, 9),
            },
            parameters={"unit": unit},
            disturbances={"w": {"nominal": 0.1, "min": 0, "max": 0.9}, "v": around(0, 1)},
            constraints={
                "need": "z >= unit * (4*w*(1 - w) + 1)",
                "size": "z <= unit * (d + 0.5)",
                "exact": "0 <= t - v <= 0",
                "rule": "e >= 1",
            },
            objective={"minimize": "d + e"},
        )
    )
    assert result["backoff"]["objective"] == approx(2.5, abs=2e-5)
    assert result["constraints"][0]["disturbance"]["w"] == approx(0.5, abs=5e-3)


def test_a_narrow_peak_below_another_limit_is_found():
    plant = study(
        decisions={**DESIGN, "z": adjustable(0, 1)},
        disturbances={"w": around(0, 1)},
        unknowns={"x": {"equation": "x == w - 0.37"}},
        constraints={"peak": "3 / (1 + (200*x)**2) - z <= d", "other": "0.01*w <= 0.02"},
        objective={"minimize": "d"},
    )
    assert run(plant)["backoff"]["objective"] == approx(2, abs=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_random_linear_plants_match_a_programme_over_all_corners(seed):
    rng, rows, count = np.random.default_rng(seed), 8, 6
    by_z, by_w = rng.normal(size=(rows, 2)), rng.normal(size=(rows, count))
    corners = np.array(list(itertools.product((-1, 1), repeat=count)))
    matrix = np.hstack([-np.ones((rows * len(corners), 1)), np.kron(np.eye(len(corners)), by_z)])
    bounds = [(0, None)] + [(-1, 1)] * 2 * len(corners)
    best = linprog(np.eye(len(bounds))[0], matrix, -(corners @ by_w.T).ravel(), bounds=bounds)
    plant = study(
        parameters={
            f"{n}{i}": list(m[i]) for n, m in (("a", by_z), ("b", by_w)) for i in range(rows)
        },
        decisions={"d": {"min": 0, "max": 50}, "z": adjustable(-1, 1, size=2)},
        disturbances={"w": {**around(0, 1), "size": count}},
        constraints={f"g{i}": f"sum(a{i}*z) + sum(b{i}*w) <= d" for i in range(rows)},
        objective={"minimize": "d"},
    )
    assert run(plant)["backoff"]["objective"] == approx(best.fun, rel=1e-6)


def test_the_one_bad_corner_of_a_million_is_found():
    """z must lie between a.w - d and b.w + d, where a and b nearly agree: 2 d = sum |a - b|."""
    rng = np.random.default_rng(0)
    a, difference = 5 * rng.normal(size=20), rng.uniform(-0.2, 0.2, 20)
    plant = study(
        parameters={"a": list(a), "b": list(a - difference)},
        decisions={**DESIGN, "z": adjustable(-500, 500)},
        disturbances={"w": {**around(0, 1), "size": 20}},
        constraints={"low": "z >= sum(a*w) - d", "high": "z <= sum(b*w) + d", "near": "w[0] <= 1"},
        objective={"minimize": "d"},
    )
    assert not verify(plant, {"d": 0.495 * abs(difference).sum()})["safe"]


def test_a_setting_must_leave_the_plant_stable():
    """The pole is w + z - d, and the limit needs z >= 1 + w. So d > 1 + 2 * 0.5."""
    result = run(
        study(
            decisions={**DESIGN, "z": adjustable(0, 3)},
            disturbances={"w": around(0, 0.5)},
            states={"x": {"guess": 0, "rate": "(w + z - d) * x"}},
            constraints={"need": "z >= 1 + w", "level": "x <= 1"},
            objective={"minimize": "d"},
        )
    )
    assert 2 < result["backoff"]["objective"] < 2.001
    assert any("unstable" in warning for warning in result["warnings"])


def test_an_integral_settles_and_steady_stays_nominal():
    """The loop makes y = z, at a valve of z - w, which may move by 0.1: z = z0 + w -+ 0.1."""
    result = run(
        study(
            decisions={"z": adjustable(0, 2)},
            disturbances={"w": around(0, 0.3)},
            states={
                "y": {"guess": 1, "rate": "valve + w - y"},
                "valve": {"guess": 1, "rate": "0.2 * (z - y)"},
                "total": {"initial": 0, "rate": "y"},
            },
            constraints={"top": "y <= 1", "travel": "-0.1 <= valve - steady(valve) <= 0.1"},
            objective={"maximize": "y"},
        )
    )
    assert result["backoff"]["objective"] == approx(0.8, abs=1e-5)


def test_a_disturbance_that_the_nominal_setting_cannot_survive():
    plant = study(
        decisions={**DESIGN, "z": adjustable(0, 4, guess=0.5)},
        disturbances={"w": {"nominal": 0, "min": 0, "max": 2}},
        unknowns={"y": {"guess": 1, "equation": "exp(y) == z - w"}},
        constraints={"low": "y >= -1", "size": "z <= d"},
        objective={"minimize": "d + z"},
    )
    assert run(plant)["backoff"]["objective"] == approx(2 + 2 / np.e, abs=1e-5)


def test_no_safe_design_is_proven_and_has_an_index():
    result = run(heat_network().with_values({"model.objective": {"minimize": "Qc"}}))
    assert (result.status, result["proven"]) == ("infeasible", True)
    assert result["flexibility_index"] == approx(0.5, abs=1e-5)


def test_the_reactor_gains_from_recourse():
    changes = {f"model__decisions__{name}__adjustable": True for name in ("recycle", "water")}
    cost = run(example("reactor-cooler", **changes))["backoff"]["objective"]
    assert cost == approx(9855.95, abs=0.01)  # As in the tutorial of PyROS.


def test_verification_does_not_take_the_word_of_the_search(monkeypatch):
    excess = SettledPlant.excess
    monkeypatch.setattr(SettledPlant, "excess", lambda *a: excess(*a) - 0.02)
    assert not verify(trimmed(), {"u": 0.96, "trim": 0})["safe"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"study.transients": True}, "trim.adjustable: needs study.transients = false"),
        ({"study.method": "cpwl"}, "trim.adjustable: cannot be used by the method 'cpwl'"),
        ({"plugins.simulator": "scipy"}, "plugins.simulator: 'scipy' cannot be used with"),
        ({"model.constraints.move": "trim <= steady(trim)"}, "steady.. of the adjustable"),
    ],
)
def test_what_does_not_go_with_recourse(changes, words):
    with pytest.raises(StudyError, match=words):
        check(trimmed().with_values(changes))


def test_a_level_that_drifts_is_refused():
    tank = trimmed().with_values({"model.states.level": {"guess": 1, "rate": "y - u"}})
    with pytest.raises(StudyError, match=r"model\.states\.level: has no settled value"):
        run(tank.with_values({"model.constraints.rim": "level <= 2"}))


def test_recourse_within_an_ellipse():
    """On the unit disc 3 a + 4 b reaches 5, of which z takes 1."""
    plant = study(
        decisions={**DESIGN, "z": adjustable(-1, 1)},
        disturbances={"a": around(0, 1), "b": around(0, 1)},
        uncertainty={"disc": "a**2 + b**2 <= 1"},
        constraints={"load": "3*a + 4*b - z <= d"},
        objective={"minimize": "d"},
    )
    assert run(plant)["backoff"]["objective"] == approx(4, abs=1e-5)
