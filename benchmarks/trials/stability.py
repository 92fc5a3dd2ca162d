"""QDMC on lags with dead time. Each verdict is held against the textbook's simulation of it."""

import runpy
from itertools import product
from pathlib import Path

import numpy as np

from backoff_fw import Study, run
from trials import Trial
from trials.lags import Lags

KINDS = ("input limits", "gain errors", "move limits", "hard output limits", "soft output limits")
_TEXTBOOK = Path(__file__).parents[2] / "tests" / "stability" / "textbook.py"
_STEPS = 800  # Of a run. A longer one decides where that leaves a doubt.
_STILL = 1e-6  # The inputs' limits are near 1 or more, and a swing below this is rest.
_RANDOM_STARTS = 4


def draw(seed):
    """The kind, and a study's tables. Many of the tunings are too bold, so that some loops fail."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    size = rng.integers(1, 3)
    outputs, inputs = ([f"{letter}{i}" for i in range(size)] for letter in "yu")
    channels = Lags.draw(rng, size, size).channels(outputs, inputs)

    def limits(width=1):
        return {"min": -width * rng.uniform(0.3, 1.5), "max": width * rng.uniform(0.3, 1.5)}

    model = {
        "kind": "transfer",
        "sample_time": 4,
        "channels": channels,
        "inputs": {name: limits(10 if "output" in kind else 1) for name in inputs},
        "outputs": {name: limits(0.5) if "output" in kind else {} for name in outputs},
    }
    controller = {
        "coefficients": 30,
        "prediction_horizon": int(rng.integers(5, 9)),
        "control_horizon": int(rng.integers(1, 3)),
        "move_weight": 10 ** rng.uniform(-1.7, 0.3),
    }
    for name in inputs:
        if kind == "move limits":
            model["inputs"][name]["max_move"] = rng.uniform(0.05, 0.5)
        for row in channels.values() if kind == "gain errors" else ():
            row[name]["gain_error"] = {f"{name}_error": row[name]["gain"] * rng.uniform(0.1, 2)}
    if "output" in kind:
        controller["windows"] = {y: sorted(rng.integers(1, 5, 2).tolist()) for y in outputs}
    if "output" in kind and rng.random() < 0.5:  # An inverse response.
        first = channels["y0"]["u0"]
        first |= {"lag": [first["lag"], first["lag"] / 3], "lead": -rng.uniform(2, 15)}
    if "soft" in kind:
        controller["soft_weight"] = rng.uniform(1, 100)
    study = {"kind": "stability", "mend": False, "disturbance": rng.uniform(0.3, 1.5)}
    return kind, {"study": study, "model": model, "controller": controller}


def trial(method, seed):
    kind, tables = draw(seed)
    result = run(Study(tables))
    if result.status != "solved":
        return Trial(kind, "failed", note=result.get("reason") or result["message"])
    book, verdict = runpy.run_path(_TEXTBOOK)["Textbook"](tables), result["verdict"]
    if verdict == "unstable" and not _fails(book, result["witness"]):
        return Trial(kind, "false infeasible", note=f"The loop settles from {result['witness']}.")
    for start in _starts(tables, np.random.default_rng(seed)) if verdict == "stable" else ():
        if _fails(book, start):
            return Trial(kind, "wrong safe", note=f"The loop fails from {start}.")
    return Trial(kind, "right", note=verdict)


def _starts(tables, rng):
    """Every corner of the steps and the gain errors, and some points within."""
    outputs, channels = tables["model"]["outputs"], tables["model"]["channels"]
    errors = [name for channel in channels["y0"].values() for name in channel.get("gain_error", {})]
    count = len(outputs) + len(errors)
    for shares in [*product([-1, 1], repeat=count), *rng.uniform(-1, 1, (_RANDOM_STARTS, count))]:
        steps = tables["study"]["disturbance"] * np.array(shares[: len(outputs)])
        yield {
            "disturbance": dict(zip(outputs, steps.tolist(), strict=True)),
            "steady_inputs": {},
            "errors": dict(zip(errors, shares[len(outputs) :], strict=True)),
        }


def _fails(book, start):
    """Whether a QP has no solution, or the inputs' swing does not fade, even in a long run."""
    for steps in (_STEPS, 8 * _STEPS):
        inputs = book.simulate(start, steps)
        if len(inputs) < steps:
            return True
        *_, earlier, last = (np.ptp(part, axis=0).max() for part in np.split(inputs, 4))
        if last < max(_STILL, 0.9 * earlier):
            return False
    return True
