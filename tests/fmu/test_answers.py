"""An FMU answers as the same plant does when a study writes it out."""

import re

import casadi as ca
import numpy as np
import pytest
from attrs import evolve
from fmu.exporter import Plant, export
from fmu.plants import REACTOR, REACTOR_STUDY, TANK, TANK_STUDY, fmu_study, ode_study

from backoff_fw import check, run, verify


def test_the_same_backoff_as_in_toml(tmp_path, trusting):
    file = export(REACTOR, tmp_path / "reactor.fmu")
    found = run(fmu_study(file, REACTOR_STUDY), registry=trusting)
    expected = run(ode_study(REACTOR, REACTOR_STUDY), registry=trusting)
    assert found.status == "solved"
    assert expected["backoff"]["objective"] < 0.95 * expected["nominal"]["objective"]
    for part in ("objective", "decisions", "states"):
        assert found["backoff"][part] == pytest.approx(expected["backoff"][part], rel=1e-6)
    assert found["warnings"] == []


def derivatives(model):
    symbols, values = model.symbolic()
    at, column = ca.vertcat(*symbols), ca.vertcat(*values[:4])
    point = np.concatenate(model.layout.guesses)
    shares = ca.SX.sym("shares", point.size)
    column = ca.substitute(column, at, point * shares)
    forward = ca.jacobian(column, shares, {"allow_reverse": False})
    reverse = ca.jacobian(column, shares, {"allow_forward": False})
    second = [ca.hessian(column[1], shares)[0], ca.jacobian(forward[1, :], shares)]
    function = ca.Function("derivatives", [shares], [column, forward, reverse, *second])
    return [matrix.full() for matrix in function(np.linspace(0.99, 1.01, point.size))]


@pytest.mark.parametrize(
    "form",
    [
        {"reads": 1, "files": lambda members: members | {"resources/data.txt": ""}},
        {"version": 2},
        {"derivatives": False},
        {"slope": 2},  # Its derivatives are wrong.
        {"derivatives": False, "edit": lambda xml: re.sub('dependencies="[^"]*"', "", xml)},
        {"version": 2, "edit": lambda xml: re.sub('dependencies="[^"]*"', 'dependencies=""', xml)},
    ],
)
def test_values_and_derivatives_in_si_units(tmp_path, trusting, form):
    file = export(REACTOR, tmp_path / "reactor.fmu", **form)
    model = check(fmu_study(file, REACTOR_STUDY), registry=trusting).model
    expected = derivatives(check(ode_study(REACTOR, REACTOR_STUDY), registry=trusting).model)
    shares = (1e-12, 1e-7, 1e-7, 1e-4, 1e-4)
    for found, right, share in zip(derivatives(model), expected, shares, strict=True):
        sizes = abs(right).max(axis=1, keepdims=True) if share < 1e-4 else abs(right).max()
        assert np.all(abs(found - right) <= share * sizes)


def test_a_straight_plant_is_not_taken_for_affine(tmp_path, trusting):
    """Only its equations could show that it bends nowhere."""
    lag = Plant(inputs={"inflow": 1, "upset": 0}, states={"level": (1, "inflow + upset - level")})
    study = fmu_study(export(lag, tmp_path / "lag.fmu"), TANK_STUDY | {"objective": None})
    assert not check(study, registry=trusting).model.is_affine


def test_an_error_gives_no_number_and_the_next_call_is_right(tank, trusting, capfd):
    model = check(fmu_study(tank, TANK_STUDY), registry=trusting).model
    rates = [float(model.equations(level, [], 3, [], 0, 1)[0]) for level in (4, -1, 4, np.nan, 1)]
    np.testing.assert_equal(rates, [0.5, np.nan, 0.5, np.nan, 1])
    assert capfd.readouterr() == ("", "")


def test_a_plant_that_leaves_its_domain_is_unsafe(tank, trusting):
    study = fmu_study(tank, TANK_STUDY, horizon=20)
    assert verify(study, {"inflow": 0.1}, registry=trusting)["safe"] is False


def test_names_vectors_parameters_and_a_loop_around_it(tmp_path, trusting):
    """The valve is a tunable parameter. The inflow follows from an output of the same FMU."""
    twins = evolve(TANK, states=TANK.states | {"seen[1]": (10, "gauge - seen[1]")})
    model = {
        "variables": {"h": ["seen[1]", "level"], "valve": "valve.k", "A": "area"},
        "parameters": {"A": 4, "upset": 0.5},
        "decisions": {"valve": {"min": 0, "max": 3}},
        "definitions": {"inflow": "0.05 * gauge + integral"},
        "states": {"h": {"max": [50, 6]}, "integral": {"initial": 0, "rate": "h[0] - 7"}},
        "objective": {"maximize": "outflow + inflow"},
    }
    file = export(twins, tmp_path / "twins.fmu", tunes=1)
    context = check(fmu_study(file, model), registry=trusting)
    assert context.warnings == []
    assert context.model.layout.states.by_name(context.model.layout.states.nominal) == {
        "h": [10, 1],
        "integral": 0,
    }
    dynamics, _, excess, objective, _ = context.model.equations([9, 4, 0.25], [], 3, [], [], 0)
    assert dynamics.full().ravel() == pytest.approx([31, (2.25 + 0.5 - 3 * 2) / 4, 2])
    assert excess.full().ravel() == pytest.approx([-41, -2])
    assert float(objective) == pytest.approx(3 * 2 + 2.25)


@pytest.mark.parametrize("version", [2, 3])
def test_a_state_that_is_the_rate_of_another(tmp_path, trusting, version):
    states = {"level": (1, "speed"), "speed": (0, "inflow + upset - level - 2*speed")}

    def as_one(xml):
        """References 3 and 4 are `speed` and `der(level)`."""
        if version == 3:
            xml = re.sub(r'<Float64 name="der\(level[^>]*>', "", xml)
            xml = xml.replace('name="speed"', 'name="speed" derivative="2"')
        return xml.replace('valueReference="4"', 'valueReference="3"')

    plant = Plant(inputs={"inflow": 1, "upset": 0}, states=states)
    file = export(plant, tmp_path / "swing.fmu", version=version, edit=as_one)
    model = check(fmu_study(file, TANK_STUDY | {"objective": None}), registry=trusting).model
    symbols, values = model.symbolic()
    jacobian = ca.Function("jacobian", symbols, [ca.jacobian(values.dynamics, symbols.states)])
    assert jacobian(*model.layout.guesses).full().ravel() == pytest.approx([0, 1, -1, -2])


def test_states_that_rest_at_zero_are_exactly_there(tmp_path, trusting):
    """What Newton's steps leave of a zero would pass for its size, and slow every simulation."""
    states = {"level": (0.3, "(upset - level)/3"), "seen": (0.2, "(level - seen)/7")}
    file = export(
        Plant(inputs={"upset": 0}, states=states), tmp_path / "lags.fmu", derivatives=False
    )
    model = check(fmu_study(file, TANK_STUDY | {"objective": None}), registry=trusting).model
    assert not model.steady_states.at(np.ones(1)).states.any()
