"""Under each method, each key of the study schema is read, or named in a warning or a refusal.

The keys come from the schema. A model copies all of its keys, so one of those counts as read only
if changing it changes what is computed. Any other counts once the work asks for its value.
"""

import re
from contextlib import suppress

import numpy as np
import pytest
from attrs import fields, frozen
from unused.small_studies import plugin, tank

from backoff_fw import Registry, StudyError, _run, check, run
from backoff_fw._plugins import solver_choice
from backoff_fw._plugins.json_schema import study_schema
from backoff_fw._study.key_log import KeyLog
from backoff_fw._study.schema import TableReader
from backoff_fw._study.study import dotted_items, with_parents
from backoff_fw.api import CheckedSolver, DataKeys, Model, Simulator, option

REGISTRY = Registry()
SCHEMA = study_schema(REGISTRY)["properties"]
# Units are only shown. `input_output` says what kind of model it is, as a capability.
LABELS = (".unit", ".time_unit", ".input_output")
LABELS += tuple(f".{field.name}" for field in fields(DataKeys))  # These need files: tests/data.
# What a name in a table of names stands for, and values where one from the schema would not fit.
NAMES = {"parameters": "k", "decisions": "u", "inputs": "v", "disturbances": "w", "states": "side"}
NAMES |= {"unknowns": "seen", "outputs": "y", "definitions": "level", "constraints": "rim"}
NAMES |= {"channels": "y", "y": "v", "gain_error": "e", "variants": "other"}
NAMES |= {"uncertainty": "calm", "loops": "trim"}
VALUES = {"min": -0.1, "max": 1.5, "nominal": 0.1, "size": 2, "delay": 1, "max_move": 0.1}
VALUES |= {"rate": "-2 - side", "equation": "seen == 2*y", "value": "2*y", "rim": "y <= 1.5"}
VALUES |= {"level": "1.2*y", "maximize": "2*u", "C": [[1.2], [1]], "states": ["other"], "format": 2}
VALUES |= {"D": [[0.1, 0, 0], [0, 0, 0]], "calm": "w <= 0.1"}
VALUES |= {"setpoints": [{}], "windows": {"y": [1]}, "native": {}}
VALUES |= {"motion": "constant", "reset_time": 2, "derivative_time": 1}
VALUES |= {"time_limit": 1e4, "prediction_horizon": 3, "coefficients": 10, "sample_time": 0.5}
VALUES |= {
    "other": {"title": "x"},
    "max_step": 1,
    "samples": 4,
    "horizon": 5,
    "detection_time": 1,
    "identification_time": 1,
}


class Seen(BaseException):
    """Ends a run that has shown what was asked."""


def cases(table):
    """The schema of a table for each value of the key that chooses among several."""
    return {
        next(iter(case["if"]["properties"].values()))["const"]: case["then"]
        for case in table["allOf"]
    }


def leaves(key, schema):
    """The dotted keys that hold values, each with its schema."""
    if "properties" in schema:
        for name, inner in schema["properties"].items():
            if "const" not in inner:
                yield from leaves(f"{key}.{name}", inner)
    elif (inner := schema.get("additionalProperties")) and key.rpartition(".")[2] in NAMES:
        yield from leaves(f"{key}.{NAMES[key.rpartition('.')[2]]}", inner)
    else:
        yield key, schema


def value_for(key, schema, *, usual=False):
    """A value that fits: the default where `usual` allows it, or else another."""
    if usual and "default" in schema:
        return schema["default"]
    if (name := key.rpartition(".")[2]) in VALUES:
        return VALUES[name]
    form = schema.get("anyOf", [schema])[0]
    if "enum" in form:
        return form["enum"][-1]
    kind = form["type"] if isinstance(form["type"], str) else form["type"][0]
    values = {"number": 0.7, "integer": 2, "string": "u", "array": [[0.5]]}
    return not schema["default"] if kind == "boolean" else values[kind]


def is_named(key, warnings):
    words = {word.rstrip(".") for text in warnings for word in re.findall(r"[\w.]+", text)}
    # A table as a whole is named only at the head of a warning: "controller" is also a word.
    heads = {
        key
        for text in warnings
        if (found := re.match(r"Not used: (.*?)\. ", text))
        for key in found[1].split(", ")
    }
    return key in words - {key.partition(".")[0]} or not heads.isdisjoint(with_parents(key))


def numbers(value):
    if isinstance(value, tuple | list):
        return [numbers(inner) for inner in value]
    if hasattr(value, "__attrs_attrs__"):
        return numbers([getattr(value, field.name) for field in fields(type(value))])
    value = value.toarray() if hasattr(value, "toarray") else value
    return np.asarray(value).tobytes() if isinstance(value, np.ndarray | float) else None


def computed(study, registry, expected=None):
    """What the solvers and simulators were given and gave, and then the result.

    Raises `Seen` where that first differs from what is `expected`.
    """
    trace = []

    def note(entry):
        trace.append(entry)
        if expected and expected[len(trace) - 1 :][:1] != [entry]:
            raise Seen

    def noting(work):
        def noted(self, *given):
            note(numbers([given, found := work(self, *given)]))
            return found

        return noted

    with pytest.MonkeyPatch.context() as patch:
        solving = [(CheckedSolver, name) for name in ("solve", "_batch_duals")]
        for owner, name in (*solving, (Simulator, "respond")):
            patch.setattr(owner, name, noting(getattr(owner, name)))
        result = run(study, registry=registry)
    note({key: result[key] for key in result.keys() - {"provenance", "warnings"}})
    return trace, result


def assert_no_slip(error, key):
    """A refusal of the value that this test made up would show nothing about the key."""
    own = [mistake.message for mistake in error.mistakes if mistake.key == key]
    assert not [message for message in own if re.search("^must be|does not fit", message)], key


def without_effect(study, keys, registry=REGISTRY):
    """Those of the keys whose change is accepted, is not warned of, and changes nothing."""
    usual, result = computed(study, registry)
    assert result.status == "solved", result["message"]
    for key, schema in keys:
        changed = study.with_values({key: value_for(key, schema)})
        assert changed.tables != study.tables, key
        try:
            warnings = check(changed, registry=registry).warnings
            if not is_named(key, warnings):
                warnings = computed(changed, registry, usual)[1]["warnings"]
        except StudyError as error:
            assert_no_slip(error, key)
        except Seen:
            pass
        else:
            yield from [key] * (not is_named(key, warnings))


def never_read(study, keys):
    """Those of the keys that are written at once, and then neither asked for nor warned of."""
    given = dict(dotted_items(study.tables, depth=1))
    values = {key: value_for(key, schema, usual=True) for key, schema in keys if key not in given}
    study, waiting = study.with_values(values), {key for key, _ in keys}
    reading, tables = TableReader.read, {}

    def read(reader, kind, table, key):
        if key and any(other.startswith(f"{key}.") for other in waiting):
            patch.setattr(kind, "__getattribute__", get)
        tables[key] = record = reading(reader, kind, table, key)
        return record

    def get(record, name):
        waiting.difference_update(f"{key}.{name}" for key in tables if tables[key] is record)
        if not waiting:
            raise Seen
        return object.__getattribute__(record, name)

    with pytest.MonkeyPatch.context() as patch, suppress(Seen):
        # These two read every option, and use none.
        patch.setattr(_run, "_provenance", lambda _: {})
        patch.setattr(solver_choice, "_try_options", lambda *_: None)
        try:
            warnings = check(study, registry=REGISTRY).warnings
            if waiting := {key for key in waiting if not is_named(key, warnings)}:
                patch.setattr(TableReader, "read", read)
                warnings = run(study, registry=REGISTRY)["warnings"]
            return {key for key in waiting if not is_named(key, warnings)}
        except StudyError as error:
            for key in waiting:
                assert_no_slip(error, key)
    return set()


def model_keys(kind, registry=REGISTRY):
    schema = cases(study_schema(registry)["properties"]["model"])[kind]
    return [leaf for leaf in leaves("model", schema) if not leaf[0].endswith(LABELS)]


@pytest.mark.parametrize("kind", cases(SCHEMA["model"]))
@pytest.mark.parametrize("method", [method.name for method in REGISTRY.methods])
def test_each_key_of_a_model(method, kind):
    try:
        check(tank(method, kind), registry=REGISTRY)
    except StudyError as error:
        assert f"the model '{kind}'" in str(error)
    else:
        assert list(without_effect(tank(method, kind), model_keys(kind))) == []


@pytest.mark.parametrize(("method", "kind"), [("cpwl", "ode"), ("mpc", "transfer")])
def test_the_same_study_computes_the_same(method, kind):
    """If two runs differed by themselves, every key would pass."""
    study = tank(method, kind)
    assert computed(study, REGISTRY)[0] == computed(study, REGISTRY)[0]


def tables_of(method):
    """A study with each choice of controller, part and solver, and the keys that this brings."""
    study = tank(method.name, "ode" if "continuous_model" in method.needs else "transfer")
    keys = [
        k for k in leaves("study", cases(SCHEMA["study"])[method.kind]) if k[0] != "study.method"
    ]
    for name, solver in SCHEMA["solvers"]["properties"].items():
        keys += [k for k in leaves(f"solvers.{name}", solver["anyOf"][1]) if "description" in k[1]]
    yield study, keys
    for kind, schema in cases(SCHEMA["controller"]).items():
        own = kind in method.controllers
        yield (
            (study if own else study.with_values({"controller": {"kind": kind}})),
            leaves("controller", schema),
        )
    for role, part in SCHEMA["plugins"]["properties"].items():
        for name, schema in cases(part["anyOf"][1]).items():
            yield study.with_values({f"plugins.{role}": name}), leaves(f"plugins.{role}", schema)


@pytest.mark.parametrize("method", REGISTRY.methods, ids=lambda method: method.name)
def test_each_setting_and_option(method):
    for study, keys in tables_of(method):
        assert never_read(study, list(keys)) == set()


def test_each_key_at_the_top():
    """The core reads these, whatever the method."""
    walked = {"study", "model", "controller", "plugins", "solvers"}
    keys = [leaf for key in SCHEMA.keys() - walked for leaf in leaves(key, SCHEMA[key])]
    assert list(without_effect(tank("min_time", "transfer"), keys)) == []


def test_a_new_key_of_a_model_that_is_dropped_fails_the_walk():
    built_in = REGISTRY.part(Model, "transfer")

    @frozen
    class Table(built_in.Options):
        drift: float = option(0.0, doc="Read, and then forgotten.")

    class Drifting(built_in):
        name, Options = "drifting", Table

        def __init__(self, options):
            super().__init__(options)
            self.drift = options.drift

    registry = Registry([plugin(Drifting)])
    study = tank("min_time", "transfer", model__kind="drifting")
    assert list(without_effect(study, model_keys("drifting", registry)[-3:], registry)) == [
        "model.drift"
    ]


def test_a_new_setting_is_warned_of_or_else_fails_the_walk(monkeypatch):
    built_in = REGISTRY.method("min_time")

    @frozen
    class Settings(built_in.Settings):
        haste: float = option(1.0, doc="Never read.")

    monkeypatch.setattr(built_in, "Settings", Settings)
    schema = cases(study_schema(REGISTRY)["properties"]["study"])["min_time"]
    study, keys = tank("min_time", "transfer"), list(leaves("study", schema))[-1:]
    assert never_read(study, keys) == set()
    monkeypatch.setattr(KeyLog, "unread", [])
    assert never_read(study, keys) == {"study.haste"}
