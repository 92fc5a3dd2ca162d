"""A guess is a hint: a poor one changes no answer, and a good one chooses the steady state."""

import math

import numpy as np
import pytest
from support import example, ode_study

from backoff_fw import StudyError, check, run, verify


def plant(states, *, u=None, limit="y <= 1", **more):
    """Each state is its guess and its rate, or a whole table."""
    return ode_study(
        decisions={"u": u or {"min": 0.25, "max": 2}},
        disturbances={"w": {"min": -0.1, "max": 0.1}},
        states={
            name: state if isinstance(state, dict) else {"guess": state[0], "rate": state[1]}
            for name, state in states.items()
        },
        constraints={"limit": limit},
        **more,
    )


def between(low, high, guess):
    return {"min": low, "max": high, "guess": guess}


POOR_GUESSES = {
    "a default that divides by zero": (
        plant({"y": (0.5, "1e-7/u + w - y")}, u={"min": 0}, maximize="-u"),
        -1e-7 / 0.9,
    ),
    "the logarithm of zero": (plant({"y": (0, "u - 1 + w - log(y)")}), 0.9),
    "a Python function that raises": (
        plant({"y": (0, lambda u, w, y: u - 1 + w - math.log(y))}),
        0.9,
    ),
    "an unknown without a guess": (
        plant({"y": (0.5, "u + w - q")}, unknowns={"q": {"equation": "log(q) == y - 1"}}),
        0.9,
    ),
    "a singular Jacobian": (
        plant({"y": (0, "u + w - q")}, unknowns={"q": {"equation": "q**2 == y"}}),
        0.9,
    ),
    "equal levels in tanks that drain into each other": (
        plant(
            {
                "a": (1, "u + w - sqrt(a - y)"),
                "y": (1, "sqrt(a - y) - sqrt(y - c)"),
                "c": (1, "sqrt(y - c) - sqrt(c)"),
            },
            limit="a <= 3",
        ),
        0.9,
    ),
    "a decision without a steady state": (
        plant({"y": (0.5, "u - 0.5 + w - sqrt(y)")}, u=between(0, 2, 0.1)),
        1.4,
    ),
    "no flow": (plant({"y": (0.5, "1 + w - u*y")}, u=between(0, 2, 0), maximize="-u"), -1.1),
    "a duty of zero watts": (
        plant({"y": (0, "300 + 100*w + u/1e5 - y")}, u={"guess": 0}, limit="y <= 400"),
        9e6,
    ),
    "a set point that saturates the valve": (
        plant({"y": (0, "clip(u - y + i, 0, 1.5) + w - y"), "i": (0, "u - y")}, u=between(0, 9, 8)),
        1 - 0.1 / math.e,
    ),
}


@pytest.mark.parametrize("name", POOR_GUESSES)
def test_a_poor_guess_changes_no_answer(name):
    study, expected = POOR_GUESSES[name]
    result = run(study)
    assert result.status == "solved", result["message"]
    assert result["backoff"]["objective"] == pytest.approx(expected, rel=1e-5)


def test_a_guess_outside_its_range_is_named():
    (warning,) = run(plant({"y": (0, "u + w - y")}, u=between(0, 2, 7)))["warnings"]
    assert "model.decisions.u.guess" in warning


@pytest.mark.parametrize(("guess", "side"), [(-1.2, -1), (1.2, 1)])
def test_the_guesses_choose_among_steady_states(guess, side):
    study = plant({"y": (guess, "y - y**3 + u - 1 + w")}, u=between(0, 2, 1), limit="y <= 9")
    assert verify(study, {"u": 1})["backoff"]["states"]["y"] == pytest.approx(side)


def test_the_states_choose_the_branch_where_the_guessed_decision_has_washed_it_out():
    growth = "y/(0.2 + y)"
    states = {"X": (1, f"({growth} - u)*X"), "y": (0.2, f"u*(2 + w - y) - 2*{growth}*X")}
    result = run(plant(states, u=between(0.05, 2, 1.7), limit="y <= 3", maximize="u*X"))
    # Monod's chemostat is most productive at this dilution.
    assert result["backoff"]["decisions"]["u"] == pytest.approx(1 - math.sqrt(0.2 / 2.2), rel=1e-5)
    assert any("found at other decisions" in warning for warning in result["warnings"])


def test_a_root_of_the_wrong_sign_is_passed_over():
    """From these guesses the level runs away, and Newton's method finds a negative one."""
    wrong = {"P": 1700, "S": 13, "L": 550, "F": 0.7, "H": 0.006, "C": 0.006}
    study = example("steam-plant", **{f"model__states__{x}__guess": g for x, g in wrong.items()})
    guesses = {"fan_a": 25.5, "fan_b": 18, "water_bias": 175}
    study = study.with_values({f"model.decisions.{u}.guess": g for u, g in guesses.items()})
    assert run(study)["backoff"]["objective"] == pytest.approx(354.4518, abs=1e-4)


def test_past_the_end_of_its_branch_the_plant_settles_on_another():
    states = {"y": (-1.1, "y - y**3 + u - 1 + 2*w")}
    result = run(plant(states, u=between(0, 3, 0.2), limit="y >= 1.2", maximize="-u"))
    assert result["backoff"]["decisions"]["u"] == pytest.approx(1.2**3, rel=1e-5)


def test_past_ignition_every_steady_state_is_the_hot_one():
    """These equations also have roots below absolute zero, where Newton's method likes to land."""
    reaction = "0.1*u*(1 - X)*exp(y/(1 + y/20))"
    states = {"X": (0.05, f"{reaction} - X"), "y": (0.3, f"11*{reaction} + w - 2*y")}
    steady = check(plant(states, u=between(0.2, 2, 0.4))).model.steady_states
    assert all(steady.at(np.array([u])).states[1] > 3 for u in np.linspace(1, 2, 41))


@pytest.mark.parametrize("rate", ["y", "1", "(y - 0.3)**2"])
def test_a_totaliser_with_a_guess_is_named(rate):
    study = plant({"y": (0.5, "u + w - y"), "total": (0, rate)}, u=between(0, 2, 0.5))
    with pytest.raises(StudyError, match=r"states\.total: .*`initial`"):
        run(study)


def test_a_balance_that_few_decisions_reach_is_no_totaliser():
    states = {"y": (0.5, "u + w - y"), "level": (0, "u - 0.001")}
    result = run(plant(states, u=between(0, 2, 0.5)))
    assert result["backoff"]["objective"] == pytest.approx(0.001)
    assert any("states.level" in w and "`initial`" in w for w in result["warnings"])


@pytest.mark.parametrize("bias", [0.5, 3])  # The first suits the guess, and no other set point.
def test_an_integral_that_does_not_rest_at_its_initial_value_is_named(bias):
    states = {"y": (0.5, f"{bias} + u - y + i + w - y"), "i": {"initial": 0, "rate": "u - y"}}
    study = plant(states, u=between(0, 2, 0.5))
    for act in (run, lambda study: verify(study, {"u": 0.9})):
        with pytest.raises(StudyError, match=r"states\.i: .*`guess` in place of `initial`"):
            act(study)
    mended = plant(states | {"i": (0, "u - y")})
    assert run(mended)["backoff"]["objective"] == pytest.approx(1 - 0.1 / math.e, rel=1e-5)


@pytest.mark.parametrize(
    ("states", "words"),
    [
        ({"y": {"initial": 0, "rate": "u + w - y"}}, "does not start at rest"),
        ({"y": (0.5, "u*a + w - y"), "a": (1, "-1e-4*(1 + y**2)*a")}, "nothing is left of a"),
    ],
)
def test_a_start_up_and_a_dying_catalyst_get_a_warning(states, words):
    assert any(words in warning for warning in verify(plant(states), {"u": 0.5})["warnings"])
