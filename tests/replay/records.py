"""Made-up plant data, and what a second method makes of it."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

START = np.datetime64("2025-03-01T00:00:00")


def write(folder, time, *, dated=False, **columns):
    """With `dated`, the times are in minutes."""
    stamps = [repr(float(t)) for t in time]
    if dated:
        stamps = [str(START + round(60 * t)).replace("T", " ") for t in time]
    rows = zip(stamps, *columns.values(), strict=True)
    lines = [",".join(["time", *columns]), *(",".join(map(str, row)) for row in rows)]
    (path := folder / "record.csv").write_text("\n".join(lines) + "\n")
    return path


def limit(result, name="limit", point="backoff"):
    return next(entry for entry in result[point]["constraints"] if entry["name"] == name)


def drawn(result, name="limit", point="backoff"):
    path = result.trajectories[f"{name} at the {point} point"]
    return path["time"], path[name]


def by_scipy(rates, start, time, values, looks=400):
    """Times and states, with a fresh start at each reading."""
    times, states = [], []
    for first, last in pairwise(time):
        found = solve_ivp(
            lambda t, x: rates(x, np.interp(t, time, values)),
            (first, last),
            start,
            "LSODA",
            np.linspace(first, last, looks),
            rtol=1e-11,
            atol=1e-12,
        )
        start = found.y[:, -1]
        times.append(found.t)
        states.append(found.y)
    return np.concatenate(times), np.hstack(states)
