"""Steps, constants, limited rates and sets, against closed forms and programmes written out."""

import itertools

import numpy as np
import pytest
from mpc import textbook
from mpc.studies import COMPLETE, lag, policies, random_plant, tank
from mpc.test_own_controller import Pi, registry
from scipy.optimize import linprog
from scipy.signal import lfilter

from backoff_fw import Registry, StudyError, check, run, verify
from backoff_fw.api import Box, Simulator
from backoff_fw_mpc import Controller
from backoff_fw_mpc.motions import Motions

RANGE = {"min": -0.5, "max": 1, "nominal": 0}
STEP, CONSTANT = RANGE | {"motion": "step"}, RANGE | {"motion": "constant"}


def inflows(effects, *, trim=9, uncertainty=None, controller=None, **disturbances):
    """The example's tank with several inflows; by default under a PI loop that rings."""
    return tank(
        controller=controller or {"kind": "pi", "gain": 1, "reset": 2},
        model__inputs__trim={"min": -trim, "max": trim},
        model__disturbances=disturbances,
        model__E=[effects],
        model__uncertainty=uncertainty or {},
    )


def pulse_response(count=150):
    """Of the level under that PI loop, to an inflow with an effect of 1."""
    poles = np.polyadd(np.polymul([1, -0.8], [1, -1]), 0.2 * np.array([3, -1]))
    return lfilter([0, 1, -1], poles, np.eye(1, count)[0])


def most_at_a_rate(gradient, rate, low=-0.5, high=1, *, from_nominal=True):
    moves = (np.eye(gradient.size) - np.eye(gradient.size, k=-1))[1 - from_nominal :]
    rows = np.vstack([moves, -moves])
    return -linprog(-gradient, rows, np.full(len(rows), rate), bounds=(low, high)).fun


def worst(study, feed=0.0):
    """The level's largest rise, and the sequences that cause it."""
    (limit,) = verify(study, {"feed": feed}, registry=registry())["constraints"]
    return 1 - feed - limit["margin"], {k: np.array(v) for k, v in limit["disturbance"].items()}


@pytest.mark.parametrize("slow", [np.inf, 0], ids=["from nominal", "from anywhere"])
def test_the_worst_sequence_at_a_limited_rate_is_that_of_the_lp(slow):
    rng = np.random.default_rng(0)
    for rate in (0.013, 0.21, 1.2):
        ends = np.array([[-0.5], [1], [0]])
        motions = Motions(Box(*ends, motion=("any",), max_rate=np.array([rate])), 1, slow=slow)
        gradients = rng.normal(size=(5, 40, 1)).cumsum(axis=1).round()
        found = motions.gains(gradients, motions.worst(gradients))
        best = [most_at_a_rate(g[:, 0], rate, from_nominal=bool(slow)) for g in gradients]
        assert found == pytest.approx(best, abs=1e-9)


def test_mixed_motions_add_up_in_a_linear_loop():
    study = inflows([0.1, 0.2, 0.05, 0.3], a=RANGE, b=RANGE | {"max_rate": 0.2}, c=STEP, d=CONSTANT)
    pulses, (rise, sequences) = pulse_response(), worst(study)
    free = np.maximum(pulses, -0.5 * pulses).sum()
    # The integral has taken the constant away.
    parts = [free, most_at_a_rate(pulses[::-1], 0.2), pulses.cumsum().max()]
    assert rise == pytest.approx(np.dot([0.1, 0.2, 0.05], parts), rel=1e-3)
    assert abs(np.diff(sequences["b"], prepend=0)).max() <= 0.2 + 1e-12
    assert np.count_nonzero(np.diff(sequences["c"], prepend=0)) == 1
    assert np.ptp(sequences["d"]) == 0


def test_all_steps_come_together():
    # `a` passes through a dead time of the plant's own, so apart the two would peak together.
    late = {
        "A": [[0.8, 1], [0, 0]],
        "B": [[0.2], [0]],
        "S": [[0.2], [0]],
        "E": [[0, 0.1], [0.1, 0]],
    }
    late |= {"states": ["level", "pipe"], "C": [[1, 0]], "outputs": {"seen": {}}}
    study = inflows([0, 0], a=STEP, b=STEP).with_values({f"model.{k}": v for k, v in late.items()})
    steps = 0.1 * pulse_response().cumsum()
    assert worst(study)[0] == pytest.approx((steps[1:] + steps[:-1]).max())


def test_a_constant_counts_only_once_the_loop_has_settled():
    # The trim can take 0.3 of the 0.5 that the inflow adds. `steady` stays at the nominal inflow.
    study = inflows([0.1], a=CONSTANT, trim=0.3)
    relative = study.with_values({"model.constraints.rim": "level - steady(level) <= 1"})
    assert worst(relative)[0] == pytest.approx(0.2, abs=1e-5)
    assert worst(inflows([0.1], a=CONSTANT))[0] == pytest.approx(0, abs=1e-5)


def test_a_rate_too_slow_to_follow_still_reaches_its_bound():
    study = inflows([0.1], a=RANGE | {"max_rate": 1e-5}, trim=0.3)
    assert worst(study)[0] == pytest.approx(0.2, abs=1e-4)


def test_the_worst_constant_may_lie_inside_its_range():
    states = {"y": {"guess": 1, "rate": "u + 0*v + exp(-(20*(w - 0.17))**2) - y"}}
    disturbances = {"w": {"min": -0.3, "max": 0.3, "motion": "constant"}}
    result = verify(lag(states=states, disturbances=disturbances, controller=COMPLETE), {"u": 0.1})
    assert result["constraints"][0]["margin"] == pytest.approx(-0.1, abs=1e-3)


def test_a_constant_that_makes_the_loop_unstable_is_found_though_it_moves_nothing():
    states = {"y": {"guess": 1, "rate": "(u + k*v - y) / 4"}}
    disturbances = {"k": {"min": 1, "max": 3, "nominal": 1, "motion": "constant"}}
    study = lag(states=states, disturbances=disturbances, constraints={"limit": "y <= 100"})
    # Under this gain the loop is stable up to k = (1 + a) / (1 - a) / 3 = 2.68; a = exp(-1/4).
    study = study.with_values({"controller": {"kind": "pi", "gain": 3}})
    assert "keeps oscillating" in verify(study, {"u": 0.5}, registry=registry())["message"]


def test_each_sample_lies_in_the_set():
    both = {"min": -1, "max": 1}
    study = inflows([0.03, 0.04], a=both, b=both, uncertainty={"ball": "a**2 + b**2 <= 1"})
    rise, sequences = worst(study)
    assert rise == pytest.approx(0.05 * abs(pulse_response()).sum(), rel=1e-3)
    assert np.hypot(sequences["a"], sequences["b"]).max() <= 1 + 1e-9


def test_no_random_sequence_breaks_the_verified_point():
    disturbances = {"a": RANGE | {"max_rate": 0.25}, "b": STEP, "c": CONSTANT}
    effects, rng = np.array([0.06, 0.05, 0.03]), np.random.default_rng(0)
    result = run(inflows(effects.tolist(), trim=0.5, controller=COMPLETE, **disturbances))
    controller, feed = Controller.from_result(result), result["backoff"]["objective"]
    highest = -np.inf
    for _ in range(40):
        controller.reset()
        level, a, aim, (b, c), moment = feed, 0, 0, rng.choice([-0.5, 1], 2), rng.integers(30)
        for k in range(-40, 50):
            aim = rng.choice([-0.5, 1]) if k >= 0 and rng.random() < 0.15 else aim
            a = np.clip(aim, a - 0.25, a + 0.25)
            trim = controller.step({"level": level})["trim"]
            level = 0.8 * level + 0.2 * (feed + trim) + effects @ [a, b * (k >= moment), c]
            highest = max(highest, level) if k >= 0 else highest
    assert 1 - 0.05 * (1 - feed) < highest <= 1


def test_what_is_proven_infeasible_against_any_signal_is_held_against_a_constant():
    band = {"model.constraints.floor": "level >= 0.95"}
    study = tank(model__inputs__trim={"min": -0.48, "max": 0.48, "max_move": 0.1}).with_values(band)
    assert policies(study)[2]["foresight"] is None
    found = policies(study.with_values({"model.disturbances.inflow.motion": "constant"}))[2]
    assert found == pytest.approx({"foresight": 0.98, "causal": 0.98, "none": None})


@pytest.mark.parametrize(
    ("motion", "none", "causal"),
    [
        ({"motion": "step"}, 1 - 0.5 * (1 - 0.8**20), 0.9),
        ({"motion": "constant"}, 0.5, 1),
        # The level follows the ramp, or rises by one sample's change before the trim does.
        ({"max_rate": 0.04}, 1 - 0.004 * np.arange(1, 21) @ 0.8 ** np.arange(20)[::-1], 0.996),
    ],
)
def test_policies_of_the_tank(motion, none, causal):
    study = tank(model__disturbances__inflow={"min": -1, "max": 1, **motion})
    assert policies(study)[2] == pytest.approx({"none": none, "causal": causal, "foresight": 1})


def test_policies_in_a_ball_are_those_of_its_radius():
    both = {"min": -1, "max": 1}
    study = inflows(
        [0.06, 0.08], a=both, b=both, trim=0.3, uncertainty={"ball": "a**2 + b**2 <= 1"}
    )
    one = policies(tank(model__inputs__trim={"min": -0.3, "max": 0.3}))[2]
    assert policies(study.with_values({"controller": {}}))[2] == pytest.approx(one, abs=2e-4)


@pytest.mark.parametrize("seed", range(1, 5))
def test_policies_against_steps_equal_the_programmes_over_all_of_them(seed):
    steps = 5
    study = random_plant(seed, steps).with_values({"model.disturbances.d.motion": "step"})
    context, point, found = policies(study)
    written = textbook.written_out(context.model, point, steps)
    corners = context.box.corners()
    sequences = np.array(
        [
            np.outer(np.arange(steps + 1) >= moment, corner).ravel()
            for moment, corner in itertools.product(range(steps + 1), corners)
        ]
    )
    assert found["none"] == pytest.approx(textbook.none(written, sequences), abs=1e-6)
    assert found["causal"] == pytest.approx(textbook.causal_under(written, sequences), abs=2e-5)
    # It tries only the steps that are worst without control, so it may be the milder bound.
    assert found["foresight"] >= textbook.foresight(written, sequences) - 2e-5


@pytest.mark.parametrize("seed", [1, 3])
def test_policies_at_a_limited_rate_equal_the_programmes_over_all_vertices(seed):
    study = random_plant(seed, 4)
    one = {"disturbances": {"d": RANGE | {"max_rate": 0.5}}}
    one["E"] = [row[:1] for row in study.tables["model"]["E"]]
    context, point, found = policies(study.with_values({f"model.{k}": v for k, v in one.items()}))
    written = textbook.written_out(context.model, point, 4)
    walks = np.cumsum(list(itertools.product([-0.5, 0, 0.5], repeat=5)), axis=1)
    walks = walks[np.all((walks >= -0.5) & (walks <= 1), axis=1)]
    assert found["none"] == pytest.approx(textbook.none(written, walks), abs=1e-6)
    assert found["causal"] == pytest.approx(textbook.causal_under(written, walks), abs=2e-5)
    assert found["foresight"] >= textbook.foresight(written, walks) - 2e-5


def test_a_box_that_names_no_motions_does_not_turn_sequences_into_steps():
    context = check(tank())
    assert Motions.of(context, Box.of(context.model.layout.disturbances)).are_free


def test_a_simulator_that_knows_no_motions_is_refused_where_it_would_have_to():
    class Old(Registry().part(Simulator, "mpc_loop")):
        name, provides = "old", frozenset({"sequences"})

    study = tank(plugins__simulator="old")
    check(study.with_values({"model.disturbances.inflow.motion": "step"}), registry=registry(Old))
    for key, value in (("motion", "constant"), ("max_rate", 0.1)):
        changed = study.with_values({f"model.disturbances.inflow.{key}": value})
        with pytest.raises(StudyError, match=f"inflow.{key}.*simulator 'old'"):
            check(changed, registry=registry(Pi, Old))
