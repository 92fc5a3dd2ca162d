"""Steady designs with known answers."""

from backoff_fw import Registry, Study
from backoff_fw._report.describers import describer

STEADY = {"transients": False}


def study(settings=STEADY, **model):
    return Study({"study": settings, "model": model})


def around(nominal, reach):
    return {"nominal": nominal, "min": nominal - reach, "max": nominal + reach}


def adjustable(low, high, **keys):
    return {"min": low, "max": high, "adjustable": True, **keys}


def summary(result):
    return describer(result, Registry()).summarize(result)


def trimmed():
    """The trim takes out half of w, so u = 0.95. A fixed one could not keep the band."""
    return study(
        decisions={"u": {"min": 0, "max": 2, "guess": 0.5}, "trim": adjustable(-0.05, 0.05)},
        disturbances={"w": around(0, 0.1)},
        unknowns={"y": {"guess": 0.5, "equation": "y == u + w + trim"}},
        constraints={"limit": "y <= 1", "band": "-0.0501 <= y - u <= 0.0501"},
        objective={"maximize": "u"},
    )


def heat_network(reach=10):
    """Of Grossmann and Floudas (1987), who find a flexibility index of 0.5 for 10 K."""
    inlets = {"T1": 620, "T3": 388, "T5": 583, "T8": 313}
    return study(
        decisions={"Qc": adjustable(0, 300, guess=80)},
        disturbances={name: around(value, reach) for name, value in inlets.items()},
        constraints={
            "a": "T3 - 0.67*Qc <= 350",
            "b": "0.75*T1 + T3 + T5 - 0.5*Qc >= 1388.5",
            "c": "1.5*T1 + 2*T3 + T5 - Qc >= 2044",
            "d": "1.5*T1 + 2*T3 + T5 + 2*T8 - Qc >= 2830",
            "e": "1.5*T1 + 2*T3 + T5 + 3*T8 - Qc <= 3153",
        },
    )


def static(**settings):
    """y is u + w at once."""
    return study(
        settings,
        decisions={"u": {"min": 0.2, "max": 2, "guess": 0.5}},
        disturbances={"w": around(0, 0.1)},
        unknowns={"y": {"equation": "y == u + w"}},
        constraints={"limit": "y <= 1"},
        objective={"maximize": "y"},
    )


def ringing(**settings):
    """y settles at u + w, and overshoots a step in w by the share `OVERSHOOT`."""
    return study(
        {"horizon": 8, **settings},
        decisions={"u": {"min": 0, "max": 2, "guess": 0.5}},
        disturbances={"w": {**around(0, 0.1), "motion": "step"}},
        states={
            "y": {"guess": 0.5, "rate": "v"},
            "v": {"guess": 0, "rate": "u + w - y - v"},
        },
        constraints={"limit": "y <= 1"},
        objective={"maximize": "y"},
    )


OVERSHOOT = 0.163033535  # exp(-pi / sqrt(3))
