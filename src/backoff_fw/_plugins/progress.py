"""What a run tells whoever watches: the stage, the work done, and the best point so far."""

from __future__ import annotations

import re
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from backoff_fw._summary import show

if TYPE_CHECKING:
    from backoff_fw._models.layout import Layout
    from backoff_fw._models.steady import OperatingPoint
    from backoff_fw._plugins.context import Run

_SECONDS_APART = 0.2  # Figures that change faster cannot be read.
_DECISIONS_SHOWN = 3
_FIGURE = re.compile(r"[-+.\d]+")


class Progress:
    """Calls `watcher` at each new stage, and now and then within one. `layout` is the study's."""

    def __init__(self, watcher: Callable[[str], None], layout: Layout) -> None:
        self._watcher, self._layout = watcher, layout
        self._thread = threading.get_ident()
        self._stage, self._stages_seen, self._due = "", set[str](), 0.0
        self._candidate: OperatingPoint | None = None
        self._verified: OperatingPoint | None = None

    def enter(self, stage: str) -> None:
        """A new stage is due at once, as a solver may then be silent for long."""
        self._stage, words = stage, _FIGURE.sub("", stage)
        if words not in self._stages_seen:
            self._stages_seen.add(words)
            self._due = 0.0

    def offer(self, layout: Layout, point: OperatingPoint | None, *, is_verified: bool) -> None:
        """Note a point that is safe under the known scenarios; None if new ones broke the last."""
        own = self._layout
        # Such studies, and models with other decisions, are optimised for another objective.
        is_indirect = own.maximize is None or own.worst_objective or own.has_recourse
        if is_indirect or layout.decisions.labels != own.decisions.labels:
            return
        self._candidate = None if is_verified else point
        if is_verified:
            self._verified = self._best(self._verified, point)

    def tell(self, run: Run) -> None:
        """Call the watcher if that is due, and only on the thread that started the run."""
        now = time.monotonic()
        if now < self._due or not self._stage or threading.get_ident() != self._thread:
            return
        self._due = now + _SECONDS_APART
        solves = sum(solver.tally.solves for solver in run.solvers_used.values())
        tallies = {"simulation": run.counts["simulations"], "solve": solves}
        work = next((f"{n} {noun}{'s' * (n > 1)}, " for noun, n in tallies.items() if n), "")
        self._watcher(f"{self._stage} | {work}{now - run.started:.0f} s{self._best_so_far()}")

    def _best(self, *points: OperatingPoint | None) -> OperatingPoint | None:
        sense = self._layout.sense
        return min(filter(None, points), key=lambda point: sense * point.objective, default=None)

    def _best_so_far(self) -> str:
        if (point := self._best(self._verified, self._candidate)) is None:
            return ""
        decisions = zip(self._layout.decisions.labels, point.decisions.tolist(), strict=True)
        named = [f"{label}={show(value, 4)}" for label, value in decisions]
        where = ", ".join(named[:_DECISIONS_SHOWN]) + ", ..." * (len(named) > _DECISIONS_SHOWN)
        standing = "verified" if point is self._verified else "not verified"
        return f" | Best so far, {standing}: {show(float(point.objective))} at {where}"
