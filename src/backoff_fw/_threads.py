"""How many threads a run may keep busy. That belongs to the machine, so it is no key of a study."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from backoff_fw._errors import StudyError

_VARIABLE = "BACKOFF_FW_THREADS"
_MOST_BY_DEFAULT = 8  # Threads take turns at Python's share of the work, so more would only wait.
_SHARES_THE_CORES = ContextVar("shares_the_cores", default=False)


def thread_count() -> int:
    """What the environment asks for, or else one for each core that the process may use."""
    if text := os.environ.get(_VARIABLE, "").strip():
        if not (text.isdecimal() and int(text) > 0):
            fix = "Set it to a whole number from 1, or unset it to use every core."
            raise StudyError.at("", f"The environment variable {_VARIABLE} is {text!r}. {fix}")
        return int(text)
    if _SHARES_THE_CORES.get():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_BY_DEFAULT)


@contextmanager
def sharing_the_cores() -> Iterator[None]:
    """Around a run beside others, as on a sweep's worker: it keeps to one thread."""
    token = _SHARES_THE_CORES.set(True)
    try:
        yield
    finally:
        _SHARES_THE_CORES.reset(token)
