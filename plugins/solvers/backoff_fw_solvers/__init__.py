"""The built-in solver back ends."""

from shutil import which

from backoff_fw.api import Solver, hookimpl
from backoff_fw_solvers.cbc import Cbc
from backoff_fw_solvers.cyipopt import Cyipopt
from backoff_fw_solvers.daqp import Auto, Daqp
from backoff_fw_solvers.gurobi import Gurobi
from backoff_fw_solvers.highs import Highs
from backoff_fw_solvers.ipopt import Ipopt
from backoff_fw_solvers.pyomo_solver import find_pyomo_solver
from backoff_fw_solvers.scip import Scip

BACKOFF_FW_API = 1


@hookimpl
def backoff_fw_solvers() -> list[type[Solver]]:
    # Where only SCIP's program is installed, its name is left to Pyomo.
    is_program = bool(Scip.unavailable() and which("scip"))
    return [Highs, Cbc, Gurobi, Daqp, Auto, Ipopt, Cyipopt, *[Scip] * (not is_program)]


@hookimpl(trylast=True)
def backoff_fw_find_solver(name: str) -> type[Solver] | None:
    return find_pyomo_solver(name)
