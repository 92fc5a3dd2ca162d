"""Dynamic back-off, minimum time and the stability of constrained MPC.

These names run studies. Those for writing plugins are in `backoff_fw.api`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from backoff_fw._backoff.auditing import verify
    from backoff_fw._comparing import compare
    from backoff_fw._errors import StudyError
    from backoff_fw._examples import load_example
    from backoff_fw._importing.control_systems import from_control
    from backoff_fw._importing.pyomo_models import from_pyomo
    from backoff_fw._plugins.registry import Registry
    from backoff_fw._results.result import Result, load_result
    from backoff_fw._running import check, run
    from backoff_fw._study.study import Study, load_study
    from backoff_fw._sweeping import sweep

__all__ = [
    "Registry",
    "Result",
    "Study",
    "StudyError",
    "check",
    "compare",
    "from_control",
    "from_pyomo",
    "load_example",
    "load_result",
    "load_study",
    "run",
    "sweep",
    "verify",
]

# Loaded on first use, so that `--help` does not wait for the numerical libraries.
_HOMES = {
    "Registry": "_plugins.registry",
    "Result": "_results.result",
    "Study": "_study.study",
    "StudyError": "_errors",
    "check": "_running",
    "compare": "_comparing",
    "sweep": "_sweeping",
    "verify": "_backoff.auditing",
    "from_control": "_importing.control_systems",
    "from_pyomo": "_importing.pyomo_models",
    "load_example": "_examples",
    "load_result": "_results.result",
    "load_study": "_study.study",
    "run": "_running",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'backoff_fw' has no attribute {name!r}")
    return getattr(import_module(f"backoff_fw.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
