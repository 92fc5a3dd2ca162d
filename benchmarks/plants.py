"""Larger plants made from the examples."""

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
