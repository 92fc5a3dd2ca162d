"""The short cuts for large plants, against the long way round."""

import numpy as np
import pytest
from cpwl.fitted import fit, solved
from support import command, example, ode_study

from backoff_fw.api import Box, SimulationError
from backoff_fw_cpwl import katzenelson
from backoff_fw_cpwl.sector_walk import SectorWalk

LARGE = 48


def both_ways(fitted, decisions, disturbance):
    """The relaxed and the exact response, each with its work and the gradients of its peaks."""
    for context in (fitted, fitted.with_part("simulator", "sectors", exact=True)):
        simulator, step = context.simulator, np.array(disturbance, float)
        point = simulator.steady_state(np.array(decisions, float))
        simulator.simulate(point, fitted.box.nominal)
        before = fitted.counts["work"]
        path = simulator.simulate(point, step)
        work = fitted.counts["work"] - before
        rows = [simulator.gradient(point, step, *peak) for peak in enumerate(path.peak_time)]
        yield path, work, np.array([np.concatenate(row) for row in rows])


def pendulums(damping=0.4, **constraints):
    swing = f"u + w - gravity*sin(x) - {damping}*v"
    return ode_study(
        horizon=30,
        parameters={"gravity": np.linspace(1, 1.5, 32).tolist()},
        states={
            "x": {"size": 32, "guess": 0.2, "rate": "v"},
            "v": {"size": 32, "guess": 0, "rate": swing},
        },
        decisions={"u": {"min": 0, "max": 0.5, "guess": 0.2}},
        disturbances={"w": {"nominal": 0, "min": 0, "max": 0.4}},
        constraints=constraints,
    )


def test_a_relaxed_response_follows_stiff_loops_into_saturation():
    fitted = fit(example("steam-plant"))[1]
    (path, _, gradients), (exact, _, expected) = both_ways(
        fitted, [18.2] * 10 + [0.82] * 5 + [175], [2.9] * 5 + [280, 0.85]
    )
    assert np.all(abs(path.peak - exact.peak) <= 1e-3 * np.ptp(exact.excess, axis=0))
    assert (path.ending, path.restless) == (exact.ending, exact.restless)
    rising = exact.peak_time > 1
    errors = abs(gradients - expected).max(axis=1) / abs(expected).max(axis=1)
    assert rising.sum() > 5 and errors[rising].max() < 0.1


def test_a_relaxed_response_finds_round_and_sharp_peaks_with_less_work():
    study = pendulums(round="x[0] <= 2", sharp="min(x[5], 1.4 - 2*x[9]) <= 2")
    (path, work, gradients), (exact, more, expected) = both_ways(
        fit(study, tolerance=1e-3)[1], [0.2], [0.4]
    )
    assert work < more / 5
    assert path.ending == "settled"
    assert path.peak == pytest.approx(exact.peak, abs=1e-4)
    assert path.states[-1] == pytest.approx(exact.states[-1], abs=1e-8)
    assert gradients == pytest.approx(expected, abs=0.05 * abs(expected).max())


def test_a_relaxed_response_stops_at_a_horizon_that_nothing_may_pass():
    study = pendulums(round="x[0] <= 2").with_values(
        {"study.horizon": 1.7, "study.beyond_horizon": False}
    )
    (path, *_), (exact, *_) = both_ways(fit(study)[1], [0.2], [0.4])
    assert (path.peak_time[0], path.ending) == (1.7, "horizon")
    assert path.peak == pytest.approx(exact.peak, abs=2e-3)


def test_a_large_fit_does_not_rest_on_an_unstable_steady_state():
    study = pendulums(-0.01, round="x[0] <= 2").with_values({"study.beyond_horizon": False})
    simulator = fit(study)[1].simulator
    with pytest.raises(SimulationError, match="unstable steady state"):
        simulator.simulate(simulator.steady_state(np.array([0.2])), np.zeros(1))


def test_newton_steps_skip_the_path_to_the_same_steady_state(monkeypatch):
    simulator = fit(pendulums(round="x[0] <= 2"), tolerance=1e-3)[1].simulator
    form, decisions = simulator.model.balance.form, np.array([0.5])
    quick, few = simulator.steady_state(decisions), form.sectors_set_up
    monkeypatch.setattr(katzenelson, "find_near_root", lambda *_: None)
    assert simulator.steady_state(decisions).states == pytest.approx(quick.states, abs=1e-12)
    assert form.sectors_set_up > 10 * few


def test_the_search_finds_the_corner_that_breaks_a_limit():
    fitted = fit(example("steam-plant"))[1]
    point = fitted.simulator.steady_state(np.array([18.2] * 10 + [0.82] * 5 + [175]))
    cases = fitted.searcher.search(point, Box.of(fitted.model.layout.disturbances))
    row = int(np.argmax([case.excess for case in cases]))
    assert cases[row].disturbance.tolist() == [2.9] * 5 + [280, 0.85]
    assert (
        0 < cases[row].excess == fitted.simulator.respond(point, cases[row].disturbance).peak[row]
    )


def test_a_large_plant_with_many_curves_reaches_its_closed_form():
    # Each y settles at u * (1 + gain * w), and the one with the largest gain binds.
    study = ode_study(
        parameters={"gain": np.linspace(0.1, 0.5, LARGE).tolist()},
        states={"y": {"size": LARGE, "guess": 0.5, "rate": "(u*(1 + gain*w))**2 - y**2"}},
        decisions={"u": {"min": 0.3, "max": 2, "guess": 0.5}},
    )
    result = solved(study)
    assert result["backoff"]["objective"] == pytest.approx(1 / 1.5, abs=1e-4)
    assert result["approximation"]["lps"] < 1000  # Each new cut must not repeat the whole walk.


def test_the_summary_of_a_model_that_needs_no_fit():
    words = " ".join(
        command("run", "example:overshoot", "--set", "study.method=cpwl").stdout.split()
    )
    assert "it needed no fit" in words and "visited 1 sector." in words


def test_the_neighbours_that_the_duals_rule_out_are_no_better(monkeypatch):
    solve, skipped = SectorWalk._optimum, []

    def checked(walk, subproblem, root, sector, **how):
        found = solve(walk, subproblem, root, sector, **how)
        for line in np.flatnonzero(found.sides) if found and not how else ():
            if found.gains[line] <= 0:
                beyond = sector + found.sides * (np.arange(sector.size) == line)
                skipped.append(solve(walk, subproblem, root, beyond).beats(found))
        return found

    monkeypatch.setattr(SectorWalk, "_optimum", checked)
    states = {
        "x": {"guess": 1, "rate": "u[0]*exp(-y) + 0.1*w - x"},
        "y": {"guess": 0.5, "rate": "u[1]*x - y"},
    }
    study = ode_study(
        decisions={"u": {"size": 2, "min": 0.1, "max": 3, "guess": 0.5}},
        states=states,
        constraints={"limit": "x*y <= 0.6"},
        maximize="x*y - (u[0] - 2)**2 - sin(u[1])**2",
    )
    solved(study)
    assert len(skipped) > 3 and not any(skipped)
