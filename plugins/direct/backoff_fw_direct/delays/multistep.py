"""Dead times for an integrator that knows nothing of them, by the method of steps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from backoff_fw.api import Array
from backoff_fw_direct.response import Response

_SPACING = 0.5  # Of a step, between the earlier values through which its polynomial passes.
_LOOSER = 10  # In tolerances: an integrator's dense output is no better.


class MethodOfSteps:
    """For one response, from the time `now` on."""

    def __init__(self, response: Response, now: float, tolerance: float, fastest: float) -> None:
        assert response.past
        self._response, self._past, self._now = response, response.past, now
        self._tolerance, self._fastest = tolerance, fastest
        self._past.forget_after(response.began + now)
        self._last: tuple[float, Array] | None = None

    def held_at(self, time: float) -> Array:
        """That of the opened lines. An integrator asks for each time more than once."""
        if self._last is None or self._last[0] != time:
            self._last = time, self._held_at(time)
        return self._last[1]

    def _held_at(self, time: float) -> Array:
        past, began, length = self._past, self._response.began, time - self._now
        offsets, own = past.leaving(began, np.array([time]))[0], None
        if length > past.groups[0][0]:
            # Past the record, a signal is the polynomial through its last values and its newest.
            count = min(past.basis.degree, 1 + int(self._now / (_SPACING * length)))
            nodes = np.r_[1, -_SPACING * np.arange(count)]
            times = began + self._now + length * nodes[:0:-1, None] + 0 * offsets
            shares = 1 - past.lines.times / length
            found = np.linalg.solve(np.vander(nodes).T, np.vander(shares, nodes.size).T)
            inside = (found[:0:-1] * past.at(times, began)).sum(axis=0)
            offsets, own = np.where(shares > 0, inside, offsets), found[0] * (shares > 0)
        return past.lines.held(self._response.held_at(time), offsets, own)

    def steps_over(self, until: float) -> bool:
        """Whether a step to this time has passed by a pulse that left a line."""
        past, began = self._past, self._response.began
        for group in past.groups:
            length = min(until - self._now, group[0])  # What enters within the step is seen there.
            if length > self._shortest() and past.spans_steps(began + self._now, length, group[0]):
                leaving = past.leaving(began, self._now + past.basis.nodes * length)
                miss = past.miss(began + self._now, length, leaving, group)
                if np.any(miss > past.allowed / self._tolerance**0.5):
                    return True
        return False

    def record(self, until: float, signals_at: Callable[[Array], Array]) -> None:
        """An accepted step. Where a signal is less smooth than the states, it is cut in halves."""
        past, began, steps = self._past, self._response.began, []
        waiting = [(self._now, until)]
        while waiting:
            begin, end = waiting.pop()
            signals = signals_at(
                begin + np.append(past.basis.nodes, past.basis.probe) * (end - begin)
            )
            nodes, bend = (
                signals[:-1],
                past.basis.weights(past.basis.probe) @ signals[:-1] - signals[-1],
            )
            if not np.any(abs(bend) > _LOOSER * past.allowed + self._tolerance * np.ptp(nodes, 0)):
                steps.append((begin, end, nodes))
            elif end - begin < self._shortest():
                steps.append((begin, end, past.basis.straightened(nodes)))
            else:
                waiting += [((begin + end) / 2, end), (begin, (begin + end) / 2)]
        for begin, end, nodes in steps:
            past.record(began + begin, began + end, nodes)
        self._now, self._last = until, None

    def _shortest(self) -> float:
        clock = self._response.began + self._now
        return max(self._tolerance / self._fastest, self._past.shortest_step(clock))
