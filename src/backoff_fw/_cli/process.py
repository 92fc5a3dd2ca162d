"""The command's process: exit codes, Ctrl-C, progress, and a standard output kept clean."""

import codecs
import ctypes
import errno
import io
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

NO_ANSWER = 1
BAD_INPUT = 2
INTERRUPTED = 130
_SECONDS_TO_UNWIND = 1.0  # For Python to clean up, if it sees the interrupt itself.
_USUAL_COLUMNS = 80  # For a terminal that does not know its size.
_CLEAR_RIGHT, _CLEAR_BELOW, _UP = "\x1b[K", "\x1b[J", "\x1b[A"
_NO_WRAP, _WRAP = "\x1b[?7l", "\x1b[?7h"


def stop_on_interrupt() -> None:
    """End the process soon after Ctrl-C, also while a solver keeps Python from seeing it."""
    listener, alarm = socket.socketpair()
    alarm.setblocking(False)
    signal.set_wakeup_fd(alarm.detach())

    def watch() -> None:
        while listener.recv(1) != bytes([signal.SIGINT]):
            pass
        time.sleep(_SECONDS_TO_UNWIND)
        try:
            _show_progress("")
        finally:
            os._exit(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def explaining_a_full_disk() -> Iterator[None]:
    """For standard output. A file that the command writes itself has a message of its own."""
    try:
        try:
            yield
        finally:
            sys.stdout.flush()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Python flushes once more as it ends.
        sys.stderr.write(f"The output cannot be written ({error.strerror}). Make room for it.\n")
        sys.exit(BAD_INPUT)


@contextmanager
def explaining_lost_letters() -> Iterator[None]:
    """Letters that the terminal's encoding lacks are shown by number, and a note says why."""
    lost = set[str]()

    def escape(error: UnicodeError) -> tuple[str | bytes, int]:
        lost.add(sys.stdout.encoding)
        return codecs.backslashreplace_errors(error)

    codecs.register_error("backoff-fw", escape)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backoff-fw")
    try:
        yield
    finally:
        for encoding in lost.copy():
            sys.stdout.flush()
            sys.stderr.write(
                f"Letters that the output's encoding ({encoding}) lacks are shown as \\u and a "
                "number. Set PYTHONIOENCODING=utf-8 to see them. Files and reports have them.\n"
            )


@contextmanager
def working() -> Iterator[Callable[[str], None]]:
    """Yield what shows progress on a terminal, and send what solvers print to standard error."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield _show_progress
    finally:
        _show_progress("")
        sys.stdout.flush()
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)


def _show_progress(text: str) -> None:
    """A row for each part of the text, written over the last: clearing it first would flicker."""
    terminal = sys.__stderr__  # `sys.stderr` is diverted while CasADi works.
    if terminal is None or not terminal.isatty() or os.environ.get("TERM") == "dumb":
        return
    columns = os.get_terminal_size(terminal.fileno()).columns or _USUAL_COLUMNS
    rows = [_shortened(part, columns - 1) for part in text.split(" | ")]
    shown = f"{_CLEAR_RIGHT}\r\n".join(rows) + _CLEAR_BELOW + _UP * (len(rows) - 1)
    terminal.write(f"\r{_NO_WRAP}{shown}{_WRAP}\r")  # Some letters are two columns wide.
    terminal.flush()


def _shortened(text: str, width: int) -> str:
    """Cut between words, as a part of a number would pass for another number."""
    plain = "".join(letter if letter.isprintable() else " " for letter in text)
    return plain if len(plain) <= width else plain[: width - 3].rpartition(" ")[0] + " ..."
