"""The same study of a `transfer` model in other units, with other names and in another order."""

import copy
import sys
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np


def draw(module, seed):
    """A random study, as that module of `benchmarks/trials` draws it."""
    with mock.patch.object(sys, "path", [str(Path(__file__).parents[1] / "benchmarks"), *sys.path]):
        return import_module(f"trials.{module}").draw(seed)


def disguised(tables, seed):
    """The new tables, and the factor of their times. Each unit changes by 1e-6 to 1e6."""
    rng, tables = np.random.default_rng(seed), copy.deepcopy(tables)
    study, model, tuning = tables["study"], tables["model"], tables.get("controller")
    roles = {role: model.get(role, {}) for role in ("inputs", "outputs", "disturbances")}
    unit = {name: 10 ** rng.uniform(-6, 6) for table in roles.values() for name in table}
    time = 10 ** rng.uniform(-6, 6)
    model["sample_time"] *= time
    for table in roles.values():
        for name, limits in table.items():
            table[name] = {key: limit * unit[name] for key, limit in limits.items()}
    for output, row in model["channels"].items():
        for source, channel in row.items():
            ratio = unit[output] / unit[source]
            for key in channel.keys() - {"gain_error"}:
                channel[key] = np.multiply(channel[key], ratio if key == "gain" else time).tolist()
            for error in channel.get("gain_error", {}):
                channel["gain_error"][error] *= ratio
    for setpoint in study.get("setpoints", ()):
        setpoint |= {name: value * unit[name] for name, value in setpoint.items()}
    if tuning:
        study["disturbance"] = {y: study["disturbance"] * unit[y] for y in roles["outputs"]}
        tuning["output_weight"] = 1
        for key in tuning.keys() & {"output_weight", "soft_weight", "move_weight"}:
            names = roles["inputs" if key == "move_weight" else "outputs"]
            tuning[key] = {name: tuning[key] / unit[name] for name in names}
    names = dict(zip(unit, (f"tag_{number}" for number in rng.permutation(len(unit))), strict=True))

    def shuffled(value):
        if isinstance(value, dict):
            return {names.get(k, k): shuffled(value[k]) for k in rng.permutation([*value]).tolist()}
        return [shuffled(item) for item in value] if isinstance(value, list) else value

    return shuffled(tables), time
