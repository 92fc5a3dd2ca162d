"""Running one case, here or on a worker."""

from __future__ import annotations

import pickle
import threading
from importlib.metadata import version
from typing import TypeAlias

from attrs import evolve

from backoff_fw._errors import StudyError
from backoff_fw._plugins.registry import Registry
from backoff_fw._result import Result
from backoff_fw._run import run
from backoff_fw._study.study import Study
from backoff_fw._threads import sharing_the_cores

CaseOutcome: TypeAlias = Result | str
"""A case's result, or why it has none."""

# CasADi's expressions are not safe across threads, and a user's worker may have several.
_ONE_AT_A_TIME = threading.Lock()


def run_case(study: Study, registry: Registry) -> CaseOutcome:
    """Whatever goes wrong stays with this case."""
    try:
        return run(study, registry=registry)
    except StudyError as error:
        return " ".join(str(evolve(mistake, source="", line=None)) for mistake in error.mistakes)
    except (Exception, SystemExit) as error:
        return f"{type(error).__name__}: {error}"


def run_packed_case(packed: bytes, wanted_version: str) -> CaseOutcome:
    """A worker's task. The case comes packed, so that the scheduler need not understand it."""
    if (own := version("backoff-fw")) != wanted_version:
        return f"A worker has backoff-fw {own}, not {wanted_version}. Install the same on each."
    with _ONE_AT_A_TIME, sharing_the_cores():
        study, registry = pickle.loads(packed)
        return run_case(study, registry or Registry())
