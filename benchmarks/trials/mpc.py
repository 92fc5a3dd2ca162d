"""A back-off under MPC. The limits are set just beyond what a random point needs without control.

The judge is the exact response of the lags, in a loop with the controller of the result.
"""

from typing import NamedTuple

import numpy as np

from backoff_fw import Study, StudyError, run
from backoff_fw_mpc import Controller
from trials import Trial, unsolved
from trials.lags import Lags

_SAMPLES = 60  # Fourteen of the longest lags.
_RANDOM, _CHANGES = 12, 24  # Sequences to start from, and changes to each limit's worst.
_PASSING = 1e-5  # Of a limit: ten times what backoff-fw lets pass.
_SECONDS = 300


class Plant(NamedTuple):
    """Outputs `by_decisions u + by_inputs v + by_disturbances d`, with `|v| <= reach`, `|d| <= 1`.

    The limits have a row for the lower ones and one for the upper.
    """

    by_decisions: np.ndarray
    by_inputs: Lags
    by_disturbances: Lags
    reach: np.ndarray
    max_move: np.ndarray
    limits: np.ndarray
    prices: np.ndarray


def draw(seed):
    """One or two each of outputs, inputs and disturbances, and a decision for each output."""
    rng = np.random.default_rng(seed)
    outputs, inputs, disturbances = rng.integers(1, 3, 3)
    by_inputs, by_disturbances = (_quick(rng, outputs, size) for size in (inputs, disturbances))
    if outputs == inputs == 2:  # Each input has an output of its own, as in a plant that is paired.
        gain = by_inputs.gain.copy()
        gain[[0, 1], [1, 0]] = gain.diagonal() * rng.uniform(-0.4, 0.4, 2)
        by_inputs = by_inputs._replace(gain=gain)
    by_decisions = 5 * Lags.draw(rng, outputs, outputs).gain
    # The response of a lag never turns back, so its worst sequence is a step.
    worst = abs(by_disturbances.gain).sum(axis=1)
    room = worst * (1 + 10 ** rng.uniform(-1.5, 0.8, (2, outputs)))
    limits = by_decisions @ rng.uniform(-0.8, 0.8, outputs) + [[-1], [1]] * room
    reach = (worst[:, None] / abs(by_inputs.gain)).min(axis=0) * 10 ** rng.uniform(
        -0.7, 0.5, inputs
    )
    max_move = reach * np.where(rng.random(inputs) < 0.5, 2, rng.uniform(0.1, 0.5, inputs))
    prices = rng.normal(size=outputs)
    return Plant(by_decisions, by_inputs, by_disturbances, reach, max_move, limits, prices)


def _quick(rng, outputs, sources):
    """Lags of up to 4 samples and dead times of up to 3, so that every run is short."""
    lags = Lags.draw(rng, outputs, sources)
    return lags._replace(lag=lags.lag / 6, delay=lags.delay / 2)


def _names(plant):
    """Those of the outputs, the decisions, the inputs and the disturbances."""
    sizes = *plant.by_decisions.shape, plant.reach.size, plant.by_disturbances.gain.shape[1]
    return [[f"{kind}{i}" for i in range(size)] for kind, size in zip("yuvd", sizes, strict=True)]


def study_of(plant, seed=0):
    """The seed gives the guesses too."""
    rng, (y, u, v, d) = np.random.default_rng(seed), _names(plant)
    moved, upset = plant.by_inputs.channels(y, v), plant.by_disturbances.channels(y, d)
    model = {
        "kind": "transfer",
        "sample_time": 1,
        "decisions": {name: {"min": -1, "max": 1, "guess": rng.uniform(-1, 1)} for name in u},
        "inputs": {
            name: {"min": -reach, "max": reach, "max_move": move}
            for name, reach, move in zip(v, plant.reach, plant.max_move, strict=True)
        },
        "disturbances": {name: {"min": -1, "max": 1} for name in d},
        "outputs": {
            name: {"min": low, "max": high}
            for name, low, high in zip(y, *plant.limits, strict=True)
        },
        "channels": {
            name: {source: {"gain": gain} for source, gain in zip(u, gains, strict=True)}
            | moved[name]
            | upset[name]
            for name, gains in zip(y, plant.by_decisions, strict=True)
        },
        "objective": {
            "maximize": " + ".join(f"{p} * {n}" for p, n in zip(plant.prices, u, strict=True))
        },
    }
    settings = {"method": "mpc", "horizon": 20, "seed": seed, "time_limit": _SECONDS}
    return Study({"study": settings, "model": model})


def trial(method, seed):
    plant = draw(seed)
    y, _, v, d = _names(plant)
    kind = f"lags {len(y)} x {len(v)} x {len(d)}"
    try:
        result = run(study_of(plant))
    except StudyError as error:
        return Trial(kind, "failed", note=str(error))
    if result.status != "solved":
        return unsolved(kind, result)
    if (excess := violation(plant, result, np.random.default_rng(seed))) > _PASSING:
        return Trial(kind, "wrong safe", note=f"A limit is passed by {excess:.2g} of its size.")
    # Other guesses and other random searches, with the controller that was found.
    other = run(study_of(plant, seed=1).with_values({"controller": result["controller"]}))
    if other.status == "failed":
        return unsolved(kind, other)
    found = result["backoff"]["objective"]
    best = max(found, other["backoff"]["objective"]) if other.status == "solved" else found
    note = (
        f"{found:.6g}, second start {best:.6g} ({other.status}), nearest limit {-excess:.2g} away"
    )
    return Trial(kind, "right", bool(best > found + 1e-3 * abs(best)), note)


def violation(plant, result, rng):
    """The largest excess, as a share of its limit, that a random search for sequences finds."""
    controller, count = Controller.from_result(result), plant.by_disturbances.gain.shape[1]
    rest = plant.by_decisions @ [result["backoff"]["decisions"][u] for u in _names(plant)[1]]

    def excess(sequence):
        outputs = _closed_loop(plant, controller, rest, sequence)
        beyond = [plant.limits[0] - outputs.min(axis=0), outputs.max(axis=0) - plant.limits[1]]
        return (beyond / abs(plant.limits)).ravel()

    # A long spell at one corner and then the opposite one; and spells of every length.
    turn = np.where(np.arange(_SAMPLES)[:, None] < _SAMPLES - 20, 1, -1)
    sequences = [turn * np.array([a, b][:count]) for a in (-1, 1) for b in (-1, 1)]
    for chance in np.geomspace(0.03, 0.6, _RANDOM):
        sequences.append((-1) ** (rng.random((_SAMPLES, count)) < chance).cumsum(axis=0))
    peaks = np.array([excess(sequence) for sequence in sequences])
    highest = peaks.max(axis=0)
    for row in np.argsort(-highest)[: len(rest)]:
        worst, height = sequences[peaks[:, row].argmax()], peaks[:, row].max()
        for _ in range(_CHANGES):
            changed, first = worst.copy(), rng.integers(_SAMPLES)
            changed[first : first + rng.geometric(0.25), rng.integers(count)] *= -1
            highest = np.maximum(highest, found := excess(changed))
            if found[row] >= height:
                worst, height = changed, found[row]
    # The result's own worst case may be longer than these sequences.
    tightest = min(result["constraints"], key=lambda limit: limit["margin"])["disturbance"]
    return max(*highest, *excess(np.transpose([tightest[d] for d in _names(plant)[3]])))


def _closed_loop(plant, controller, rest, sequence):
    """The outputs at each sample. The controller's inputs must keep their own limits."""
    y, _, v, _ = _names(plant)
    outputs, inputs = rest + plant.by_disturbances.response(sequence), np.zeros(len(v))
    steps = plant.by_inputs.step_response(range(len(sequence)))
    controller.reset()
    for k in range(len(sequence)):
        wanted = controller.step(dict(zip(y, outputs[k], strict=True)))
        move = [wanted[name] for name in v] - inputs
        inputs += move
        assert np.all(abs(np.r_[inputs / plant.reach, move / plant.max_move]) <= 1 + _PASSING)
        outputs[k:] += steps[: len(sequence) - k] @ move
    return outputs
