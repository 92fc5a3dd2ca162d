"""Back-offs under an uncertainty set, against closed forms and dense sampling."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import linprog

from backoff_fw import Study, StudyError, run, verify
from backoff_fw.api import Simulator

OVERSHOOT = 1 + np.exp(-0.2 * np.pi / np.sqrt(0.96))
RANGE = {"nominal": 0, "min": -0.1, "max": 0.1}
DISC = {"disc": "a**2 + b**2 <= 0.01"}


@pytest.fixture(autouse=True)
def nothing_outside_is_simulated(monkeypatch):
    respond = Simulator.respond

    def watched(self, point, disturbance):
        excess = self.model.layout.disturbances.uncertainty.excess(disturbance).full()
        assert excess.max() < 1e-9, disturbance
        return respond(self, point, disturbance)

    monkeypatch.setattr(Simulator, "respond", watched)


def steady(effect, uncertainty, study=None, plugins=None, **model):
    """The most `u` for which `u + effect <= 1`."""
    defaults = {
        "decisions": {"u": {"min": -5, "max": 5, "guess": 0}},
        "disturbances": {"a": RANGE, "b": RANGE},
        "uncertainty": uncertainty,
        "constraints": {"limit": f"u + {effect} <= 1"},
        "objective": {"maximize": "u"},
    }
    settings = study or {"transients": False}
    return Study({"study": settings, "model": defaults | model, "plugins": plugins or {}})


def ringing(effect, uncertainty, method="direct", **model):
    states = {
        "y": {"guess": 0, "rate": "v"},
        "v": {"guess": 0, "rate": f"u + {effect} - y - 0.4*v"},
    }
    model = {
        "states": states,
        "constraints": {"limit": "y <= 1"},
        "disturbances": dict.fromkeys("ab", RANGE | {"motion": "step"}),
    } | model
    return steady("", uncertainty, {"horizon": 40, "method": method}, **model)


def worst_effect(study):
    result = run(study)
    assert result["status"] == "solved"
    return 1 - result["backoff"]["objective"]


@pytest.mark.parametrize("method", ["direct", "cpwl"])
def test_an_overshoot_backs_off_by_the_support_function_of_an_ellipse(method):
    result = run(ringing("a + 2*b", DISC, method))
    assert result["backoff"]["objective"] == pytest.approx(1 - 0.1 * 5**0.5 * OVERSHOOT, abs=1e-6)
    assert "on the edge of the uncertainty set" in result["verification"]["checked"][0]
    assert not result["warnings"]


@pytest.mark.parametrize("seed", range(2))
def test_a_random_linear_plant_in_a_tilted_ellipsoid_off_its_centre(seed):
    rng, size = np.random.default_rng(seed), 3 + 7 * seed
    A = rng.normal(size=(3, 3))
    A -= (np.linalg.eigvals(A).real.max() + 0.4) * np.eye(3)
    E, axes = rng.normal(size=(3, size)), rng.normal(size=(size, size))
    axes *= 0.1 / np.linalg.norm(axes, axis=1, keepdims=True)
    centre = axes @ rng.uniform(-0.25, 0.25, size)
    named = {"A": A, "E": E, "M": np.linalg.inv(axes)}
    parameters = {
        f"{k}{i}": row.tolist() for k, rows in named.items() for i, row in enumerate(rows)
    }
    rates = [f"sum(E{i}*w) + " + " + ".join(f"A{i}[{j}]*x{j}" for j in range(3)) for i in range(3)]
    study = steady(
        "x0",
        {"set": " + ".join(f"sum(M{i}*(w - centre))**2" for i in range(size)) + " <= 1"},
        {"horizon": 30},
        parameters=parameters | {"centre": centre.tolist()},
        disturbances={"w": {"size": size, "nominal": 0, "min": -1, "max": 1, "motion": "step"}},
        states={f"x{i}": {"guess": 0, "rate": rate} for i, rate in enumerate(rates)},
    )
    times = np.r_[np.linspace(0, 15, 6000), 100]
    gains = (expm(times[:, None, None] * A) - np.eye(3))[:, 0] @ np.linalg.solve(A, E)
    peak = np.max(gains @ centre + np.linalg.norm(gains @ axes, axis=1))
    assert worst_effect(study) == pytest.approx(peak, abs=2e-6)


FLAT = {"above": "a >= b", "below": "a <= b"}
THIN = {"thin": "((a + b)/0.1)**2 + ((a - b)/1e-5)**2 <= 1"}
CASES = {
    "domain ends at the edge": ("a + 2*b + sqrt(0.01 - a**2 - b**2)", DISC, 0.1 * 6**0.5),
    "inside": ("-10*(a - 0.03)**2 - 300*(a + b - 0.01)**2", DISC, 0),
    "kink on the edge": ("b - 2*abs(a - 0.06)", DISC, 0.08),
    "nearly round": ("10*(a**2 + b**2) + 0.1*(0.6*a + 0.8*b)**2", DISC, 0.101),
    "bump outside": ("a + b + exp(-((a - 0.09)**2 + (b - 0.09)**2)/1e-5)", DISC, 0.1 * 2**0.5),
    "flat": ("a - b - (a + b - 0.05)**2", FLAT, 0),
    "thin": ("a + b + 1e4*(a - b)", THIN, 0.1 * 2**0.5),
    "half disc": ("a + 2*b", DISC | {"half": "b <= 0"}, 0.1),
    "nominal on the edge": ("a + b", {"set": "(a - 0.05)**2 + b**2 <= 0.0025"}, 0.05 + 0.005**0.5),
    "in two parts": ("b - abs(a - 0.05)", {"set": "abs(a - 0.05) >= 0.02"}, 0.08),
}


@pytest.mark.parametrize("name", CASES)
def test_worst_cases_with_closed_forms(name):
    effect, uncertainty, expected = CASES[name]
    assert worst_effect(steady(effect, uncertainty)) == pytest.approx(expected, abs=1e-6)


def test_a_wavy_limit_against_dense_sampling():
    radius, angle = np.linspace(0, 0.1, 300)[:, None], np.linspace(0, 2 * np.pi, 3000)
    a, b = radius * np.cos(angle), radius * np.sin(angle)
    sampled = np.max(0.1 * np.sin(60 * a) * np.cos(45 * b) + a + b / 2)
    found = worst_effect(steady("0.1*sin(60*a)*cos(45*b) + a + b/2", DISC))
    assert sampled <= found < sampled + 1e-5


def test_a_budget_is_spent_on_the_largest_effects_also_where_they_bend():
    effects = np.random.default_rng(0).random(12)
    study = steady(
        "10*sum(effects*w**2)",
        {"budget": "sum(abs(w)) <= 0.25"},
        parameters={"effects": effects.tolist()},
        disturbances={"w": RANGE | {"size": 12}},
    )
    assert worst_effect(study) == pytest.approx(np.sort(effects)[-3:] @ [0.025, 0.1, 0.1], abs=1e-6)


def test_kinks_that_meet_on_the_edge_of_a_budget():
    rng = np.random.default_rng(4)
    planes, offsets = rng.normal(size=(3, 5)) + rng.normal(size=5), 0.03 * rng.random(3)
    study = steady(
        "min(z0, z1, z2)",
        {"budget": "sum(abs(w)) <= 0.15"},
        parameters={f"plane{i}": row.tolist() for i, row in enumerate(planes)},
        disturbances={"w": RANGE | {"size": 5}},
        # In unknowns, where the search cannot read them from the expressions.
        unknowns={
            f"z{i}": {"guess": 0, "equation": f"z{i} == sum(plane{i}*w) + {offset}"}
            for i, offset in enumerate(offsets)
        },
    )
    rows = np.block([[np.ones((3, 1)), -planes, planes], [np.zeros((1, 1)), np.ones((1, 10))]])
    top = linprog(-np.eye(11)[0], rows, [*offsets, 0.15], bounds=[(-1, 1), *[(0, 0.1)] * 10])
    assert worst_effect(study) == pytest.approx(-top.fun, abs=1e-6)


def test_si_units_in_ranges_far_wider_than_the_set():
    study = steady(
        "1e-6*(P - 1e6) + 2e8*(k - 2e-9)",
        {"set": "((P - 1e6)/1e5)**2 + ((k - 2e-9)/1e-9)**2 <= 1"},
        disturbances={
            "P": {"nominal": 1e6, "min": 0, "max": 1e8},
            "k": {"nominal": 2e-9, "min": 0, "max": 1e-5},
        },
    )
    assert worst_effect(study) == pytest.approx(0.05**0.5, abs=1e-6)


def test_ten_decisions_that_each_multiply_a_disturbance():
    study = steady(
        "",
        {"ball": "sum(w**2) <= 0.01"},
        decisions={"x": {"size": 10, "min": 0, "max": 2, "guess": np.linspace(0, 1, 10).tolist()}},
        disturbances={"w": RANGE | {"size": 10}},
        constraints={"limit": "sum((1 + w)*x) <= 1"},
        objective={"maximize": "sum(x)"},
    )
    assert 1 - worst_effect(study) == pytest.approx(10 / (10 + 0.1 * 10**0.5), abs=1e-6)


def test_a_simulator_without_gradients_takes_its_differences_inside_the_set():
    study = steady("a + 2*b - 5*a**2", DISC, plugins={"simulator": "scipy"})
    angle = np.linspace(0, np.pi, 10001)
    edge = 0.1 * np.cos(angle) + 0.2 * np.sin(angle) - 0.05 * np.cos(angle) ** 2
    assert worst_effect(study) == pytest.approx(edge.max(), abs=1e-6)


def test_the_flexibility_index_scales_the_set_about_the_nominal_point():
    shifted = {"set": "(a - 0.03)**2 + b**2 <= 0.0025"}
    result = run(steady("", shifted, constraints={"limit": "-0.02 <= a + b + 0*u <= 1"}))
    assert result["flexibility_index"] == pytest.approx(0.02 / (0.05 * 2**0.5 - 0.03), abs=1e-5)


def test_verify_tells_the_edge_of_the_set_to_its_precision():
    study, best = steady("a + 2*b", DISC), 1 - 0.1 * 5**0.5
    assert [verify(study, {"u": best + more})["safe"] for more in (0, 2e-6)] == [True, False]


@pytest.mark.parametrize(
    ("uncertainty", "words"),
    [
        ({"p": "a**2 + b**2 <= -1"}, r"uncertainty.p: leaves an empty set"),
        ({"p": "a >= 0.05", "q": "a + b <= -0.08"}, "empty set.* p and q together"),
        ({"p": "a <= 1", "q": "(a - 0.05)**2 <= 1e-10"}, "q: leaves out the nominal point, a = 0,"),
        ({"p": "1 <= 2"}, "reads no disturbance"),
        ({"p": "log(a) <= 2"}, "gives no number at a = -"),
    ],
)
def test_a_set_that_cannot_be_meant_is_refused_with_the_cause(uncertainty, words):
    with pytest.raises(StudyError, match=words):
        run(steady("a + b", uncertainty))


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ({}, 'joins a, whose motion is "any", with b'),
        ({"motion": "any", "max_rate": 1}, "max_rate"),
    ],
)
def test_motions_that_no_search_can_join_are_refused(other, words):
    disturbances = {"a": RANGE | {"motion": "any"}, "b": RANGE | other}
    with pytest.raises(StudyError, match=f"uncertainty.disc: .*{words}"):
        run(ringing("a + b", DISC, disturbances=disturbances))


def test_only_an_inequality_that_cuts_nothing_off_is_named():
    rows = {"lead": "a <= b/2", "idle": "a + b <= 0.2", "speck": "(a + 0.033)**2 + b**2 >= 1e-8"}
    result = run(steady("a", rows))
    assert result["backoff"]["objective"] == pytest.approx(0.95, abs=1e-6)
    (warning,) = result["warnings"]
    assert warning.startswith("Not used: model.uncertainty.idle. ")
