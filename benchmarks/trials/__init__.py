"""One trial is one seed under one method: a plant is drawn, solved and judged."""

from importlib import import_module
from typing import NamedTuple

VERDICTS = ("right", "wrong safe", "false infeasible", "failed")
METHODS = {
    "direct": "backoff",
    "signals": "signals",
    "delays": "delays",
    "cpwl": "backoff",
    "mpc": "mpc",
    "min_time": "minimum_time",
    "stability": "stability",
}
"""The module that has `trial(method, seed)` for each method."""


class Trial(NamedTuple):
    """`beaten` says that a multi-start found a safe answer that is better by more than 0.1 %."""

    kind: str
    verdict: str
    beaten: bool = False
    note: str = ""


def trial(method, seed):
    return import_module(f"trials.{METHODS[method]}").trial(method, seed)


def unsolved(kind, result):
    """The trial of a result that has no answer, though one is known to exist."""
    verdict = "false infeasible" if result.status == "infeasible" else "failed"
    return Trial(kind, verdict, note=result["message"])
