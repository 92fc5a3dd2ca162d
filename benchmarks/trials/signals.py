"""A back-off against any signal, under `direct`, and thousands of signals at the point it gives."""

import warnings

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import approx_fprime

from backoff_fw import StudyError, run, verify
from trials import Trial, backoff, unsolved

SIGNALS, _HOLDS, _STEPS_IN_A_HOLD = 2100, 500, 8
_PASSING = 1e-5  # Of a limit: ten times what backoff-fw lets pass, for this simulator's error.
_AGREEING = 1e-3  # Of a limit: a margin may hold an allowance beyond the signal that it names.
_REPEATED = 3  # The worst signals for each limit, with every digit.
_ROOM = 0.3  # Of the rise: the worst signal does more than any of these.
_SECONDS = 600


def trial(_, seed):
    """The limits lie a little beyond what these signals do at a random point."""
    kind, plant, limits, (safe, rest), study = backoff.draw(seed)
    time, signals = np.linspace(0, plant.horizon, _HOLDS + 1), _signals(np.random.default_rng(seed))
    reached = _rough_peaks(plant, safe, rest, signals).max(axis=1)
    rise = reached - plant.evaluate(plant.limited, rest, safe, (0, 0))
    limits = np.where(np.isfinite(rise), reached + _ROOM * rise, limits)
    changes = {
        f"model.constraints.limit_{k}": f"limited_{k} <= {at}" for k, at in enumerate(limits)
    }
    changes |= {f"model.disturbances.{name}.motion": "any" for name in "pq"}
    study = study.with_values(changes | {"study.time_limit": _SECONDS})
    try:
        result = run(study)
        if result.status == "infeasible":
            own = verify(study, dict(zip("ab", safe, strict=True)))
            if own["safe"] is False and _named_excess(plant, limits, own).max() > 0:
                return Trial(kind, "right", note="A signal breaks the point that was drawn.")
    except StudyError as error:
        return Trial(kind, "failed", note=str(error))
    if result.status != "solved":
        return unsolved(kind, result)
    decisions, rest = _point(plant, result)
    rough = _rough_peaks(plant, decisions, rest, signals)
    worst = np.unique(np.argsort(-rough, axis=1)[:, :_REPEATED])
    tables = (
        np.column_stack([np.repeat(time, 2)[1:-1], np.repeat(signals[..., k], 2, 0)]) for k in worst
    )
    peaks = np.max([_peaks(plant, decisions, rest, table) for table in tables], axis=0)
    if (violation := np.max((peaks - limits) / abs(limits))) > _PASSING:
        return Trial(kind, "wrong safe", note=f"A limit is passed by {violation:.2g} of itself.")
    margins = np.array([entry["margin"] for entry in result["constraints"]])
    gap = np.max(abs(_named_excess(plant, limits, result) + margins / abs(limits)))
    note = f"{result['backoff']['objective']:.6g}; they come within {-violation:.1g}, gap {gap:.0e}"
    return Trial(kind, "right" if gap <= _AGREEING else "failed", note=note)


def _point(plant, result):
    decisions = [result["backoff"]["decisions"][name] for name in "ab"]
    near = [result["backoff"]["states"][name] for name in plant.rates]
    return decisions, plant.rest(decisions, near)


def _named_excess(plant, limits, result):
    """Each limit's, as a share of it, under the worst case that the result names for it."""
    peaks = []
    for row, entry in enumerate(result["constraints"]):
        table = np.column_stack([entry.get("signal_time", 0), *map(entry["disturbance"].get, "pq")])
        peaks.append(_peaks(plant, *_point(plant, result), table)[row])
    return (np.array(peaks or np.inf) - limits) / abs(limits)


def _signals(rng):
    """By hold, disturbance and signal: random switching, square waves and chirps, a third each."""
    count, holds = SIGNALS // 3, np.arange(_HOLDS)[:, None, None]
    switches = rng.random((_HOLDS, 2, count)) < _HOLDS ** -rng.random(count)
    since = np.maximum.accumulate(np.where(switches, holds, 0), axis=0)
    levels = rng.uniform(-1, 1, switches.shape)
    levels[..., count // 4 :] = np.sign(levels[..., count // 4 :])
    first, last = np.pi / _HOLDS ** rng.random((2, count))
    phases = rng.uniform(0, 2 * np.pi, (2, count))
    chirps = np.sin(first * holds + (last - first) * holds**2 / (2 * _HOLDS) + phases)
    chirps[..., count // 4 :] = np.sign(chirps[..., count // 4 :])
    squares = np.sign(np.sin(first * holds + phases))
    return np.concatenate([np.take_along_axis(levels, since, 0), squares, chirps], axis=2)


def _rough_peaks(plant, decisions, rest, signals):
    """By limit and signal, from the W-method ROS2 (Verwer and others, 1999) on all at once."""

    def rates(states, disturbances=(0, 0)):
        return np.array(plant.evaluate(plant.rates.values(), states, decisions, disturbances))

    step = plant.horizon / _HOLDS / _STEPS_IN_A_HOLD
    jacobian = approx_fprime(rest, rates, 1e-7)
    inverse = np.linalg.inv(np.eye(rest.size) - (1 - 0.5**0.5) * step * jacobian)
    states, peaks = np.tile(rest[:, None], signals.shape[2]), -np.inf
    with np.errstate(all="ignore"):
        for held in np.repeat(signals, _STEPS_IN_A_HOLD, axis=0):
            first = inverse @ rates(states, held)
            second = inverse @ (rates(states + step * first, held) - 2 * first)
            states = states + step * (1.5 * first + 0.5 * second)
            peaks = np.maximum(peaks, plant.evaluate(plant.limited, states, decisions, held))
    return np.nan_to_num(peaks, nan=np.inf)


def _peaks(plant, decisions, rest, table):
    """Under one signal of level spells, the last of which goes on for thirty horizons."""
    table = table[np.r_[np.diff(table[:, 0]) > 0, True]]
    table = table[np.r_[True, np.diff(table[:, 1:], axis=0).any(axis=1)]]
    states, peaks = rest, -np.inf
    for length, held in zip(np.diff(table[:, 0], append=np.inf), table[:, 1:], strict=True):
        length = min(length, 30 * plant.horizon) if np.isinf(length) else length
        early = np.linspace(
            0, min(length, plant.horizon), 2 + int(8000 * min(length / plant.horizon, 1))
        )
        times = np.unique(np.r_[early, np.geomspace(early[-1], length, 500)])
        with warnings.catch_warnings(action="ignore"):
            path = odeint(
                lambda x, _, w=held: plant.evaluate(plant.rates.values(), x, decisions, w),
                states,
                times,
                rtol=1e-10,
                atol=1e-10,
                mxstep=50_000,
            )
        values = plant.evaluate(plant.limited, path.T, decisions, held)
        states, peaks = path[-1], np.maximum(peaks, np.max(values, axis=1))
    return np.nan_to_num(peaks, nan=np.inf)
