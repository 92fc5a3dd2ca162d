"""The direct method: the back-off problem of Figueroa and Desages (2003), on the true model."""

from typing import ClassVar

from backoff_fw.api import BackoffMethod, Method, Part, hookimpl
from backoff_fw_direct.cvodes import Cvodes
from backoff_fw_direct.eigenvalues import Eigenvalues
from backoff_fw_direct.optimizer import CuttingPlanes
from backoff_fw_direct.scipy_simulator import Scipy
from backoff_fw_direct.searchers import Corners, Gradient

BACKOFF_FW_API = 1


class Direct(BackoffMethod):
    """Back-off on the true model, against steps, moving signals and constants."""

    name = "direct"
    is_default = True
    needs = BackoffMethod.needs | {"continuous_model"}
    features_used = frozenset(
        {
            *(BackoffMethod.features_used or ()),
            "recourse",
            "worst_objective",
            "flexibility",
            "delays",
            "noise",
        }
    )
    parts: ClassVar = {
        "simulator": "cvodes",
        "searcher": "gradient",
        "optimizer": "cutting_planes",
        "analyzer": "eigenvalues",
    }


@hookimpl
def backoff_fw_parts() -> list[type[Part]]:
    return [Cvodes, Scipy, Corners, Gradient, CuttingPlanes, Eigenvalues]


@hookimpl
def backoff_fw_methods() -> list[type[Method]]:
    return [Direct]
