"""Calls into native code, which catches Ctrl-C and reports a mere failure, or nothing."""

import io
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr

_STANDARD_ERROR = threading.RLock()


class _Handler:
    """Python's own handler, with a memory."""

    was_called = False

    def __call__(self, *_: object) -> None:
        self.was_called = True
        raise KeyboardInterrupt


def raise_if_interrupted() -> None:
    handler = signal.getsignal(signal.SIGINT)
    if isinstance(handler, _Handler) and handler.was_called:
        raise KeyboardInterrupt from None


@contextmanager
def passing_on_interrupts() -> Iterator[None]:
    """Raise `KeyboardInterrupt` at the end, if native code swallowed one inside."""
    is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    takes_over = is_usual and threading.current_thread() is threading.main_thread()
    if takes_over:
        signal.signal(signal.SIGINT, _Handler())
    try:
        yield
    finally:
        try:
            raise_if_interrupted()
        finally:
            if takes_over:
                signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def quietly() -> Iterator[None]:
    """Around a CasADi call that may fail: it dumps its inputs, and has no option against that."""
    with _STANDARD_ERROR, redirect_stderr(io.StringIO()), passing_on_interrupts():
        yield
