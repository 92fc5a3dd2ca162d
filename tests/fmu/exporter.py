"""FMUs from C source and the system's compiler, and the same plants as the tables of a study."""

import functools
import platform
import re
import subprocess
import tempfile
import zipfile
from pathlib import Path

from attrs import Factory, frozen

_NAME = re.compile(r"(?<![\w.])[A-Za-z_][\w.]*(?:\[\d+\])?")
_CAUSALITIES = {
    "INPUT": 'causality="input"',
    "PARAMETER": 'causality="parameter" variability="fixed"',
    "TUNABLE": 'causality="parameter" variability="tunable"',
    "STATE": 'initial="exact"',
}


def plain(text):
    """With each of an FMU's names as a study spells it."""
    return _NAME.sub(lambda name: re.sub(r"\W+", "_", name[0]).strip("_"), text)


@frozen(kw_only=True)
class Plant:
    """Expressions are C and the study's language at once. `locals` come before `outputs`."""

    inputs: dict
    states: dict  # By name: the start value and the rate.
    parameters: dict = Factory(dict)
    tunable: dict = Factory(dict)
    locals: dict = Factory(dict)
    outputs: dict = Factory(dict)
    requires: str = "1"

    def tables(self):
        return {
            "parameters": {plain(n): v for n, v in (self.parameters | self.tunable).items()},
            "definitions": {plain(n): plain(t) for n, t in (self.locals | self.outputs).items()},
            "states": {
                plain(n): {"guess": x, "rate": plain(t)} for n, (x, t) in self.states.items()
            },
        }

    @property
    def results(self):
        return self.locals | self.outputs | {f"der({n})": t for n, (_, t) in self.states.items()}

    @property
    def variables(self):
        """By name: the role and the start value. A value reference is a place in here."""
        starts = {name: start for name, (start, _) in self.states.items()}
        given = {"INPUT": self.inputs, "PARAMETER": self.parameters, "TUNABLE": self.tunable}
        found = {
            n: (r, v) for r, own in (given | {"STATE": starts}).items() for n, v in own.items()
        }
        return found | dict.fromkeys(self.results, ("RESULT", 0))

    def reads(self, name):
        """The inputs and states that a result depends on."""
        if name not in self.results:
            return {name} & {*self.inputs, *self.states}
        return {end for other in _NAME.findall(self.results[name]) for end in self.reads(other)}


def export(plant, path, *, version=3, derivatives=True, edit=str, files=None, **switches):
    """`edit` changes the description, and `files` the archive. `switches` are those of the C."""
    machine = platform.machine().replace("arm64", "aarch64")
    system, suffix = platform.system().lower(), {"Darwin": "dylib"}.get(platform.system(), "so")
    folder = f"{machine}-{system}" if version == 3 else f"{system}64"
    members = {
        "modelDescription.xml": edit(_description(plant, version, derivatives)),
        f"binaries/{folder}/plant.{suffix}": _binary(
            _header(plant, {"version": version, **switches})
        ),
    }
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (files(members) if files else members).items():
            archive.writestr(name, content)
    return path


@functools.cache
def _binary(header):
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "plant.h").write_text(header)
        binary, source = Path(scratch, "plant"), Path(__file__).with_name("wrapper.c")
        options = ["-shared", "-fPIC", "-I", scratch]
        subprocess.run(["cc", *options, source, "-o", binary, "-lm"], check=True)
        return binary.read_bytes()


def _header(plant, switches):
    places = {name: place for place, name in enumerate(plant.variables)}

    def code(text):
        return _NAME.sub(lambda n: f"v[{places[n[0]]}]" if n[0] in places else n[0], text)

    def listed(values):
        return "{" + ", ".join(map(str, values)) + "}"

    roles, starts = zip(*plant.variables.values(), strict=True)
    body = "".join(f"v[{places[name]}] = {code(text)}; " for name, text in plant.results.items())
    switches = (
        dict.fromkeys(("tunes", "lazy", "timer", "asks", "reads"), 0) | {"slope": 1} | switches
    )
    switches["size"] = len(places)
    lines = [f"#define {name.upper()} {value}" for name, value in switches.items()]
    lines += [
        f"#define EQUATIONS REQUIRE({code(plant.requires)}); {body}",
        f"static const int ROLES[] = {listed(roles)};",
        f"static const double START[] = {listed(starts)};",
        f"static const unsigned STATES[] = {listed(places[n] for n in plant.states)};",
        f"static const unsigned RATES[] = {listed(places[f'der({n})'] for n in plant.states)};",
    ]
    return "\n".join(lines)


def _description(plant, version, derivatives):
    # FMI 3 points to a variable by its value reference, and FMI 2 by its place from one.
    pointers = {name: place + (version == 2) for place, name in enumerate(plant.variables)}
    variables = []
    for place, (name, (role, start)) in enumerate(plant.variables.items()):
        outer = f'name="{name}" valueReference="{place}" {_CAUSALITIES.get(role, "")}'
        outer += ' causality="output"' * (name in plant.outputs)
        inner = f'start="{start}"' if role != "RESULT" else ""
        inner += f'derivative="{pointers[name[4:-1]]}"' if name.startswith("der(") else ""
        variables.append(
            f"<Float64 {outer} {inner}/>"
            if version == 3
            else f"<ScalarVariable {outer}><Real {inner}/></ScalarVariable>"
        )

    def unknowns(tag, names):
        start = f"<{tag} valueReference" if version == 3 else "<Unknown index"
        reads = {n: " ".join(map(str, sorted(map(pointers.get, plant.reads(n))))) for n in names}
        return "".join(f'{start}="{pointers[n]}" dependencies="{reads[n]}"/>' for n in names)

    outputs = unknowns("Output", plant.outputs)
    rates = unknowns("ContinuousStateDerivative", [f"der({name})" for name in plant.states])
    if version == 3:
        variables.append('<Float64 name="time" valueReference="9999" causality="independent"/>')
    else:
        outputs, rates = f"<Outputs>{outputs}</Outputs>", f"<Derivatives>{rates}</Derivatives>"
    token, plural = ("instantiationToken", "s") if version == 3 else ("guid", "")
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="{version}.0" modelName="plant" {token}="token">
<ModelExchange modelIdentifier="plant"
  providesDirectionalDerivative{plural}="{str(derivatives).lower()}"/>
<ModelVariables>{"".join(variables)}</ModelVariables>
<ModelStructure>{outputs}{rates}</ModelStructure>
</fmiModelDescription>"""
