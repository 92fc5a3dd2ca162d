"""Algorithms 3 and 4, and the loop that refines the fit, against known answers."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from cpwl.fitted import cpwl, fit, objective, random_kinked_plant, solved
from support import command, example, ode_study

import backoff_fw_cpwl
from backoff_fw import Registry, StudyError, check, run
from backoff_fw.api import BackoffProblem, Box, Solution, Solver
from backoff_fw.testing import check_plugin


def lag(effect):
    return {"y": {"guess": 0.5, "rate": f"u + {effect} - y"}}


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("steam-plant", {}, 354.4518),
        ("steam-plant", {"model__parameters__fuel_gain": 0}, 360.9595),
        ("steam-plant", {"model__parameters": {"fuel_gain": 0, "level_gain": 0}}, 361.5028),
        ("steam-plant", {"model__decisions": {"fan_a.min": 22, "fan_b.min": 22}}, 402.5266),
        ("two-reactors", {}, 139.2853),
        ("reactor-cooler", {}, 10030.80),
        ("overshoot", {}, 0.847338),
        ("inner-worst-case", {}, 0.7),
    ],
)
def test_reference_values(name, values, expected):
    flat = {}
    for key, value in values.items():
        flat |= (
            {f"{key}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {key: value}
        )
    result = solved(example(name), **flat)
    assert result["provenance"]["counts"]["work"] < 15_000  # A lost path alone takes more.
    # These are the safe optima once the plant has settled, so a better objective is unsafe.
    loss = (result["backoff"]["objective"] / expected - 1) * (-1 if result["maximize"] else 1)
    assert -2e-6 <= loss <= 1e-4
    report = result["approximation"]
    assert report["lps"] >= report["sectors"] >= 1
    assert report["error"] <= report["tolerance"]
    assert list(report["gaps"]) == [entry["name"] for entry in result["constraints"]]


def test_no_safe_point_gives_the_flexibility_index():
    result = run(cpwl(example("too-tight")))
    assert (result.status, result["proven"]) == ("infeasible", True)
    assert result["flexibility_index"] == pytest.approx(0.25, abs=1e-5)
    assert result["conflict"] == ["band.min", "band.max"]


@pytest.mark.parametrize("plugins", [{}, {"optimizer": "cutting_planes"}])
def test_only_the_walk_proves_that_an_integrator_leaves_no_safe_point(plugins):
    # The level ties u to the drain, which cannot go below 0.95. Without it, u = 0.9 is safe.
    study = ode_study(
        decisions={"u": {"min": 0, "max": 2}, "drain": {"min": 0.95, "max": 1.05}},
        states=lag("0.1*w") | {"level": {"guess": 3, "rate": "u - drain"}},
        plugins=plugins,
    )
    result = run(cpwl(study))
    assert (result.status, result["proven"]) == ("infeasible", not plugins)


def test_the_flexibility_index_of_a_curved_plant():
    # y = u exp(w) must stay within 0.9 and 1.1, so exp(0.8 index) = 1.1 / 0.9.
    result = run(cpwl(example("too-tight"), model__states__y__rate="u*exp(w) - y"))
    assert (result.status, result["proven"]) == ("infeasible", False)
    assert result["flexibility_index"] == pytest.approx(math.log(1.1 / 0.9) / 0.8, abs=1e-4)


def test_the_direct_optimizer_cannot_improve_on_a_random_kinked_plant():
    study = random_kinked_plant(2, 3)
    fitted = fit(study)[1]
    box = Box.of(fitted.model.layout.disturbances)
    worst = fitted.searcher.search(fitted.simulator.steady_state(np.array([0.1, 0.1])), box)[0]
    study = study.with_values({"model.constraints.first": f"x0 <= {3.02 + worst.excess}"})
    found = solved(study)["backoff"]
    start = np.array(found["decisions"]["u"])
    problem = BackoffProblem(box=box, start=start, tightening=np.zeros(2))
    polished = check(study).optimizer.optimize(problem).point
    assert polished.objective <= found["objective"] + 1e-4


@pytest.mark.parametrize("solver", ["cbc", "gurobi"])
def test_the_walk_gives_the_same_objective_on_each_back_end(solver):
    try:
        Registry().solver(solver, "solvers.lp")
    except StudyError as error:
        pytest.skip(str(error))
    found = []
    for back_end in ("highs", solver):
        study = example("steam-plant", solvers__lp=back_end)
        fitted = fit(study, tolerance=0.1)[1]
        layout = fitted.model.layout
        problem = BackoffProblem(
            box=Box.of(layout.disturbances),
            start=layout.decisions.nominal,
            tightening=np.zeros(len(layout.constraints)),
        )
        found.append(fitted.optimizer.optimize(problem))
        assert found[-1].status == "solved"
        assert found[-1].details["sectors"] > 1
    assert found[1].point.objective == pytest.approx(found[0].point.objective, rel=1e-5)


def walk_from(study, start):
    fitted = fit(study)[1]
    box, count = Box.of(fitted.model.layout.disturbances), len(fitted.model.layout.constraints)
    return fitted.optimizer.optimize(
        BackoffProblem(box=box, start=np.array(start), tightening=np.zeros(count))
    )


def test_a_corner_where_only_the_opposite_sector_is_better():
    # From (0, 0) a step across one boundary alone gains nothing.
    study = ode_study(
        decisions={"u": {"min": -1, "max": 0.8, "guess": -0.5}, "v": {"min": -1, "max": 2}},
        maximize="min(max(u, 0), max(v, 0)) - 0.1*abs(u) - 0.1*abs(v)",
    )
    assert walk_from(study, [-0.5, -0.5]).point.decisions == pytest.approx([0.8, 0.8], abs=1e-7)


def test_an_optimum_on_a_corner_of_many_boundaries_does_not_cycle():
    study = ode_study(
        decisions={"u": {"min": 0, "max": 2}, "v": {"size": 30, "min": -1, "max": 1}},
        maximize="u - sum(abs(v - 0.3))",
    )
    found = walk_from(study, np.zeros(31))
    assert found.point.objective == pytest.approx(0.9, abs=1e-7)
    assert found.details["lps"] < 200
    assert found.prices == pytest.approx([1], abs=1e-5)


def test_the_sign_rule_takes_one_step_on_a_linear_plant():
    signs = np.array([1, -1, -1, 1] * 6)
    study = ode_study(
        parameters={"sign": signs.tolist()},
        disturbances={"w": {"size": 24, "min": -1, "max": 1}},
        states=lag("0.01*sum(sign*w)"),
    )
    fitted = fit(study)[1]
    before = fitted.counts["simulations"]
    point = fitted.simulator.steady_state(np.array([0.5]))
    box = Box.of(fitted.model.layout.disturbances)
    (worst,) = fitted.searcher.search(point, box, [0.5 * np.eye(24)[0]])
    assert worst.disturbance.tolist() == signs.tolist()
    assert worst.excess == pytest.approx(-0.26)
    assert fitted.counts["simulations"] - before == 3  # The nominal one, the start, the corner.


def test_the_box_shrinks_onto_a_worst_case_inside_it():
    study = ode_study(
        disturbances={"w": {"size": 3, "min": 0, "max": 1, "nominal": 0}},
        states=lag("0.2*w[2] - 0.3*abs(w[0] - 0.37) - 0.1*abs(w[1] - 0.81)"),
    )
    fitted = fit(study)[1]
    point = fitted.simulator.steady_state(np.array([0.8]))
    (worst,) = fitted.searcher.search(point, Box.of(fitted.model.layout.disturbances))
    assert worst.disturbance == pytest.approx([0.37, 0.81, 1], abs=1e-4)
    assert worst.excess == pytest.approx(0, abs=1e-5)


def test_verification_mends_a_hill_that_the_sign_rule_misses():
    hills = "0.2*exp(-((w - 0.3)/0.15)**2) + 0.35*exp(-((w - 0.87)/0.015)**2)"
    assert objective(ode_study(states=lag(hills))) == pytest.approx(0.65, abs=1e-4)


def test_a_very_coarse_fit_is_refined():
    result = solved(example("reactor-cooler"), plugins__approximator={"tolerance": 0.5})
    assert result["approximation"]["fits"] > 2
    assert 10030.78 <= result["backoff"]["objective"] <= 10030.80 * 1.001


def test_the_conservative_fit_ends_at_the_same_point():
    study = ode_study(constraints={"limit": "y**2 + y*w <= 1"})
    expected = (math.sqrt(5) - 1) / 2 - 0.1
    found = objective(study, plugins__approximator={"conservative": True})
    assert found == pytest.approx(expected, abs=1e-4)


def test_an_answer_far_outside_the_first_fit():
    study = ode_study(
        decisions={"u": {"min": 0.01, "max": 100, "guess": 1}},
        states={"y": {"guess": 0, "rate": "w*u**2 - y"}},
    )
    assert objective(study) == pytest.approx(1, abs=1e-4)


def test_two_peaks_that_bind_together():
    study = ode_study(
        decisions={"u": {"min": 0, "max": 3}, "v": {"min": 0, "max": 3}},
        states={"x": {"guess": 0, "rate": "w - x"}},
        constraints={"limit": "(2*u + v)*(w - x) + (u + 2*v)*x <= 3"},
        maximize="u + v",
    )
    assert objective(study) == pytest.approx(2, rel=1e-4)


def test_an_integrator_ties_the_decisions_together():
    study = ode_study(
        decisions={"u": {"min": 0, "max": 2}, "drain": {"min": 0, "max": 3, "guess": 1}},
        states=lag("0.1*w") | {"level": {"guess": 3, "rate": "u - drain**2"}},
        maximize="u + drain",
    )
    assert objective(study) == pytest.approx(0.9 + math.sqrt(0.9), abs=1e-4)


def test_a_prohibitive_price_does_not_hide_the_other_decisions():
    study = ode_study(
        decisions={
            "u": {"min": 0, "max": 2},
            "v": {"min": 0, "max": 2},
            "spare": {"min": 0, "max": 1},
        },
        states=lag("v*(1 + w) - spare + 0.1*w"),
        maximize="u + 1.5*v - 1e6*spare",
    )
    assert objective(study) == pytest.approx(0.9, abs=1e-4)


def test_a_limit_that_keeps_a_tank_from_running_dry():
    # At the nominal optimum the true plant leaves its domain.
    study = ode_study(
        decisions={"u": {"min": 0.05, "max": 2, "guess": 1}},
        states={"h": {"guess": 1, "rate": "u - 0.3*w - sqrt(h)"}},
        constraints={"limit": "h >= 0.01"},
        maximize="-u",
    )
    assert objective(study) == pytest.approx(-0.4, abs=1e-4)


def test_a_domain_that_no_limit_guards_is_named():
    study = ode_study(
        decisions={"u": {"min": 0.1, "max": 2, "guess": 1}},
        states={"h": {"guess": 1, "rate": "u - 0.3*w - sqrt(h)"}},
        constraints={"limit": "h <= 3"},
        maximize="-u",
    )
    result = solved(study)
    assert result["backoff"]["objective"] == pytest.approx(-0.3, abs=1e-3)
    assert any("edge" in warning and "domain" in warning for warning in result["warnings"])


def test_the_walk_stops_where_the_steady_state_ends():
    states = lag("0.1*w") | {"x": {"guess": 0, "rate": "2*max(x + u - 0.6, 0) - x"}}
    found = walk_from(ode_study(states=states), [0.3])
    assert found.point.objective == pytest.approx(0.6, abs=1e-4)


def test_an_instability_that_no_limit_guards_is_named():
    result = run(cpwl(ode_study(states=lag("0.1*w") | {"x": {"guess": 0, "rate": "(u - 0.6)*x"}})))
    assert 0.5995 < result["backoff"]["objective"] <= 0.6 + 1e-9
    assert any("edge" in warning and "unstable" in warning for warning in result["warnings"])


def test_a_plant_that_is_unstable_everywhere_is_not_solved():
    result = run(cpwl(ode_study(states={"y": {"guess": 0.5, "rate": "y - u"}})))
    assert result.status == "failed"
    assert "unstable" in result["message"]


@pytest.mark.parametrize(
    "plugins",
    [
        {"searcher": "sign_rule"},
        {"approximator": "cpwl"},
        {"approximator": "cpwl", "simulator": "sectors"},
        {"approximator": "cpwl", "optimizer": "sector_walk"},
    ],
    ids=lambda plugins: "+".join(plugins.values()),
)
def test_the_parts_mix_with_the_direct_ones(plugins):
    study = ode_study(states=lag("0.3*u*w"), plugins=plugins)
    result = run(study)
    assert result.status == "solved"
    assert result["backoff"]["objective"] == pytest.approx(1 / 1.3, abs=1e-4)
    assert all(result["provenance"]["parts"][role]["name"] == plugins[role] for role in plugins)


@pytest.mark.parametrize("plugins", [{"simulator": "sectors"}, {"optimizer": "sector_walk"}])
def test_parts_that_need_the_fit_are_refused_without_it(plugins):
    with pytest.raises(StudyError, match="needs piecewise_linear_model"):
        check(ode_study(plugins=plugins))


@pytest.mark.parametrize("part", backoff_fw_cpwl.backoff_fw_parts(), ids=lambda part: part.name)
def test_each_part_conforms(part):
    assert check_plugin(part)


def test_limits_on_time_and_iterations_give_no_verified_answer():
    for values in ({"study__time_limit": 1e-3}, {"plugins__optimizer": {"iterations": 1}}):
        result = run(cpwl(example("overshoot"), **values))
        assert result.status == "limit"
        assert not result.get("verification")


def test_the_command_reports_the_fit():
    done = command("run", "example:inner-worst-case", "--set", "study.method=cpwl")
    assert "terms, with an error of" in done.stdout
    report = solved(example("overshoot"))["approximation"]
    assert set(report) == {"terms", "tolerance", "error", "fits", "sectors", "lps", "gap", "gaps"}


def test_an_lp_solver_that_fails_is_named_as_the_cause():
    class Failing(Solver):
        name = "failing"
        problem_classes = frozenset({"lp"})

        def solve(self, problem, time_limit):
            return Solution("failed")

    plugin = SimpleNamespace(BACKOFF_FW_API=1, backoff_fw_solvers=lambda: [Failing])
    study = cpwl(example("overshoot")).with_values({"solvers.lp": "failing"})
    result = run(study, registry=Registry([plugin]))
    assert result.status == "failed"
    assert "LP solver" in result["message"]
