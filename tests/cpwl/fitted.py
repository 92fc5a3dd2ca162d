"""Studies and fits that several of these test files use."""

import numpy as np
from support import ode_study

from backoff_fw import check, run
from backoff_fw.api import Box, Region


def cpwl(study, **values):
    changes = {key.replace("__", "."): value for key, value in values.items()}
    return study.with_values({"study.method": "cpwl", **changes})


def solved(study, **values):
    result = run(cpwl(study, **values))
    assert result.status == "solved", result["message"]
    assert result["verification"]["violation"] <= 1e-6
    return result


def objective(study, **values):
    return solved(study, **values)["backoff"]["objective"]


def fit(study, decisions=None, **options):
    """The true model's context (on CVODES), the fit's context, and the approximation."""
    context = check(cpwl(study, plugins__approximator=options))
    truth = context.with_part("simulator", "cvodes", tolerance=1e-12)
    layout = context.model.layout
    box = Box.of(layout.disturbances)
    decisions = layout.decisions.nominal if decisions is None else decisions
    point = context.model.steady_states.at(decisions)
    paths = tuple(truth.simulator.rough.respond(point, w) for w in (box.lower, box.upper))
    approximation = context.approximator.approximate(
        Region(point=point, box=box, trajectories=paths)
    )
    return truth, context.with_model(approximation.model), approximation


def random_kinked_plant(seed, states, unknowns=0):
    """Exactly piecewise linear, with nested kinks. It contracts, so its steady state is unique."""
    rng = np.random.default_rng(seed)
    names = [f"x{i}" for i in range(states)] + [f"z{i}" for i in range(unknowns)]

    def affine(weight):
        slopes = rng.uniform(-1, 1, len(names))
        slopes *= weight / abs(slopes).sum()
        terms = zip(
            [*slopes, *rng.uniform(-1, 1, 4)], [*names, "u[0]", "u[1]", "w[0]", "w[1]"], strict=True
        )
        return " + ".join(f"{slope:.4f}*{name}" for slope, name in terms)

    def kinked():
        nested = f"max({affine(0.1)}, min({affine(0.1)}, 0.2))"
        return f"{affine(0.2)} + abs({affine(0.2)}) - clip({affine(0.3)}, -0.2, 0.3) + {nested}"

    speeds = 10 ** rng.uniform(-1, 1.5, states)
    return ode_study(
        horizon=10,
        decisions={"u": {"size": 2, "min": -1, "max": 1, "guess": 0.1}},
        disturbances={"w": {"size": 2, "min": -1, "max": 1}},
        states={
            name: {"guess": 0, "rate": f"{speed:.4f}*({kinked()} - {name})"}
            for name, speed in zip(names, speeds, strict=False)
        },
        unknowns={name: {"equation": f"{name} == {kinked()}"} for name in names[states:]},
        constraints={"first": "x0 <= 3", "other": f"{kinked()} <= 6"},
        maximize="u[0] + 0.5*u[1] + x0",
    )
