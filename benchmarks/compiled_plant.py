"""The whole command on an FMU, beside the same plant in TOML. It needs a C compiler."""

import json
import sys
import tempfile
from pathlib import Path

import measure
import tomli_w

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from fmu.exporter import Plant, export
from fmu.plants import REACTOR, REACTOR_STUDY, fmu_study, ode_study

CELLS = 30
FEEDS = ["feed + upset", *(f"c[{cell}]" for cell in range(1, CELLS))]
TUBE = Plant(
    inputs={"feed": 1, "upset": 0},
    states={
        f"c[{cell}]": (0.5, f"({feed} - c[{cell}])/2 - 0.005*c[{cell}]*c[{cell}]")
        for cell, feed in enumerate(FEEDS, 1)
    },
)
TUBE_STUDY = {
    "decisions": {"feed": {"min": 0, "max": 3}},
    "disturbances": {"upset": {"min": -0.2, "max": 0.2}},
    "constraints": {"outlet": f"c_{CELLS} <= 1"},
    "objective": {"maximize": "feed"},
}


def timed(study, file):
    file.write_text(tomli_w.dumps(study.tables))
    run = measure.command("run", file, "--json", "--allow-native-code")
    return run.cpu_seconds, json.loads(run.output)["backoff"]["objective"]


with tempfile.TemporaryDirectory() as folder:
    toml, fmu = Path(folder, "study.toml"), Path(folder, "plant.fmu")
    for name, plant, model in (("reactor", REACTOR, REACTOR_STUDY), ("tube", TUBE, TUBE_STUDY)):
        baseline, objective = timed(ode_study(plant, model), toml)
        print(f"{name} in TOML: {objective:.8g} in {baseline:.2f} s")
        for derivatives in (True, False):
            seconds, objective = timed(
                fmu_study(export(plant, fmu, derivatives=derivatives), model), toml
            )
            form = f"{name} as an FMU {'with' if derivatives else 'without'} derivatives"
            print(f"{form}: {objective:.8g} in {seconds:.2f} s")
            measure.target("time over that in TOML", seconds / baseline, 5)
