"""Dynamic back-off, minimum time and the stability of constrained MPC.

These names run studies. Those for writing plugins are in `backoff_fw.api`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from backoff_fw._comparisons.runner import compare
    from backoff_fw._errors import StudyError
    from backoff_fw._examples import load_example
    from backoff_fw._importers.control_systems import from_control
    from backoff_fw._importers.pyomo_models import from_pyomo
    from backoff_fw._plugins.registry import Registry
    from backoff_fw._replay.runner import replay
    from backoff_fw._result import Result, load_result
    from backoff_fw._run import check, run
    from backoff_fw._study.study import Study, load_study
    from backoff_fw._sweeps.runner import sweep
    from backoff_fw._verify import verify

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
    "replay",
    "run",
    "sweep",
    "verify",
]

# Loaded on first use, so that `--help` does not wait for the numerical libraries.
_HOMES = {
    "Registry": "_plugins.registry",
    "Result": "_result",
    "Study": "_study.study",
    "StudyError": "_errors",
    "check": "_run",
    "compare": "_comparisons.runner",
    "sweep": "_sweeps.runner",
    "verify": "_verify",
    "replay": "_replay.runner",
    "from_control": "_importers.control_systems",
    "from_pyomo": "_importers.pyomo_models",
    "load_example": "_examples",
    "load_result": "_result",
    "load_study": "_study.study",
    "run": "_run",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'backoff_fw' has no attribute {name!r}")
    return getattr(import_module(f"backoff_fw.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
