"""Minimum time of lags with dead time. The limits lie beyond the steady inputs that are needed."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from backoff_fw import Study, run
from trials import Trial, unsolved
from trials.lags import Lags

KINDS = ("set point", "disturbance", "set point, slow valves", "disturbance, shared lags")
_PASSING = 2e-5  # Of an output's reach: twice what backoff-fw lets pass of a motion that fades.
_FADED = 1e-6  # The default `rest_tolerance`.
_TAIL = 400  # Samples after a plan, in which the slowest lag fades for good.


class Drawn(NamedTuple):
    """The last source of `lags` is the disturbance, which steps by `step` either way."""

    kind: str
    lags: Lags
    limit: np.ndarray
    max_move: np.ndarray
    target: np.ndarray
    step: float

    def tables(self):
        size = len(self.limit)
        outputs, inputs = ([f"{letter}{i}" for i in range(size)] for letter in "yu")
        model = {
            "kind": "transfer",
            "sample_time": 1,
            "inputs": {
                name: {"min": -limit, "max": limit} | ({"max_move": move} if move < np.inf else {})
                for name, limit, move in zip(inputs, self.limit, self.max_move, strict=True)
            },
            "outputs": {name: {} for name in outputs},
            "channels": self.lags.channels(outputs, inputs + ["d"] * bool(self.step)),
        }
        if self.step:
            model["disturbances"] = {"d": {"min": -self.step, "max": self.step}}
        setpoints = [] if self.step else [dict(zip(outputs, self.target, strict=True))]
        return {"study": {"kind": "min_time", "setpoints": setpoints}, "model": model}


def draw(seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    size = rng.choice([1, 2, 2, 2, 3])
    lags = Lags.draw(rng, size, size + 1)
    if "shared" in kind:
        lags.lag[:, -1] = lags.lag[range(size), rng.integers(size, size=size)]
    step = rng.uniform(0.2, 2) if "disturbance" in kind else 0.0
    target = np.zeros(size) if step else rng.uniform(-1, 1, size)
    steady = abs(np.linalg.solve(lags.gain[:, :-1], target - step * lags.gain[:, -1]))
    limit = np.maximum(steady, steady.max() / 10) * (1 + 10 ** rng.uniform(-1.3, 0.7, size))
    max_move = limit * rng.uniform(0.03, 0.5, size) if "slow" in kind else np.full(size, np.inf)
    return Drawn(kind, lags, limit, max_move, target, step)


def trial(method, seed):
    drawn = draw(seed)
    result = run(Study(drawn.tables()))
    if result.status != "solved":
        return unsolved(drawn.kind, result)
    for event in result["events"]:
        inputs = np.array([*event["inputs"].values()]).T
        step = event["disturbance"]["d"] if drawn.step else 0.0
        if fault := _fault(drawn, inputs, step, int(event["time"])):
            return Trial(drawn.kind, "wrong safe", note=f"{event['name']}: {fault}")
    # The two ends of the disturbance's range mirror each other.
    fastest = int(min(event["time"] for event in result["events"]))
    beaten = fastest != result["index"] or recovers(drawn, fastest - 1)
    note = f"{result['index']:g} samples{', proven' * result['proven']}"
    return Trial(drawn.kind, "right", beaten, note)


def _detection(drawn):
    return int(drawn.lags.delay[:, -1].min()) + 1 if drawn.step else 0


def _fault(drawn, inputs, step, steps):
    """What is wrong with a plan whose last inputs are held, if anything."""
    if len(inputs) != steps + 1 or inputs[: _detection(drawn)].any():
        return "The plan has another length, or acts before a measurement moves."
    moves = abs(np.diff(inputs, axis=0, prepend=0))
    if (share := max((abs(inputs) / drawn.limit).max(), (moves / drawn.max_move).max())) > 1 + 1e-6:
        return f"An input takes {share:.7g} of its limit."
    held = np.pad(inputs, ((0, _TAIL), (0, 0)), mode="edge")
    signals = np.c_[held, np.full(len(held), step)]
    reach = abs(drawn.lags.gain) @ abs(signals).max(axis=0)
    miss = (abs(drawn.lags.response(signals)[steps:] - drawn.target) / reach).max()
    return f"An output misses its target by {miss:.2g} of its reach." if miss > _PASSING else ""


def recovers(drawn, steps):
    """Whether moves up to this step put every output on its target from then on.

    After the dead times an output is a constant plus an exponential for each of its lags. The
    constant must be the target, and each exponential must vanish. One that only the disturbance
    has is left to fade.
    """
    (gain, lag, delay), size, first = drawn.lags, len(drawn.limit), _detection(drawn)
    alone = (lag[:, :-1] != lag[:, -1:]).all(axis=1) & bool(drawn.step)
    if steps < max(first, (delay - lag * np.log(_FADED))[alone, -1].max(initial=0)):
        return False
    # The columns are the moves of each input, and then the share of the event.
    times = np.arange(first, steps + 1)
    source = np.r_[np.repeat(range(size), times.size), size]
    height = np.r_[np.repeat(drawn.limit, times.size), drawn.step]
    start = np.r_[np.tile(times, size), 0] + delay[:, source]
    share, rows = np.eye(source.size)[-1], []
    for i in range(size):
        effect, lags = gain[i, source] * height, lag[i, source]
        rows.append(effect - drawn.target[i] * share)
        effect = effect * (1 - alone[i] * share)
        end = int(np.ceil(start[i, effect != 0].max()))
        rows += [effect * np.exp(np.minimum(start[i] - k, 0) / lags) for k in range(steps, end)]
        rows += [effect * np.exp((start[i] - end) / own) * (lags == own) for own in set(lags)]
    # From moves to inputs, and to orthonormal rows, which a solver's tolerance cannot blur.
    moves = np.eye(source.size) - np.diag(source[1:] == source[:-1], -1)
    _, sizes, rows = np.linalg.svd(np.array(rows) @ moves, full_matrices=False)
    rows = rows[sizes > 1e-13 * sizes[0]]
    fastest = np.minimum(drawn.max_move / drawn.limit, 2)[source[:-1]]
    found = linprog(
        -share,
        A_ub=np.r_[moves[:-1], -moves[:-1]],
        b_ub=np.tile(fastest, 2),
        A_eq=rows,
        b_eq=np.zeros(len(rows)),
        bounds=[(-1, 1)] * (source.size - 1) + [(0, 2)],
        method="highs-ipm",
    )
    assert found.success, found.message
    return bool(found.x[-1] > 1 + 1e-6)
