"""Plants of any size."""

import re
import tomllib

import tomli_w

from backoff_fw import load_example


def steam_plant(path, copies):
    """Write the steam plant with `copies` of each pulverizer, which share the same load."""
    text = load_example("steam-plant").path.read_text(encoding="utf-8")
    text = re.sub(r"size = 5", f"size = {5 * copies}", text.replace("sum(F)", f"sum(F)/{copies}"))
    study = tomllib.loads(text)
    parameters = study["model"]["parameters"]
    parameters |= {name: v * copies for name, v in parameters.items() if isinstance(v, list)}
    path.write_text(tomli_w.dumps(study), encoding="utf-8")
    return path


def tube(path, cells):
    """Write a cooled tubular reactor as a chain of cells, each with a limit on its temperature."""
    definitions, states = {"c0": "strength", "T0": "inlet"}, {}
    for cell in range(1, cells + 1):
        c, T, r = f"c{cell}", f"T{cell}", f"r{cell}"
        definitions[r] = f"0.5*{c}*exp({T}/(1 + {T}/20))"
        carried = f"{cells}*flow*(T{cell - 1} - {T})"
        states[c] = {"guess": 0.8, "rate": f"{cells}*flow*(c{cell - 1} - {c}) - {r}"}
        states[T] = {"guess": 0.2, "rate": f"({carried} + 4*{r} + cooling*(wall - {T}))/2"}
    model = {
        "kind": "ode",
        "decisions": {
            "flow": {"min": 0.5, "max": 3, "guess": 1},
            "wall": {"min": -1, "max": 2, "guess": 0},
        },
        "disturbances": {
            "strength": {"nominal": 1, "min": 0.95, "max": 1.05},
            "inlet": {"nominal": 0, "min": -0.2, "max": 0.2},
            "cooling": {"nominal": 6, "min": 5.5, "max": 6.2},
        },
        "definitions": definitions,
        "states": states,
        "constraints": {f"hot{cell}": f"T{cell} <= 2" for cell in range(1, cells + 1)},
        "objective": {"maximize": f"flow*(strength - c{cells}) - 0.3*flow"},
    }
    title = f"Cooled tubular reactor in {cells} cells"
    study = {"title": title, "study": {"horizon": 6}, "model": model}
    path.write_text(tomli_w.dumps(study), encoding="utf-8")
    return path
