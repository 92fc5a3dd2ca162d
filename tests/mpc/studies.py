"""Small plants for the tests of the MPC back-off."""

import numpy as np
from support import example, ode_study

import backoff_fw
from backoff_fw import Study
from backoff_fw.api import nominal_optimum
from backoff_fw_mpc.policies import policies_at

FIXED = {"move_weight": 0.05, "input_weight": 0, "output_weight": 4, "limit_weight": 1e4}
FIXED |= {"prediction_horizon": 3, "correction": 0.2}
COMPLETE = FIXED | {"tightening": 0}


def tank(**values):
    return example("first-order-mpc", **values)


def lag(*, controller=None, **model):
    """A lag of 4 under MPC, with `y <= 1`."""
    defaults = {
        "sample_time": 1,
        "states": {"y": {"guess": 1, "rate": "(u + v + w - y) / 4"}},
        "inputs": {"v": {"min": -1, "max": 1}},
        "disturbances": {"w": {"min": -0.3, "max": 0.3}},
    }
    study = ode_study(study={"method": "mpc"}, **defaults | model)
    return study.with_values({"controller": controller or {}})


def random_plant(seed, steps, radius=0.85):
    rng = np.random.default_rng(seed)
    size, inputs, disturbances, outputs = (int(rng.integers(1, top)) for top in (5, 3, 3, 3))
    A = rng.normal(size=(size, size))
    moves = {"max_move": 0.1} if seed % 3 == 0 else {}
    model = {
        "kind": "state_space",
        "sample_time": 1,
        "A": (A * radius / abs(np.linalg.eigvals(A)).max()).tolist(),
        "B": rng.normal(size=(size, inputs)).tolist(),
        "S": rng.normal(size=(size, 2)).tolist(),
        "E": (0.03 * rng.normal(size=(size, disturbances))).tolist(),
        "C": rng.normal(size=(outputs, size)).tolist(),
        "outputs": {"y": {"size": outputs, "min": -1, "max": 1}},
        "inputs": {"v": {"size": inputs, "min": -rng.uniform(0.02, 0.5), "max": 0.3, **moves}},
        "decisions": {"u": {"size": 2, "min": -3, "max": 3}},
        "disturbances": {"d": {"size": disturbances, "min": -1, "max": rng.random(), "nominal": 0}},
        "objective": {"maximize": "u[0] + 0.5*u[1]"},
    }
    return Study({"study": {"method": "mpc", "horizon": steps}, "model": model})


def policies(study):
    """The study's context, its nominal optimum, and the objective under each policy."""
    context = backoff_fw.check(study)
    point = nominal_optimum(context).point
    return context, point, {name: found.objective for name, found in policies_at(context, point)}
