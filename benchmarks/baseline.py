"""Times `afternoon_script.py` on any `ode` study, against steps.

    python benchmarks/baseline.py STUDY

A step that is not timed writes out the study's equations, ranges and guesses. So the script loads
only CasADi, NumPy and SciPy, as if its plant had been typed in.
"""

import json
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import measure

import backoff_fw

SCRIPT = Path(__file__).with_name("afternoon_script.py")
MOST_DISTURBANCES = 16  # Each one doubles the corners.


def load(study):
    """A study file, or `example:NAME`."""
    if str(study).startswith("example:"):
        return backoff_fw.load_example(study.removeprefix("example:"))
    return backoff_fw.load_study(study)


def write_plant(study, path):
    """Write the plant for the script, or return why the script cannot take it."""
    # A child's peak memory starts from its parent's, so the parent must not load the product.
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(_write_plant, study, path).result()


def _write_plant(study, path):
    study = load(study)
    asked = study.tables.get("study", {})
    if asked.get("kind", "backoff") != "backoff" or study.tables["model"].get("kind") != "ode":
        return "it is no back-off of an `ode` model"
    context = backoff_fw.check(study.with_values({"study.method": "direct"}))
    layout, settings = context.model.layout, context.settings
    decisions, disturbances = layout.decisions, layout.disturbances
    obstacles = {
        "dead time": layout.dead_times.any(),
        "integers": layout.has_integers,
        "adjustable decisions": layout.has_recourse,
        "a set of disturbances that is no box": disturbances.uncertainty is not None,
        "a constant disturbance": any(w.motion == "constant" for w in disturbances),
        "too many corners to list": disturbances.size > MOST_DISTURBANCES,
        "no nominal objective": layout.maximize is None or layout.worst_objective,
    }
    if found := [name for name, is_there in obstacles.items() if is_there]:
        return f"it has {' and '.join(found)}"
    plant = {
        "equations": context.model.equations.serialize(),
        "guess": layout.guesses[-1].tolist(),
        "pinned": layout.states.stack("pinned").tolist(),
        "decisions": decisions.nominal.tolist(),
        "bounds": list(zip(decisions.lower, decisions.upper, strict=True)),
        "nominal": disturbances.nominal.tolist(),
        "ranges": list(zip(disturbances.lower, disturbances.upper, strict=True)),
        "sense": layout.sense,
        "horizon": settings.horizon if settings.transients and layout.states.size else None,
    }
    path.write_text(json.dumps(plant), encoding="utf-8")
    return None


def main(study):
    with tempfile.TemporaryDirectory() as folder:
        plant = Path(folder) / "plant.json"
        if obstacle := write_plant(study, plant):
            raise SystemExit(f"The script cannot take {study}: {obstacle}.")
        run = measure.process(SCRIPT, plant, repeats=1)
    answer = json.loads(run.output)
    spent = f"{run.seconds:.2f} s, {run.cpu_seconds:.2f} CPU s, {run.megabytes:.0f} MB"
    if "failure" in answer:
        raise SystemExit(f"The script does not solve {study}: {answer['failure']} ({spent}).")
    print(f"{study}: {answer['objective']:.7g}, not verified ({spent})")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 2 else sys.exit(__doc__)
