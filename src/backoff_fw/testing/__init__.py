"""The conformance kit: `check_plugin` holds a part or a solver to problems with known answers."""

from backoff_fw.testing._checking import check_plugin
from backoff_fw.testing._findings import ConformanceError, NotCheckedError

__all__ = ["ConformanceError", "NotCheckedError", "check_plugin"]
