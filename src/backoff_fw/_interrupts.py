"""Calls into native code, which catches Ctrl-C and reports a mere failure, or nothing."""

import io
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _Handler:
    """Python's own handler, with a memory."""

    is_installed = was_called = False

    def __call__(self, *_: object) -> None:
        self.was_called = True
        raise KeyboardInterrupt


_HANDLER = _Handler()


def raise_if_interrupted() -> None:
    if _HANDLER.was_called:
        raise KeyboardInterrupt from None


@contextmanager
def passing_on_interrupts() -> Iterator[None]:
    """Raise `KeyboardInterrupt` at the end, if native code swallowed one inside."""
    takes_over = (
        not _HANDLER.is_installed
        and threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if takes_over:
        _HANDLER.is_installed = True
        signal.signal(signal.SIGINT, _HANDLER)
    try:
        yield
    finally:
        try:
            raise_if_interrupted()
        finally:
            if takes_over:
                signal.signal(signal.SIGINT, signal.default_int_handler)
                _HANDLER.is_installed = _HANDLER.was_called = False


class _Silence:
    """Standard error is away from when the first thread enters until the last one leaves."""

    def __init__(self) -> None:
        self._lock, self._inside, self._stream = threading.Lock(), 0, sys.stderr

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._stream, sys.stderr = sys.stderr, io.StringIO()
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                sys.stderr = self._stream


_SILENCE = _Silence()


@contextmanager
def quietly() -> Iterator[None]:
    """Around a CasADi call that may fail: it dumps its inputs, and has no option against that."""
    with _SILENCE, passing_on_interrupts():
        yield
