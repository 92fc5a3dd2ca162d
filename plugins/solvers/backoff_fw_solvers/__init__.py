"""The built-in solver back ends."""

from backoff_fw.api import Solver, hookimpl
from backoff_fw_solvers.highs import Highs
from backoff_fw_solvers.ipopt import Ipopt

BACKOFF_FW_API = 1


@hookimpl
def backoff_fw_solvers() -> list[type[Solver]]:
    return [Highs, Ipopt]
