"""A simulator for checking answers, which shares nothing with the product."""

import numpy as np


def responses(rates, rest, end, step, dead_time=0.0):
    """States by time, state and scenario, by Heun's method. `rates` takes them now and delayed.

    The dead time is a whole number of steps, so it is held exactly.
    """
    lag = round(dead_time / step)
    assert np.isclose(lag * step, dead_time)
    path = [np.array(rest, dtype=float)] * (lag + 1)
    for _ in range(round(end / step)):
        first = np.array(rates(path[-1], path[-1 - lag]))
        trial = path[-1] + step * first
        second = np.array(rates(trial, path[-lag] if lag else trial))
        path.append(path[-1] + step * (first + second) / 2)
    return np.array(path[lag:])
