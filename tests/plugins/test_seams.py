"""Parts know each other by interface alone: a class that only delegates changes nothing."""

import inspect
import json
from functools import cached_property
from types import SimpleNamespace

import pytest
from attrs import asdict
from support import example

from backoff_fw import Registry, check, run
from backoff_fw._plugins.declarations import INTERFACES
from backoff_fw.api import Part, Solver

# An FMU only writes the tables of an `ode` model, and needs a compiled file.
BUILT_IN = [e for e in Registry().entries if e.role != "method" and e.name != "fmu"]
STUDIES = {
    "direct": example("overshoot"),
    "direct with its other parts": example(
        "overshoot", plugins__simulator="scipy", plugins__searcher="corners"
    ),
    "cpwl": example("two-reactors", study__method="cpwl"),
    "mpc": example("first-order-mpc", plugins__analyzer="active_sets"),
    "min_time": example("stirred-tank"),
    "min_time by a MILP": example("parallel-units", plugins__optimizer="milp"),
    "qdmc": example("shell-fractionator"),
}


def relay(entry):
    """A class with the interface's members and no others, which passes each on to the built-in."""
    interface, built_in = INTERFACES[entry.role], entry.component

    def inner(self):
        if issubclass(built_in, Part):
            return self.context.part(interface, entry.name, **given(self.options))
        return built_in(self.options)

    def passed_on(name):
        return lambda self, *values, **named: getattr(self._inner, name)(*values, **named)

    def rough(self):
        return self if self._inner.rough is self._inner else self._inner.rough

    members = {"_inner": cached_property(inner), "name": f"relay_{entry.name}"}
    for name, member in inspect.getmembers(interface):
        if name.startswith("_"):
            continue
        if inspect.isfunction(member):
            members[name] = passed_on(name)
        elif isinstance(member, property | cached_property):
            members[name] = property(lambda self, name=name: getattr(self._inner, name))
    if "rough" in members:
        members["rough"] = property(rough)
    declared = ["Options", "needs", "provides"]
    declared += ["problem_classes", "keeps_time_limit"] * (interface is Solver)
    members |= {name: getattr(built_in, name) for name in declared}
    return type(interface)(f"Relay{built_in.__name__}", (interface,), members)


def given(options):
    return asdict(options, filter=lambda _, value: value is not None)


def relayed(study, provenance):
    """The study with every model, part and solver that it used behind a relay."""
    changes = {"model.kind": f"relay_{study.tables['model'].get('kind', 'ode')}"}
    for role, part in provenance["parts"].items():
        key = "controller.kind" if role == "controller" else f"plugins.{role}.name"
        changes[key] = f"relay_{part['name']}"
    solvers = provenance["solvers"].items()
    return study.with_values(changes | {f"solvers.{c}": f"relay_{s['name']}" for c, s in solvers})


@pytest.fixture(scope="module")
def registry():
    relays = [relay(entry) for entry in BUILT_IN]
    return Registry([SimpleNamespace(BACKOFF_FW_API=1, backoff_fw_parts=lambda: relays)])


@pytest.mark.parametrize("name", STUDIES)
def test_relays_give_the_same_answer(name, registry):
    plain = run(STUDIES[name])
    behind = run(relayed(STUDIES[name], plain["provenance"]), registry=registry)
    assert (plain.status, behind.status) == ("solved", "solved")
    used = [*behind["provenance"]["parts"].values(), *behind["provenance"]["solvers"].values()]
    assert {part["name"].partition("_")[0] for part in used} == {"relay"}
    renamed = behind.to_json().replace("controller 'relay_mpc'", "MPC").replace("relay_", "")
    answer = json.loads(renamed)
    for key in plain.keys() - {"provenance"}:
        assert answer[key] == plain[key], key


def test_the_studies_use_every_built_in_part():
    used = set()
    for study in STUDIES.values():
        context = check(study)
        used |= {choice.part for choice in context._parts.values()} | {type(context.model)}
    assert used == {entry.component for entry in BUILT_IN if entry.role != "solver"}
