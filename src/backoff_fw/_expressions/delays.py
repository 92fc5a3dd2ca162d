"""The dead times of one model's expressions. Each delayed signal becomes one more unknown."""

from __future__ import annotations

from typing import Any

import casadi as ca

from backoff_fw._expressions.parser import ExpressionError

MAX_DELAYS = 100  # Signals. Each adds states to every check of stability.
_DEPTH = 20  # Of the comparison by which a signal that is delayed twice alike is recognised.


class DelayLines:
    """`lines` holds the symbol, the signal and the dead time of each."""

    def __init__(self) -> None:
        self.lines: list[tuple[Any, Any, float]] = []

    def delayed(self, signals: Any, times: Any, moving: Any) -> Any:
        """Symbols for the signals as they were. One that holds nothing `moving` stays as it is."""
        if not times.is_constant():
            raise ExpressionError("has a dead time that varies. Give it a number or a parameter.")
        if float(ca.mmin(ca.DM(times))) < 0:
            raise ExpressionError("has a dead time below zero. Nothing can be seen ahead of time.")
        size = max(signals.numel(), times.numel())
        signals, times = (ca.repmat(ca.densify(c), size // c.numel()) for c in (signals, times))
        return ca.vertcat(
            *(
                self._line(signal, float(time))
                if float(time) and ca.depends_on(signal, moving)
                else signal
                for signal, time in zip(signals.nonzeros(), times.nonzeros(), strict=True)
            )
        )

    def _line(self, signal: Any, time: float) -> Any:
        for symbol, known, known_time in self.lines:
            if time == known_time and ca.is_equal(signal, known, _DEPTH):
                return symbol
        if len(self.lines) == MAX_DELAYS:
            raise ExpressionError(
                f"is past the limit of {MAX_DELAYS} delayed signals. Delay a sum, not its terms."
            )
        self.lines.append((ca.SX.sym("delayed"), signal, time))
        return self.lines[-1][0]
