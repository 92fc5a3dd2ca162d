"""Small studies under noise, and a simulation of them that shares no code with the product."""

import numpy as np

from backoff_fw import Study


def noise(std=0.1, correlation_time=2, **more):
    entry = {"nominal": 0, "motion": "random", "std": std, "correlation_time": correlation_time}
    return entry | more


def noisy(rate="(u + w - y) / 5", *, w=None, confidence=0.9, study=None, **model):
    defaults = {
        "decisions": {"u": {"min": 0, "max": 2, "guess": 0.5}},
        "disturbances": {"w": w or noise()},
        "states": {"y": {"guess": 0.5, "rate": rate}},
        "constraints": {"limit": "y <= 1"},
        "objective": {"maximize": "u"},
    }
    settings = {"confidence": confidence} if confidence else {}
    return Study({"study": settings | (study or {}), "model": defaults | model})


def long_run_share(rates, start, is_inside, *, std=0.1, memory=2.0, step=0.1, time=1000):
    """By Heun's rule in short steps, over 1000 copies."""
    rng, keep = np.random.default_rng(2024), np.exp(-step / memory)
    x, w = np.outer(start, np.ones(1000)), std * rng.standard_normal(1000)
    inside = []
    for _ in range(round(time / step)):
        later = keep * w + std * np.sqrt(1 - keep**2) * rng.standard_normal(1000)
        slope = np.array(rates(*x, w))
        x, w = x + step / 2 * (slope + np.array(rates(*(x + step * slope), later))), later
        inside.append(is_inside(*x).mean())
    return np.mean(inside[round(50 / step) :])
