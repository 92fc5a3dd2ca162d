"""The built-in kinds of model."""

from backoff_fw.api import Model, hookimpl
from backoff_fw_models.ode import OdeModel
from backoff_fw_models.state_space import StateSpaceModel
from backoff_fw_models.transfer import TransferModel

BACKOFF_FW_API = 1


@hookimpl
def backoff_fw_parts() -> list[type[Model]]:
    return [OdeModel, StateSpaceModel, TransferModel]
