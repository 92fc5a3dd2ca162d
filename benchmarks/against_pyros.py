"""The reactor and cooler as one Pyomo model: through our import, and through PyROS."""

import logging
import sys
from pathlib import Path

import measure
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401  (registers the solver)
from pyomo.contrib import pyros

from backoff_fw import Study, from_pyomo, run

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from pyomo_plants import COOLER_DECISIONS, COOLER_RANGES, reactor_cooler


def ours():
    model = from_pyomo(reactor_cooler(), decisions=COOLER_DECISIONS, disturbances=COOLER_RANGES)
    return run(Study({"model": model}))["backoff"]["objective"]


def theirs():
    model, solver = reactor_cooler(), pyo.SolverFactory("pounce")
    quiet = logging.getLogger("quiet")
    quiet.setLevel(logging.ERROR)
    found = pyo.SolverFactory("pyros").solve(
        model=model,
        first_stage_variables=[model.find_component(name) for name in COOLER_DECISIONS],
        second_stage_variables=[],
        uncertain_params=[model.find_component(name) for name in COOLER_RANGES],
        uncertainty_set=pyros.BoxSet(list(COOLER_RANGES.values())),
        local_solver=solver,
        global_solver=solver,
        bypass_global_separation=True,
        progress_logger=quiet,
    )
    return found.final_objective_value


# The first calls finish the imports. PyROS starts its solver as a program, so time is by the clock.
ours(), theirs()
(our_time, our_cost), (their_time, their_cost) = (
    measure.call(f, clock=True) for f in (ours, theirs)
)
print(f"backoff-fw: {our_cost:.2f} in {our_time:.2f} s, verified")
print(f"PyROS: {their_cost:.2f} in {their_time:.2f} s")
measure.target("difference of the objectives", abs(our_cost / their_cost - 1), 1e-4)
measure.target("our time over PyROS's", our_time / their_time, 1 / 3)
