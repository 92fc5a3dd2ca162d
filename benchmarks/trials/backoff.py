"""A back-off against steps. The limits are set just beyond what a random point needs."""

from itertools import product

import numpy as np
from scipy.optimize import minimize

from backoff_fw import Study, StudyError, run
from trials import Trial, unsolved
from trials.plants import KINDS

_CORNERS = list(product([-1, 1], repeat=2))
_GRID = list(product(np.linspace(-1, 1, 7), repeat=2))
_PASSING = 1e-5  # Of a limit: ten times what backoff-fw lets pass, for this simulator's error.
_STARTS = 3  # Random ones, beside the answer and the point that is known to be safe.
_SECONDS = 120


def draw(seed):
    """The kind, the plant, its limits, a safe point and its rest, and a study with poor guesses."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    while True:
        plant, safe = kind(rng.uniform), rng.uniform(0.1, 0.9, 2)
        rest = plant.settled(safe)
        if rest is not None and _stays_near(plant, safe, rest):
            break
    peaks = plant.peaks(safe, rest, _GRID, 2000)
    limits = peaks + abs(peaks) * 10 ** rng.uniform(-2.5, -0.7, peaks.size)
    guesses = rest * rng.uniform(0.7, 1.3, rest.size)
    model = {
        "decisions": {name: {"min": 0, "max": 1, "guess": rng.random()} for name in "ab"},
        "disturbances": {name: {"min": -1, "max": 1} for name in "pq"},
        "states": {
            name: {"guess": guess, "rate": rate}
            for (name, rate), guess in zip(plant.rates.items(), guesses, strict=True)
        },
        "definitions": {f"limited_{row}": value for row, value in enumerate(plant.limited)},
        "constraints": {f"limit_{row}": f"limited_{row} <= {at}" for row, at in enumerate(limits)},
        "objective": {"maximize": plant.profit},
    }
    study = Study({"study": {"horizon": plant.horizon, "time_limit": _SECONDS}, "model": model})
    return kind.__name__, plant, limits, (safe, rest), study


def _stays_near(plant, decisions, rest):
    """Whether the plant comes back from every corner: it neither ignites nor washes out."""
    ends = plant.paths(decisions, rest, _CORNERS, 50)[-1].T
    back = [plant.paths(decisions, end, [(0, 0)], 50)[-1, :, 0] for end in ends]
    return np.allclose(back, rest, atol=1e-4) and abs(np.r_[rest[0], ends[:, 0]]).min() > 0.01


def trial(method, seed):
    kind, plant, limits, safe, study = draw(seed)
    try:
        result = run(study.with_values({"study.method": method}))
    except StudyError as error:
        return Trial(kind, "failed", note=str(error))
    if result.status != "solved":
        return unsolved(kind, result)
    found = result["backoff"]
    decisions = [found["decisions"][name] for name in "ab"]
    rest = plant.rest(decisions, [found["states"][name] for name in plant.rates])
    if (violation := _violation(plant, limits, decisions, rest)) > _PASSING:
        return Trial(kind, "wrong safe", note=f"A limit is passed by {violation:.2g} of itself.")
    best = _multistart(plant, limits, safe, decisions, np.random.default_rng(seed))
    note = f"{found['objective']:.6g}, multi-start {best:.6g}"
    return Trial(kind, "right", bool(best > found["objective"] + 1e-3 * abs(best)), note)


def _violation(plant, limits, decisions, rest):
    if rest is None:
        return np.inf
    return np.max((plant.peaks(decisions, rest, _GRID, 4000, 1e-10) - limits) / abs(limits))


def _multistart(plant, limits, safe, answer, rng):
    """The best profit that SLSQP finds against the corners, among points that are truly safe."""

    def profit(decisions):
        rest = plant.rest(decisions, safe[1])
        return 0 if rest is None else plant.evaluate([plant.profit], rest, decisions, (0, 0))[0]

    def margins(decisions):
        rest = plant.rest(decisions, safe[1])
        peaks = np.inf if rest is None else plant.peaks(decisions, rest, _CORNERS, 1000)
        return np.fmax((limits - peaks) / abs(limits) - 10 * _PASSING, -10)

    best = profit(safe[0])
    for start in [answer, safe[0], *rng.random((_STARTS, 2))]:
        end = minimize(
            lambda decisions: -profit(decisions),
            start,
            method="SLSQP",
            bounds=[(0, 1)] * 2,
            constraints={"type": "ineq", "fun": margins},
            options={"maxiter": 12, "eps": 1e-4, "ftol": 1e-5},
        ).x
        # The coarse search may end just outside the limits, so the way back is tried as well.
        for point in (end + share * (safe[0] - end) for share in (0, 1e-3, 1e-2, 1e-1)):
            gains = profit(point) > best * (1 + _PASSING)
            if gains and _violation(plant, limits, point, plant.rest(point, safe[1])) <= 0:
                best = profit(point)
    return best
