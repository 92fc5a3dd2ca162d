"""What cannot be honoured is refused by name, and leaves nothing behind."""

import pytest
from attrs import evolve
from fmu.exporter import export
from fmu.plants import TANK, TANK_STUDY, fmu_study

from backoff_fw import StudyError, check

_LAST = "</ModelVariables>"


def replacing(old, new):
    return {"edit": lambda xml: xml.replace(old, new)}


def with_rate(text):
    return {"plant": evolve(TANK, states={"level": (1.0, f"inflow + upset - outflow + {text}")})}


def with_files(change):
    return {"files": lambda members: dict(change(*member) for member in members.items())}


@pytest.mark.parametrize(
    ("form", "words"),
    [
        (replacing("<ModelExchange", "<CoSimulation"), "co-simulation only"),
        (replacing('fmiVersion="3.0"', 'fmiVersion="1.0"'), "follows FMI 1.0"),
        (replacing(_LAST, ""), "broken modelDescription.xml"),
        (replacing('Identifier="plant"', 'Identifier="../plant"'), "is no modelIdentifier"),
        (replacing("<Output ", '<EventIndicator valueReference="5"/><Output '), "has events"),
        ({"version": 2, **replacing("guid", 'numberOfEventIndicators="1" guid')}, "has events"),
        (
            replacing(_LAST, f'<Int32 name="mode" valueReference="1"/>{_LAST}'),
            r"discrete.*\(mode\)",
        ),
        (replacing('initial="exact" start="1.0"/>', '><Dimension start="2"/></Float64>'), "array"),
        ({"timer": 1}, "has time events"),
        ({"timer": 1, "version": 2}, "has time events"),
        ({"asks": 1}, "asks for events"),
        ({"reads": 1}, "could not be instantiated"),
        ({"lazy": 1}, "does not follow when its states and inputs are set"),
        (with_rate("0.01*sin(time/1e4)"), r"depends on time or on its past, in der\(level\)"),
        (with_rate("upset*(fabs(time - 4000) < 400)"), "depends on time"),
        (with_files(lambda n, b: (n.replace("binaries/", "binaries/a"), b)), "no binary for this"),
        (
            with_files(lambda n, b: (n, b[:9] if "binaries" in n else b)),
            "binary that does not load",
        ),
        ({"files": lambda members: members | {"resources/../../x": ""}}, "leads out of its folder"),
    ],
)
def test_of_the_fmu(tmp_path, scratch, trusting, form, words):
    file = export(**{"plant": TANK, **form}, path=tmp_path / "tank.fmu")
    with pytest.raises(StudyError, match=f"model.file: the FMU .*{words}"):
        check(fmu_study(file, TANK_STUDY), registry=trusting)
    assert not any(scratch.iterdir())


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model.file": __file__}, "cannot be unpacked"),
        ({"model.file": "lost.fmu"}, "does not exist"),
        ({"model.varaibles": {}}, "unknown key. Did you mean 'variables'"),
        (
            {"model.variables.h": "levle"},
            "variables.h: the FMU has no 'levle'. Did you mean 'level'",
        ),
        ({"model.disturbances": {"upest": {"min": 0, "max": 1}}}, "nothing sets the FMU's input"),
        ({"model.parameters.aera": 3}, "parameters.aera: .* Did you mean 'area'"),
        ({"model.parameters.area": [1, 2]}, "needs a figure for each"),
        ({"model.states.levl": {"max": 1}}, "states.levl: .* Did you mean 'level'"),
        ({"model.states.level": {"rate": "0"}}, "the FMU computes itself"),
        ({"model.states.level": 3}, "states.level: must be a table"),
        ({"model.decisions.inflow.size": 2}, "inflow, which has 2 elements"),
        ({"model.decisions.area": {"min": 1, "max": 2}}, "cannot change while the FMU runs"),
        ({"model.decisions.valve_k": {"min": 1, "max": 2}}, "does not follow a change of valve.k"),
        ({"model.constraints.rim": "level <= time"}, "Leave out 'time'"),
        ({"study.method": "cpwl"}, "'cpwl' needs the equations, and the model 'fmu'"),
        ({"plugins.approximator": "cpwl"}, "approximator: 'cpwl' needs the equations"),
        ({"study.prove": True}, "a proof needs the equations"),
        ({"solvers.nlp": "scip"}, "'scip' (needs the equations|cannot run here)"),
    ],
)
def test_of_the_study(tank, trusting, changes, words):
    with pytest.raises(StudyError, match=words):
        check(fmu_study(tank, TANK_STUDY).with_values(changes), registry=trusting)
