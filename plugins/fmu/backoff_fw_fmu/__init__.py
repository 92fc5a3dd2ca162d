"""A Functional Mock-up Unit as the plant."""

from backoff_fw.api import Model, hookimpl
from backoff_fw_fmu.model import FmuModel

BACKOFF_FW_API = 1


@hookimpl
def backoff_fw_parts() -> list[type[Model]]:
    return [FmuModel]
