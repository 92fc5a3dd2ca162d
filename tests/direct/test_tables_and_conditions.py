"""Corners and switches, against closed forms: over the disturbances, in time, and by decisions."""

import math

import pytest
from support import ode_study

from backoff_fw import Study, StudyError, check, run, verify

SMALL = {"w": {"min": -0.1, "max": 0.1}}
TWO = {name: {"min": 0, "max": 1, "nominal": 0} for name in ("w", "v")}
SPIKE = "interp({}, [0, 0.6, 0.601, 0.602, 1], [0, 0, 0.3, 0, 0.1])"
# A step of 0.1 raises this oscillator by so much, for an instant.
RINGING = {"y": "p", "p": "u + w - y - 0.4*p"}
RISE = 0.1 * (1 + math.exp(-math.pi * 0.2 / math.sqrt(1 - 0.2**2)))
HEATER = {
    "decisions": {"u": {"min": 10, "max": 25, "guess": 21}},
    "definitions": {"heat": "if_else(m < u, 30, 0)"},
    "objective": {"minimize": "heat"},
}


def plant(rates, limit="y <= 1", disturbances=SMALL, **more):
    states = {name: {"guess": 0.5, "rate": rate} for name, rate in rates.items()}
    return ode_study(states=states, disturbances=disturbances, constraints={"limit": limit}, **more)


def margin(study, u):
    (limit,) = verify(study, {"u": u})["constraints"]
    return limit["margin"]


@pytest.mark.parametrize("method", ["direct", "cpwl"])
def test_a_valve_curve_and_a_weir(method):
    """At the limit 1.4 flows out, and the valve gives 1.3 of that at a lift of 0.95."""
    rate = "interp(u, [0, 0.5, 1], [0, 0.4, 1.4]) + w - y - if_else(y > 0.8, 2*y - 1.6, 0)"
    result = run(plant({"y": rate}, study={"method": method}))
    assert result["backoff"]["objective"] == pytest.approx(0.95, abs=1e-5)


@pytest.mark.parametrize(
    ("rates", "rise"),
    [
        ({"y": "u + if_else(0.31 < w < 0.3101 and 0.7 < w + v < 0.71, 0.6, 0.1*w) - y"}, 0.6),
        ({"y": f"u + {SPIKE.format('w')} + {SPIKE.format('v**2')} - y"}, 0.6),
        ({"y": f"u + {SPIKE.format('m')} + 0.1*v - y", "m": "20*(w - m)"}, 0.4),
    ],
    ids=["bands", "spikes", "behind a lag"],
)
def test_what_no_sample_of_the_disturbances_meets(rates, rise):
    assert margin(plant(rates, disturbances=TWO), 0.5) == pytest.approx(0.5 - rise, abs=1e-5)


def test_a_band_that_a_state_passes_through():
    """On its way to 0.1, m is in the band for ln(0.07 / 0.06999) of time, and y gathers that."""
    study = plant({"m": "w - m"}, "y <= 1 + u", {"w": {"min": 0, "max": 0.1, "nominal": 0}})
    total = {"initial": 0, "rate": "if_else(0.03 < m < 0.03001 and w > 0.0999999, 1e4, 0)"}
    found = margin(study.with_values({"model.states.y": total}), 0)
    assert found == pytest.approx(1 - 1e4 * math.log(0.07 / 0.06999), abs=1e-3)


def test_a_relief_that_opens_for_an_instant():
    flare = plant(RINGING | {"flare": "if_else(y > 1, 1000, 0) - flare"}, "flare <= 1")
    for study in (flare, plant(RINGING, "if_else(y > 1, 5, 0) <= 1")):
        study = study.with_values({"study.horizon": 5, "study.beyond_horizon": False})
        assert margin(study, 1 - RISE + 2e-6) < 0


def test_a_harmless_switch_is_let_go():
    """Both comparisons of the sign would hold u at 0.1. At the limit, u - 0.1 = -0.05 - 0.05**2."""
    unknowns, u = {"y": {"equation": "y + sign(y)*y**2 == u + w"}}, {"min": 0.01, "max": 2}
    study = plant({}, "y >= -0.05", maximize="-u", unknowns=unknowns, decisions={"u": u})
    assert run(study)["backoff"]["decisions"]["u"] == pytest.approx(0.0475, abs=1e-5)


def test_the_optimum_keeps_a_relief_shut():
    result = run(plant({"y": "u + 0.3*sin(30*w) - y"}, "if_else(y > 1, 5, 0) <= 1"))
    assert result["backoff"]["objective"] == pytest.approx(0.7, abs=1e-5)


@pytest.mark.parametrize(
    ("rate", "objective", "best"),
    [
        ("u + w - y", "-(u - 0.5)**2 - (v - 0.5)**2 - if_else(u + v > 0.6, 1, 0)", -0.08),
        ("u + v + w - y", "u + if_else(0.31 < y < 0.32, 5, 0)", 5.32),
        ("u + v + w*if_else(u > 0.6, 9, 1) - y", "2*u + v", 1.5),
    ],
    ids=["along a jump", "in a band", "in the response"],
)
def test_jumps_by_the_decisions(rate, objective, best):
    decisions = {name: {"min": 0, "max": 2, "guess": 0.5} for name in "uv"}
    result = run(plant({"y": rate}, decisions=decisions, maximize=objective))
    assert (result.status, result["backoff"]["objective"]) == ("solved", pytest.approx(best, 1e-5))


def test_a_thermostat_costs_its_mean_and_is_limited_by_its_peak():
    calm = {"w": {"min": 0, "max": 0}}
    study = plant({"m": "heat + w - m"}, "m >= 18", calm, **HEATER)
    assert run(study)["backoff"]["objective"] == pytest.approx(18, abs=1e-4)
    peak = plant({"m": "heat + w - m"}, "heat <= 28", calm, **HEATER)
    assert margin(peak, 18) == pytest.approx(-2)


@pytest.mark.parametrize(
    ("rates", "unknowns"),
    [
        ({"y": "heat + w - y", "m": "5*(y - m)"}, {}),
        ({"y": "heat + w - y", "m": "5*(n - m)", "n": "5*(y - n)"}, {}),
        ({"m": "y + w - m"}, {"y": {"equation": "y == heat"}}),
    ],
    ids=["one lag", "two lags", "an unknown"],
)
def test_chatter_that_cannot_be_judged_is_named(rates, unknowns):
    result = verify(plant(rates, "y <= 28", unknowns=unknowns, **HEATER), {"u": 18})
    assert not result["verification"]["passed"]
    assert "a condition in model.definitions.heat chatters" in result.to_json()


@pytest.mark.parametrize("study", [{"method": "cpwl"}, {"method": "mpc"}, {"kind": "min_time"}])
def test_a_method_that_takes_no_jump_names_it(study):
    rates, inputs = {"y": "u + v + w - y - if_else(y > 0.8, 1, 0)"}, {"v": {"min": -1, "max": 1}}
    tables = plant(rates, inputs=inputs, sample_time=1, study=study).tables
    if "kind" in study:
        del tables["study"]["horizon"]
    with pytest.raises(StudyError, match=r"model\.states\.y\.rate"):
        check(Study(tables))


def test_a_minimum_time_over_a_weir():
    """With the input at its end, y takes ln(0.8 / 0.5) + ln(0.25 / 0.15) / 2 = 0.73."""
    rates, inputs = {"y": "u + v - y - if_else(y > 0.8, y - 0.8, 0)"}, {"v": {"max": 0.8}}
    model = plant(rates, disturbances={}, inputs=inputs, sample_time=0.5).tables["model"]
    study = {"kind": "min_time", "setpoints": [{"y": 0.9}]}
    assert run(Study({"study": study, "model": model}))["index"] == 1


def test_nothing_is_proven_across_a_jump():
    study = plant({"y": "u + if_else(w > 0, w**2, 0.01) - y"}, study={"transients": False})
    proof = verify(study.with_values({"study.prove": True}), {"u": 0.5})["verification"]
    assert not proof["proven"]
    assert "a jump in model.states.y.rate" in proof["proof"]


def test_a_band_that_no_signal_is_searched_for_is_named():
    def warnings(**more):
        w = {"min": 0, "max": 1, "motion": "any", **more}
        states = {"y": {"guess": 0, "rate": "u + if_else(0.31 < w < 0.32, 1, 0) - y"}}
        return " ".join(check(ode_study(disturbances={"w": w}, states=states)).warnings)

    assert "band or spike of model.states.y.rate" in warnings(max_rate=1)
    assert not warnings()
