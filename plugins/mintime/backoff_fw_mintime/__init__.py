"""The minimum-time controllability index.

An optimizer that provides "min_time" takes a `MinTimeProblem` and returns a `Recovery`. One that
also provides "nonlinear_min_time" is given plants whose `is_linear` is false.
"""

from backoff_fw.api import Method, Part, hookimpl
from backoff_fw_mintime.bisection import Bisection
from backoff_fw_mintime.method import MinTime
from backoff_fw_mintime.milp import Milp
from backoff_fw_mintime.plant import Plant
from backoff_fw_mintime.records import Event, MinTimeProblem, Plan, Recovery

__all__ = ["Event", "MinTimeProblem", "Plan", "Plant", "Recovery"]

BACKOFF_FW_API = 1


@hookimpl
def backoff_fw_methods() -> list[type[Method]]:
    return [MinTime]


@hookimpl
def backoff_fw_parts() -> list[type[Part]]:
    return [Bisection, Milp]
