"""Plants that can be had both as an FMU and as a study's own equations."""

from fmu.exporter import Plant

from backoff_fw import Study

# In SI units, so that its variables span fifteen decades. It cannot run at its inputs' starts.
REACTOR = Plant(
    inputs={"feed.flow": 0, "feed.T": 0, "jacket.T": 0},
    parameters={"tank.V": 0.1, "k0": 1.2e9, "UA": 2500.0},
    states={
        "tank.c": (900.0, "feed.flow/tank.V*(1000 - tank.c) - tank.r"),
        "tank.T": (320.0, "feed.flow/tank.V*(feed.T - tank.T) + 0.209*tank.r - duty/239e3/tank.V"),
        "x[1]": (320.0, "(tank.T - x[1])/8"),
        "x[2]": (320.0, "(x[1] - x[2])/8"),
    },
    locals={"tank.r": "k0*exp(-8750/tank.T)*tank.c"},
    outputs={"duty": "UA*(tank.T - jacket.T)", "product": "feed.flow*(1000 - tank.c)"},
    requires="tank.T > 0 && feed.T > 100",
)
REACTOR_STUDY = {
    "decisions": {
        "feed_flow": {"min": 5e-4, "max": 3e-3, "guess": 1.5e-3},
        "jacket_T": {"min": 280, "max": 330, "guess": 295},
    },
    "disturbances": {"feed_T": {"min": 345, "max": 355, "motion": "step"}},
    "constraints": {"hot": "x_2 <= 335", "cooler": "duty <= 7e4"},
    "objective": {"maximize": "product"},
}

# It drains through a valve, and reports an error when it is more than empty.
TANK = Plant(
    inputs={"inflow": 1.0, "upset": 0.0},
    tunable={"valve.k": 1.0},
    parameters={"area": 2.0},
    states={"level": (1.0, "(inflow + upset - outflow)/area")},
    outputs={"outflow": "valve.k*sqrt(level)", "gauge": "10*level"},
    requires="level >= 0",
)
TANK_STUDY = {
    "decisions": {"inflow": {"min": 0, "max": 3}},
    "disturbances": {"upset": {"min": -0.2, "max": 0.2}},
    "constraints": {"rim": "level <= 4"},
    "objective": {"maximize": "outflow"},
}


def fmu_study(file, model, **settings):
    return Study(
        {
            "study": {"horizon": 300, **settings},
            "model": {"kind": "fmu", "file": str(file), **model},
        }
    )


def ode_study(plant, model, **settings):
    """The same plant, in which the study's names replace the parameters that they set."""
    tables, taken = plant.tables(), {*model.get("decisions", ()), *model.get("disturbances", ())}
    tables["parameters"] = {n: v for n, v in tables["parameters"].items() if n not in taken}
    merged = model | {key: own | model.get(key, {}) for key, own in tables.items()}
    return Study({"study": {"horizon": 300, **settings}, "model": merged})
