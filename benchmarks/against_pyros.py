"""The reactor and cooler as one Pyomo model: through our import, and through PyROS."""

import logging
import os
import statistics
import sys
from pathlib import Path

import measure
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401  (registers the solver)
from pyomo.contrib import pyros

from backoff_fw import Study, from_pyomo, run

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from pyomo_plants import COOLER_DECISIONS, COOLER_RANGES, reactor_cooler

REPEATS = 5
CENTRES = {name: (low + high) / 2 for name, (low, high) in COOLER_RANGES.items()}
REACHES = {name: (high - low) / 2 for name, (low, high) in COOLER_RANGES.items()}
# By case: the adjustable decisions, and whether the set is the ellipse inside the box.
CASES = {"plain": ([], False), "recourse": (["recycle", "water"], False), "ellipsoid": ([], True)}


def ours(adjustable, is_round):
    model = from_pyomo(
        reactor_cooler(),
        decisions=COOLER_DECISIONS,
        disturbances=COOLER_RANGES,
        adjustable=adjustable,
    )
    if is_round:
        squares = (f"(({name} - {CENTRES[name]}) / {REACHES[name]})**2" for name in CENTRES)
        model["uncertainty"] = {"ellipse": f"{' + '.join(squares)} <= 1"}
    result = run(Study({"study": {"transients": False}, "model": model}))
    assert result.status == "solved", result["message"]
    return result["backoff"]["objective"]


def theirs(adjustable, is_round):
    """With affine decision rules, and with no global solver to confirm the answer."""
    model, solver = reactor_cooler(), pyo.SolverFactory("pounce")
    fixed = [name for name in COOLER_DECISIONS if name not in adjustable]
    found = pyo.SolverFactory("pyros").solve(
        model=model,
        first_stage_variables=[model.find_component(name) for name in fixed],
        second_stage_variables=[model.find_component(name) for name in adjustable],
        uncertain_params=[model.find_component(name) for name in COOLER_RANGES],
        uncertainty_set=pyros.AxisAlignedEllipsoidalSet([*CENTRES.values()], [*REACHES.values()])
        if is_round
        else pyros.BoxSet(list(COOLER_RANGES.values())),
        decision_rule_order=1 if adjustable else 0,
        local_solver=solver,
        global_solver=solver,
        bypass_global_separation=True,
        progress_logger=logging.getLogger("pyomo.quiet"),
    )
    assert found.pyros_termination_condition.name == "robust_feasible"
    return found.final_objective_value


def processor_time():
    """With that of child processes, as PyROS starts its solver as a program."""
    return sum(os.times()[:4])


def timed(solve, case):
    started = processor_time()
    cost = solve(*case)
    return processor_time() - started, cost


logging.getLogger("pyomo").setLevel(logging.ERROR)
for name, case in CASES.items():
    # The two take turns, so that a change of load meets both. The first turn finishes the imports.
    turns = [[timed(solve, case) for solve in (ours, theirs)] for _ in range(1 + REPEATS)][1:]
    (our_time, our_cost), (their_time, their_cost) = (
        map(statistics.median, zip(*runs, strict=True)) for runs in zip(*turns, strict=True)
    )
    print(f"{name}: backoff-fw {our_cost:.3f} in {our_time:.2f} s, verified")
    print(f"{name}: PyROS {their_cost:.3f} in {their_time:.2f} s")
    measure.target("  our cost above PyROS's, as a share", our_cost / their_cost - 1, 1e-6)
    measure.target("  our time over PyROS's", our_time / their_time, 1 / 3)
