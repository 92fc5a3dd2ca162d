"""Ctrl-C across native code, which catches it and reports a mere failure, or nothing."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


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
