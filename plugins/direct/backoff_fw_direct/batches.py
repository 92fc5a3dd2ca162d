"""Simulations side by side, on threads that take turns at everything but the integrator's calls."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

Task = TypeVar("Task")

_TURN: ContextVar[threading.Lock | None] = ContextVar("turn", default=None)


def side_by_side(work: Callable[[Task], None], tasks: Sequence[Task], threads: int) -> None:
    """Only what `work` does `out_of_turn` has to be safe for threads.

    Python runs one thread at a time anyway, so the turns cost little, and no cache needs a lock.
    """
    from concurrent.futures import ThreadPoolExecutor

    turn, caller = threading.Lock(), copy_context()  # It holds NumPy's settings, too.

    def in_turn(task: Task) -> None:
        _TURN.set(turn)
        with turn:
            work(task)

    with ThreadPoolExecutor(threads) as pool:
        # An error or Ctrl-C cancels the tasks that have not begun.
        list(pool.map(lambda task: caller.copy().run(in_turn, task), tasks))


@contextmanager
def out_of_turn() -> Iterator[None]:
    """Around a native call that shares nothing with other threads."""
    if turn := _TURN.get():
        turn.release()
    try:
        yield
    finally:
        if turn:
            turn.acquire()
