"""Back-offs under each motion, what they say, and what is refused."""

import numpy as np
import pytest
from motion.moving_plants import moving, overshoot, plant, resonance, ringing
from support import ode_study

from backoff_fw import Result, StudyError, check, run, verify
from backoff_fw._backoff import method
from backoff_fw.api import BackoffMethod

UNSAID = {"min": -0.1, "max": 0.1, "nominal": 0}
TANK = ode_study(
    horizon=60,
    decisions={"feed": {"min": 0.5, "max": 5, "guess": 2}, "bias": {"min": 0, "max": 150}},
    disturbances={"inlet": {"nominal": 20, "min": 12, "max": 22, "motion": "any"}},
    definitions={"error": "steady(T) - T", "steam": "clip(bias + 5*(error + total/4), 0, 150)"},
    states={
        "T": {"guess": 65, "rate": "(feed*(inlet - T) + steam) / 10"},
        "total": {"initial": 0, "rate": "error"},
    },
    constraints={"quality": "60 <= T <= 80"},
    maximize="30*feed - 0.3*steam",
)


def headline(result):
    return BackoffMethod.summarize(result).headline


@pytest.fixture(scope="module")
def tank():
    return run(TANK)


def test_a_loop_that_saturates_costs_more_against_signals_than_against_steps(tank):
    """The first figure is from adjoint climbs on a grid, in a separate program."""
    assert tank["backoff"]["objective"] == pytest.approx(53.4788, rel=5e-5)
    assert tank["against_steps"]["objective"] == pytest.approx(54.0326, rel=1e-5)
    assert headline(tank).startswith("Verified safe against any signal in the range, at")
    (costs,) = (b for b in BackoffMethod.summarize(tank).blocks if b.title == "What safety costs")
    assert [row[2] for row in costs.rows] == ["13.47", "14.02"]


def test_a_report_draws_the_worst_signal_above_its_response(tank, tmp_path):
    chart = BackoffMethod.charts(tank)[0]
    (signal,), response = chart.above.series, chart.series[0]
    turn = signal.x[int(np.argmax(np.diff(signal.y)))]  # Lanes count downward.
    assert np.interp([turn, 0], response.x, response.y) == pytest.approx([62.96, 60], abs=0.02)
    Result(dict(tank)).write_report(tmp_path / "tank.html")
    page = (tmp_path / "tank.html").read_text()
    assert "inlet: 12 to 22" in page and "The safe region" in page and "Not drawn" not in page


def test_a_constant_gain_causes_no_overshoot_of_its_own():
    k = {**moving(0.95, 1.05, "constant"), "nominal": 1}
    result = run(plant(ringing("(k - 1)*u + w"), w=moving(motion="step"), k=k))
    assert result["backoff"]["objective"] == pytest.approx((1 - 0.1 * overshoot()) / 1.05, rel=1e-5)
    assert "against one step in w, with any constant value of k, at" in headline(result)


def test_a_study_without_a_motion_is_told_what_a_signal_would_do():
    told, quiet = (run(plant(ringing(), w=w)) for w in (UNSAID, moving(motion="step")))
    assert told["backoff"] == quiet["backoff"]
    assert told["moving"]["excess"] == pytest.approx(0.1 * (resonance() - overshoot()), rel=5e-3)
    assert "breaks limit by 0.169 or more" in told["warnings"][0]
    assert (quiet["warnings"], "moving" in quiet) == ([], False)
    assert (
        told["provenance"]["counts"]["simulations"] > quiet["provenance"]["counts"]["simulations"]
    )


def test_no_warning_where_the_step_is_the_worst():
    result = verify(plant({"y": "u + w - y"}, w=UNSAID), {"u": 0.9})
    assert (result["safe"], result["warnings"]) == (True, [])
    assert headline(result).startswith("This point is verified safe against one step from rest.")


def test_the_look_sees_a_limit_that_does_not_bind():
    rates = ringing(damping=0.05) | {"x": "u + 3*w - x"}
    study = plant(rates, w=UNSAID).with_values({"model.constraints.other": "x <= 0.8"})
    assert verify(study, {"u": 0.5})["moving"]["constraint"] == "limit"


def test_no_margin_is_enough_for_an_integrator():
    """Ten thousand horizons of drift would not reach the limit."""
    study = plant({"y": {"initial": 0, "rate": "w"}}, "u + y <= 1", w=moving(-1e-8, 1e-8))
    result = run(study)
    assert (result.status, result["flexibility_index"]) == ("infeasible", 0)
    assert "never dies away" in result["message"]
    assert verify(study, {"u": 0})["constraints"][0]["unbounded"] is True


def test_a_plant_that_leaves_its_domain_only_under_a_signal_is_unsafe():
    rates = ringing() | {"x": "sqrt(y - 0.25) - x"}
    steps, signals = (verify(plant(rates, w=moving(motion=m)), {"u": 0.5}) for m in ("step", "any"))
    assert (steps["safe"], signals["safe"]) == (True, False)
    assert "the rate of x leaves its domain" in signals["message"]


@pytest.mark.parametrize(
    ("w", "changes", "key", "cause"),
    [
        (moving(motion="step", max_rate=1), {}, "max_rate", 'Add motion = "any"'),
        (UNSAID | {"max_rate": 1}, {}, "max_rate", 'Add motion = "any"'),
        (moving(), {"study.transients": False}, "motion", "study.transients = false"),
        (moving(), {"study.beyond_horizon": False}, "motion", "study.beyond_horizon"),
        (moving(), {"study.method": "cpwl"}, "motion", 'method = "direct"'),
        (moving(), {"plugins.searcher": "corners"}, "motion", "searcher 'corners'"),
        (moving(motion="wavy"), {}, "motion", "any"),
    ],
)
def test_keys_that_do_not_go_together_are_refused(w, changes, key, cause):
    with pytest.raises(StudyError) as refusal:
        check(plant(ringing(), w=w).with_values(changes))
    (mistake,) = refusal.value.mistakes
    assert mistake.key == f"model.disturbances.w.{key}" and cause in mistake.message


def test_the_look_keeps_to_a_set_that_joins_two_motions():
    """Were `w` to move while `k` is at its end, the two would leave the set."""
    tied = {"budget": "abs(w) + abs(k) <= 0.1"}
    study = plant({"y": "u + w + k - y"}, w=UNSAID, k=moving(motion="constant"), uncertainty=tied)
    result = verify(study, {"u": 0.9})
    assert (result["safe"], result["warnings"]) == (True, [])


def test_a_slow_flexibility_index_leaves_the_verdict(monkeypatch):
    monkeypatch.setattr(method, "hurried", lambda context: context._with_settings(time_limit=1e-9))
    result = run(plant({"y": "u + w - y"}, "0.9 <= y <= 1"))
    assert (result.status, result["flexibility_index"]) == ("infeasible", None)
    assert "flexibility index was slow" in result["warnings"][0]
