"""Small studies, and a plain second implementation to hold the answers against."""

import numpy as np
import pytest
from scipy.optimize import linprog

import backoff_fw

REGISTRY = backoff_fw.Registry()


def run(study, **changes):
    """Run an example or a mapping, with `study__controller="wait"` for a dotted key."""
    study = backoff_fw.load_example(study) if isinstance(study, str) else backoff_fw.Study(study)
    values = {key.replace("__", "."): value for key, value in changes.items()}
    return backoff_fw.run(study.with_values(values), registry=REGISTRY)


def times(result):
    return [event["time"] for event in result.get("events", ())]


def on_milp(solver):
    """The changes that choose the MILP on a back end. Skips the test if that is missing."""
    try:
        REGISTRY.solver(solver, "solvers.milp")
    except backoff_fw.StudyError as error:
        pytest.skip(str(error))
    return {"plugins__optimizer": "milp", "solvers__milp": solver}


def matrices(A, B, E=None, C=None, *, limit=1.0, step=1.0, delays=None, **study):
    """A state-space study, sampled at 1, with vectors `u`, `d` and `y`."""
    given = {"A": A, "B": B, "E": E, "C": C}
    model = {name: np.atleast_2d(m).tolist() for name, m in given.items() if m is not None}

    def within(size, count):
        size = np.broadcast_to(size, count)
        return {"size": count, "min": (-size).tolist(), "max": size.tolist()}

    model["inputs"] = {"u": within(limit, len(model["B"][0]))}
    if E is not None:
        model["disturbances"] = {"d": within(step, len(model["E"][0]))}
    model["outputs"] = {"y": {"size": len(model.get("C", model["A"]))}}
    if delays is not None:
        model["outputs"]["y"]["measurement_delay"] = [float(delay) for delay in delays]
    return {
        "study": {"kind": "min_time", **study},
        "model": {"kind": "state_space", "sample_time": 1, **model},
    }


def random_plant(seed, radius):
    """A, B, E and C with as many outputs as inputs, and disturbances that can be held."""
    rng = np.random.default_rng(seed)
    states, inputs = rng.integers(2, 5), rng.integers(1, 3)
    A = np.diag(rng.uniform(0.3, 1, states)) + 0.2 * rng.normal(size=(states, states))
    A *= radius / abs(np.linalg.eigvals(A)).max()
    B, E = rng.normal(size=(states, inputs)), rng.normal(size=(states, 2))
    C = rng.normal(size=(inputs, states))
    rest = np.block([[A - np.eye(states), B], [C, np.zeros((inputs, inputs))]])
    held = np.linalg.solve(rest, np.pad(E, ((0, inputs), (0, 0))))[states:]
    return A, B, E / abs(held).max(axis=0) * (0.8 if radius < 1 else 0.15), C


def simulate(A, B, E, inputs, disturbance):
    """The states at each step, and one more."""
    states = [np.zeros(len(A))]
    for row in inputs:
        states.append(A @ states[-1] + B @ row + E @ disturbance)
    return np.array(states)


def plan_of(event):
    """A row of inputs for each step."""
    return np.vstack(list(event["inputs"].values())).T


def least_effort(A, B, E, C, disturbances, steps, *, idle, shared=0, move=None, ceiling=None):
    """The least sum of |u| that brings all disturbances to rest at `steps`; None if none does.

    Inputs are within 1, zero before step `idle`, and the same for all before step `shared`.
    """
    (states, inputs), count = B.shape, len(disturbances)
    size = count * (steps + 1) * inputs
    u = np.eye(size, size + 1).reshape(count, steps + 1, inputs, size + 1)
    zero, at_most = [], [np.zeros((1, size + 1))]
    one = np.eye(size + 1)[-1]
    for own, disturbance in zip(u, disturbances, strict=True):
        x = np.zeros((states, size + 1))
        for step in range(steps + 1):
            if ceiling is not None:
                at_most.append(x[:1] - ceiling * one)
            last, x = x, A @ x + B @ own[step] + np.outer(E @ disturbance, one)
        zero += [x - last, C @ last, *own[:idle], *(own - u[0])[:shared]]
        if move is not None:
            moves = np.vstack(np.diff(own, axis=0, prepend=0))
            at_most += [moves - move * one, -moves - move * one]
    zero, at_most = np.vstack(zero), np.vstack(at_most)
    found = linprog(
        np.ones(2 * size),
        A_ub=np.hstack([at_most[:, :-1], -at_most[:, :-1]]),
        b_ub=-at_most[:, -1],
        A_eq=np.hstack([zero[:, :-1], -zero[:, :-1]]),
        b_eq=-zero[:, -1],
        bounds=(0, 1),
        options={"primal_feasibility_tolerance": 1e-10},
    )
    return found.fun if found.status == 0 else None
