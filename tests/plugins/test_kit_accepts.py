"""Right parts pass the kit, and it says so where it cannot tell."""

import pytest

from backoff_fw import Registry
from backoff_fw.api import Method, Model
from backoff_fw.testing import ConformanceError, NotCheckedError, check_plugin
from plugins import outside

REGISTRY = Registry()
BUILT_IN = [e for e in REGISTRY.entries if e.origin == "backoff-fw" and e.role != "method"]


def test_the_built_in_plugins_load_and_fill_every_role():
    assert not REGISTRY.failures
    assert not REGISTRY.faulty
    parts = {"approximator", "simulator", "searcher", "optimizer", "analyzer", "controller"}
    assert {entry.role for entry in BUILT_IN} == {"model", "solver", *parts}


@pytest.mark.parametrize(
    "entry", [e for e in BUILT_IN if e.name != "fmu"], ids=lambda e: f"{e.role}-{e.name}"
)
def test_every_built_in_passes(entry):
    if reason := entry.component.unavailable():
        pytest.skip(reason)
    assert check_plugin(entry.component, registry=REGISTRY)


@pytest.mark.parametrize("part", outside.PARTS[1:])
def test_a_strangers_right_part_passes_without_being_installed(part):
    assert check_plugin(part)


def test_a_strangers_model_passes_with_values_worked_out_by_hand():
    passed = check_plugin(outside.Tank, outside.TANK, known=outside.TANK_VALUES)
    assert passed[-1].startswith("the values at")


def test_what_a_part_provides_decides_what_it_is_held_to():
    class Boasting(outside.Grid):
        provides = frozenset({"inner_worst_cases"})

    with pytest.raises(ConformanceError, match="inside the box: it misses the worst case"):
        check_plugin(Boasting)


def variant(part, **members):
    return type(part.__name__, (part,), members)


@pytest.mark.parametrize(
    ("part", "arguments", "why"),
    [
        (outside.Tank, {}, "options.area: is missing"),
        (outside.Tank, {"options": outside.TANK}, "cannot know what its equations should give"),
        (outside.Tank, {"options": outside.TANK, "known": [{"excess": {}}]}, "cannot know"),
        (outside.Grid, {"options": {"levels": 3}}, "options.levels: unknown key"),
        (variant(outside.Grid, needs=frozenset({"noise"})), {}, "a part that needs noise"),
        (variant(outside.SuccessiveLps, provides=frozenset({"design"})), {}, "provides neither"),
        (variant(outside.Simplex, unavailable=lambda: "pip install it"), {}, "pip install it"),
        (REGISTRY.part(Model, "fmu"), {"options": {"file": "a.fmu"}}, "a study of your own"),
        (REGISTRY.part(Method, "direct"), {}, "choice of parts"),
    ],
)
def test_what_it_cannot_judge_does_not_pass(part, arguments, why):
    with pytest.raises(NotCheckedError, match=why):
        check_plugin(part, **arguments)
