"""Approximators from outside feed the parts, through public names alone."""

from types import SimpleNamespace

import numpy as np
import pytest
from cpwl.fitted import cpwl, fit, random_kinked_plant
from support import ode_study

from backoff_fw import Registry, StudyError, check, run
from backoff_fw.api import Approximation, Approximator, ExplicitModel
from backoff_fw.testing import ConformanceError, check_plugin
from backoff_fw_cpwl import CanonicalForm, as_piecewise_linear


class Unchanged(Approximator):
    """Hands the plant on."""

    name = "unchanged"
    provides = frozenset({"piecewise_linear_model"})

    def approximate(self, region):
        model = ExplicitModel(self.model.layout, self.model.equations)
        return Approximation(model=model, region=region, error=0.0)


class Converted(Unchanged):
    """Converts the plant, and refuses early."""

    name = "converted"

    def check_model(self):
        as_piecewise_linear(self.model)

    def approximate(self, region):
        return Approximation(model=as_piecewise_linear(self.model), region=region, error=0.0)


class Wrapped(Unchanged):
    """Only delegates."""

    name = "wrapped"

    def check_model(self):
        self.context.part(Approximator, "cpwl").check_model()

    def approximate(self, region):
        return self.context.part(Approximator, "cpwl").approximate(region)


REGISTRY = Registry(
    [SimpleNamespace(BACKOFF_FW_API=1, backoff_fw_parts=lambda: [Unchanged, Converted, Wrapped])]
)


def study(approximator, effect="0.1*w", **tables):
    states = {"y": {"guess": 0.5, "rate": f"u + {effect} - y"}}
    return cpwl(ode_study(**{"states": states, **tables}), plugins__approximator=approximator)


@pytest.mark.parametrize("name", ["unchanged", "converted", "wrapped"])
def test_a_kinked_plant_reaches_its_closed_form(name):
    result = run(study(name, "0.3 - abs(w - 0.3)"), registry=REGISTRY)
    assert result["backoff"]["objective"] == pytest.approx(0.7, abs=1e-4)
    assert result["approximation"]["lps"] >= 1


def test_one_that_knows_no_dead_times_gets_their_approximants():
    # Until the longer path arrives, y rises by 0.1 (1 - exp(-3)). No approximant has that corner.
    result = run(study("converted", "0.1*(w - delay(w, 3))"), registry=REGISTRY)
    assert result["backoff"]["objective"] == pytest.approx(0.9 + 0.1 * np.exp(-3), abs=1e-5)
    assert result["approximation"]["pade_order"] >= 3
    assert result["approximation"]["gap"] < 0.01


def test_a_plant_that_has_no_steady_state_at_its_guesses():
    decisions = {"u": {"min": 0, "max": 2, "guess": 1.5}}
    model = check(
        ode_study(decisions=decisions, states={"y": {"rate": "u - min(y, 1)", "guess": 0}})
    )
    fitted = model.with_model(as_piecewise_linear(model.model)).with_part("simulator", "sectors")
    assert fitted.simulator.steady_state(np.array([0.4])).states == pytest.approx([0.4])


@pytest.mark.parametrize("seed", range(3))
def test_the_conversion_is_exact_far_from_the_guesses(seed):
    model = fit(random_kinked_plant(seed, 3, 2))[0].model
    rng = np.random.default_rng(seed)
    arguments = [rng.normal(0, 10, (guess.size, 50)) for guess in model.layout.guesses]
    true, converted = (m.equations(*arguments) for m in (model, as_piecewise_linear(model)))
    for one, other in zip(true, converted, strict=True):
        assert other.full() == pytest.approx(one.full(), abs=1e-10)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"effect": "0.1*abs(sin(w))"}, "the rate of y"),
        ({"constraints": {"limit": "y*u <= 1"}}, "the constraint limit"),
        ({"maximize": "exp(u)"}, "the objective"),
    ],
)
def test_a_curve_is_refused_by_name(tables, words):
    with pytest.raises(StudyError, match=f"plugins.approximator: .*{words}"):
        run(study("unchanged", **tables), registry=REGISTRY)
    with pytest.raises(StudyError, match=words):
        check(study("converted", **tables), registry=REGISTRY)


def test_a_wrapper_keeps_the_early_refusal():
    states = {"y": {"guess": 0.5, "rate": lambda u, w, y: u + np.floor(w) - y}}
    with pytest.raises(StudyError, match="can jump"):
        check(study("wrapped", states=states), registry=REGISTRY)


def test_the_coefficients_give_the_papers_function():
    given = {"a": [1, 0], "B": [[1, 2], [0, 1]], "c": [[3], [-1]], "alpha": [[1, -1]], "beta": [2]}
    assert CanonicalForm(**given).at([1, 4]).full().ravel().tolist() == [25, -1]
    with pytest.raises(ValueError, match=r"c must have the shape \(2, 1\)"):
        CanonicalForm(**given | {"c": [[3, -1]]})


@pytest.mark.parametrize("part", [Unchanged, Converted])
def test_the_kit_accepts_them(part):
    assert "a plant with a kink" in check_plugin(part)


def test_the_kit_finds_a_model_that_is_not_piecewise_linear():
    class Curved(Unchanged):
        def approximate(self, region):
            symbols, values = self.model.symbolic()
            model = ExplicitModel(self.model.layout, symbols.equations(**values._asdict()))
            return Approximation(model=model, region=region)

    with pytest.raises(ConformanceError, match=r"no such thing.*the rate of x"):
        check_plugin(Curved)
