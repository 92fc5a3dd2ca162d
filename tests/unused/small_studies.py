"""One tank in each kind of model, and a quick study of it under each method."""

from types import SimpleNamespace

from backoff_fw import Study

_SHARED = {
    "parameters": {"k": 1},
    "decisions": {"u": {"min": 0, "max": 2}},
    "inputs": {"v": {"min": -1, "max": 1}},
    "disturbances": {"w": {"min": -0.2, "max": 0.2}},
    "outputs": {"y": {"min": -3, "max": 3}, "seen": {"measurement_delay": 2}},
    "definitions": {"level": "k*y"},
    "constraints": {"rim": "level <= 2"},
    "objective": {"maximize": "u"},
    "sample_time": 1,
}
_LAG = {"gain": 1, "lag": 2}
MODELS = {
    "ode": {
        # `side` and `seen` have two steady values each, so their guesses matter.
        "states": {
            "y": {"guess": 0.5, "rate": "(u + v + w + 0.1*side - y) / 2"},
            "side": {"guess": -1, "rate": "(side - side**3) / 4"},
        },
        "unknowns": {"seen": {"guess": -2, "equation": "seen**2 == 4 + 0.1*y"}},
    },
    "state_space": {"A": [[0.6]], "B": [[0.4]], "S": [[0.4]], "E": [[0.4]], "C": [[1], [1]]}
    | {"states": ["x"], "definitions": {"level": "k*x"}},
    "transfer": {"channels": {"y": dict.fromkeys("uvw", _LAG), "seen": dict.fromkeys("uvw", _LAG)}},
    "fmu": {"file": "tank.fmu"},  # Refused, as native code. Its other keys are those of `ode`.
}
_WEIGHTS = {"output_weight": 1, "input_weight": 1e-4, "move_weight": 0.01, "limit_weight": 1e3}
METHODS = {
    "direct": {"study": {"horizon": 10}},
    "cpwl": {"study": {"method": "cpwl", "horizon": 10}},
    "mpc": {
        "study": {"method": "mpc", "horizon": 3, "beyond_horizon": False},
        "controller": {"kind": "mpc", "prediction_horizon": 3, "correction": 0.5, "tightening": 0.1}
        | _WEIGHTS,
    },
    "min_time": {"study": {"kind": "min_time"}},
    "qdmc": {
        "study": {"kind": "stability", "mend": False},
        "controller": {"kind": "qdmc", "prediction_horizon": 1, "coefficients": 4},
    },
}


def plugin(*classes):
    return SimpleNamespace(BACKOFF_FW_API=1, backoff_fw_parts=lambda: classes)


def tank(method, kind="ode", **changes):
    """`model__inputs__v__delay=1` stands for `--set model.inputs.v.delay=1`."""
    study = Study({**METHODS[method], "model": {"kind": kind, **_SHARED, **MODELS[kind]}})
    return study.with_values({key.replace("__", "."): value for key, value in changes.items()})
