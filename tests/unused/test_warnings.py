"""What a study writes in vain is named, and what it uses is not."""

import copy
import pickle
import re

import pytest
from attrs import evolve
from promises import old_plugin
from support import command, example, ode_study
from unused.small_studies import plugin, tank

from backoff_fw import Registry, StudyError, check, run, verify
from backoff_fw._examples import example_paths
from backoff_fw.api import BackoffMethod, BackoffSettings, ExplicitModel, Variables

REGISTRY = Registry([old_plugin])
BAND = {"min": -0.1, "max": 0.1}
TRIM = {"trim": {"min": -1, "max": 1}}
LATE = {"measurement_delay": 1}


def unused(warnings):
    found = (re.match(r"Not used: (.*?)\. ", text) for text in warnings)
    return {key for match in found if match for key in match[1].split(", ")}


def foreseen(study):
    return unused(check(study, registry=REGISTRY).warnings)


def with_rate(rate, **model):
    states = {"y": {"guess": 0.5, "rate": rate}} | model.pop("states", {})
    return ode_study(states=states, **model)


@pytest.mark.parametrize("name", example_paths())
def test_the_examples_use_all_that_they_write(name):
    assert check(example(name), registry=REGISTRY).warnings == []


@pytest.mark.parametrize(
    ("study", "keys"),
    [
        (with_rate("u - y"), ["disturbances.w"]),
        (with_rate("u + steady(w) - y"), ["disturbances.w"]),
        (with_rate("u - y", maximize="u - w"), ["disturbances.w"]),
        (with_rate("u + k*w - y", parameters={"k": 0}), ["disturbances.w"]),
        (with_rate("u - y", states={"x": {"guess": 0, "rate": "w + y - x"}}), ["disturbances.w"]),
        (with_rate("u - y", unknowns={"z": {"equation": "z == w + y"}}), ["disturbances.w"]),
        (with_rate("u + w[1] - y", disturbances={"w": {"size": 2, **BAND}}), ["disturbances.w[0]"]),
        (with_rate("0.5 + w - y", maximize="y"), ["decisions.u"]),
        (
            with_rate("u - y", parameters={"k": 2}, definitions={"a": "k*w", "b": "a + y"}),
            ["disturbances.w", "parameters.k", "definitions.a", "definitions.b"],
        ),
        (with_rate(lambda u, y: u - y), ["disturbances.w"]),
        (with_rate(lambda u, w, y: u + float(w) - y), []),
        (with_rate("u + x - y", states={"x": {"guess": 0, "rate": "w - x"}}), []),
        (with_rate("u + z - y", unknowns={"z": {"equation": "z == max(w, 0.5)"}}), []),
        (with_rate("u - y", constraints={"limit": "y + w <= 1"}), []),
        (with_rate("u - y", outputs={"seen": {"value": "y + w", "max": 1}}), []),
        (with_rate("0.5 + w - y"), []),
    ],
)
def test_what_reaches_nothing_is_named(study, keys):
    assert foreseen(study) == {f"model.{key}" for key in keys}


def pi_loop(error, integral, **model):
    states = {"integral": {"rate": error, **integral}}
    return with_rate(f"4*({error} + integral) + w - y", states=states, **model)


@pytest.mark.parametrize("method", ["direct", "cpwl"])
@pytest.mark.parametrize(
    "study",
    [
        pi_loop("u - seen", {"guess": 0}, outputs={"seen": LATE}, definitions={"seen": "y"}),
        pi_loop("u - y", {"guess": 0}, outputs={"y": LATE}, inputs=TRIM),
        pi_loop("u - y", {"initial": 0}, outputs={"seen": {"value": "y", **LATE}}),
        with_rate("4*(u - y) + w - y", outputs={"y": LATE}),
        with_rate("u + 4*(steady(y) - y) + w + trim - y", outputs={"y": LATE}, inputs=TRIM),
        with_rate("u + w - seen - y", outputs={"seen": {"value": "w", **LATE}}, inputs=TRIM),
    ],
)
def test_a_late_measurement_in_a_loop_is_refused(study, method):
    with pytest.raises(StudyError, match=r"model\.outputs\.\w+\.measurement_delay: cannot be"):
        verify(study.with_values({"study.method": method}), {"u": 0.1}, registry=REGISTRY)


@pytest.mark.parametrize("method", ["mpc", "min_time"])
def test_a_delay_that_only_the_outer_controller_sees_is_warned_of(method):
    loop = {"model.states.y.rate": "u + v + w + side + 4*(steady(y) - y) - y"}
    study = tank(method, model__outputs__y=LATE)
    for changes, count in (({}, 0), (loop, 1)):
        warnings = check(study.with_values(changes), registry=REGISTRY).warnings
        assert sum("outputs.y.measurement_delay delays only" in w for w in warnings) == count


def test_a_study_for_a_controller_runs_without_it():
    inputs = {"trim": {"delay": 2}}
    study = with_rate("u + trim + 0.1*w - y", inputs=inputs, outputs={"y": {"max": 2, **LATE}})
    result = run(study.with_values({"controller.kind": "mpc"}), registry=REGISTRY)
    assert result["backoff"]["objective"] == pytest.approx(0.9, abs=1e-5)
    model = {"inputs.trim", "inputs.trim.delay", "outputs.y.measurement_delay"}
    assert unused(result["warnings"]) == {"controller", *(f"model.{key}" for key in model)}
    assert len(result["warnings"]) == 2


def test_an_analyser_that_no_equation_reads_is_only_warned_of():
    study = ode_study(outputs={"seen": {"value": "2*y", "max": 3, **LATE}})
    assert foreseen(study) == {"model.outputs.seen.measurement_delay"}


@pytest.mark.parametrize(
    ("method", "key", "value"),
    [
        ("min_time", "model.channels.y.v.gain_error", {"e": 0.5}),
        ("min_time", "plugins.analyzer", "active_sets"),
        ("qdmc", "plugins.optimizer", "bisection"),
        ("qdmc", "solvers.nlp", "ipopt"),
        ("qdmc", "controller.windows.seen", [1]),
        ("qdmc", "controller.soft_weight.seen", 1),
    ],
)
def test_a_key_beyond_the_method(method, key, value):
    study = tank(method, "transfer")
    assert foreseen(study.with_values({key: value})) - foreseen(study) == {key}


def test_a_key_that_another_overrules():
    assert foreseen(tank("mpc", controller__sample_time=0.5)) == {"model.sample_time"}
    shorter = tank("qdmc", "transfer", plugins__approximator__coefficients=5)
    assert "controller.coefficients" in foreseen(shorter)
    hidden = tank("mpc", model__outputs__seen__measured=False)
    assert foreseen(hidden) == {"model.outputs.seen.measurement_delay"}
    assert "study.horizon" in foreseen(example("reactor-cooler", study__horizon=5))
    blind = example("distillation", study__detection_time=5, model__outputs__top=LATE)
    assert foreseen(blind) == {"study.detection_time", "model.outputs.top.measurement_delay"}


def test_a_detection_sooner_than_the_measurements_allow():
    assert run(example("stirred-tank"), registry=REGISTRY)["warnings"] == []
    (warning,) = run(example("stirred-tank", study__detection_time=0), registry=REGISTRY)[
        "warnings"
    ]
    assert "overrules model.outputs.concentration.measurement_delay" in warning


def test_a_run_names_and_omits_what_did_not_run():
    changes = {"plugins.searcher": "corners", "solvers.milp": "highs", "study.seed": 3}
    result = run(example("distillation").with_values(changes), registry=REGISTRY)
    assert unused(result["warnings"]) == set(changes)
    assert [*result["provenance"]["parts"], *result["provenance"]["solvers"]] == ["optimizer", "lp"]


def test_an_option_that_its_solver_lacks_and_variants():
    changes = {"solvers.nlp": {"threads": 2, "tolerance": 1e-9}, "variants.other": {}}
    result = run(ode_study().with_values(changes), registry=REGISTRY)
    assert unused(result["warnings"]) == {"solvers.nlp.threads", "variants"}


def test_verify_lists_the_parts_of_its_check():
    plugins = {"approximator": {"tolerance": 0.1}, "simulator": "sectors"}
    study = ode_study(study={"method": "cpwl"}, plugins=plugins)
    result = verify(study, {"u": 0.5}, registry=REGISTRY)
    assert unused(result["warnings"]) == {"plugins.approximator", "plugins.simulator"}
    parts = {role: part["name"] for role, part in result["provenance"]["parts"].items()}
    assert parts == {"simulator": "cvodes", "searcher": "gradient", "analyzer": "eigenvalues"}


def test_the_command_check_warns_of_the_study_and_its_variants():
    idle = "variants.calm.model.definitions.idle='y'"
    done = command("check", "example:overshoot", "--set", "solvers.qp=highs", "--set", idle)
    assert done.returncode == 0 and done.stdout.count("Not used: solvers.qp.") == 1
    assert "variants.calm: Not used: model.definitions.idle." in done.stdout


def test_a_method_from_elsewhere_is_warned_only_of_what_was_seen():
    changes = {"study": {"kind": "old_gain", "at": 0.5}, "controller.factor": 2}
    changes |= {"plugins": {"simulator": "scipy", "searcher": "corners"}}
    study = with_rate("u + trim - y", maximize="u*w", inputs=TRIM, outputs={"y": LATE})
    assert foreseen(study.with_values(changes)) == set()
    result = run(study.with_values(changes), registry=REGISTRY)
    assert unused(result["warnings"]) == {"plugins.searcher"}
    assert list(result["provenance"]["parts"]) == ["simulator"]


def test_a_back_off_from_elsewhere_is_judged_by_the_model_that_it_verifies():
    class Closing(BackoffMethod):
        """It stands for a method that builds the measurements into a model of its own."""

        name, parts = "closing", old_plugin.Cautious.parts

        def find(self, context, start):
            outputs = Variables(evolve(y, delay=0) for y in context.model.layout.outputs)
            layout = evolve(context.model.layout, outputs=outputs)
            model = ExplicitModel(layout, context.model.equations)
            return super().find(context.with_model(model), start)

    registry, study = Registry([old_plugin, plugin(Closing)]), ode_study(outputs={"y": LATE})
    assert run(study.with_values({"study.method": "closing"}), registry=registry)["warnings"] == []
    with pytest.raises(StudyError, match="measurement_delay"):
        verify(study.with_values({"study.method": "old_cautious"}), {"u": 0.5}, registry=registry)


def test_a_misspelt_feature_is_a_fault_of_the_plugin():
    class Misspelt(BackoffMethod):
        name, features_used = "misspelt", frozenset({"input"})

    with pytest.raises(StudyError, match="`features_used` must be"):
        check(ode_study(study={"method": "misspelt"}), registry=Registry([plugin(Misspelt)]))


def test_a_table_that_notes_its_reading_behaves_as_its_class():
    settings, plain = check(ode_study(), registry=REGISTRY).settings, BackoffSettings(horizon=20.0)
    copies = [copy.copy(settings), copy.deepcopy(settings), pickle.loads(pickle.dumps(settings))]
    for other in (settings, *copies, evolve(settings), type(settings)(horizon=20.0)):
        assert (other, hash(other), repr(other)) == (plain, hash(plain), repr(plain))
