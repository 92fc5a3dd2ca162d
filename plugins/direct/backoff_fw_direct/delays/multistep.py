"""Dead times for an integrator that knows nothing of them, by the method of steps."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from backoff_fw.api import Array
from backoff_fw_direct.response import Response

_SPACING = 0.5  # Of a step, between the earlier values through which its polynomial passes.
_LOOSER = 10  # In tolerances: an integrator's dense output is no better.


@cache
def _stencil(count: int) -> tuple[Array, Array]:
    """So many earlier times and a step's end, as shares of it; and Lagrange's weights by power."""
    nodes = np.r_[_SPACING * np.arange(1 - count, 1), 1]
    return nodes, np.asarray(np.linalg.inv(np.vander(nodes, increasing=True)))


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
            self._last = time, self.helds_at(np.array([time]))[0]
        return self._last[1]

    def helds_at(self, times: Array) -> list[Array]:
        """For times within the step that is being taken."""
        past, found = self._past, []
        for time, offsets in zip(times, past.leaving(self._response.began, times), strict=True):
            is_beyond = time - self._now > past.groups[0][0]
            lines = self._beyond_the_record(time - self._now, offsets) if is_beyond else [offsets]
            found.append(past.lines.held(self._response.held_at(time), *lines))
        return found

    def _beyond_the_record(self, length: float, offsets: Array) -> list[Array]:
        """There a signal is the polynomial through its last values and its newest."""
        past, began = self._past, self._response.began
        count = min(past.basis.degree, 1 + int(self._now / (_SPACING * length)))
        nodes, to_weights = _stencil(count)
        shares = 1 - past.dead_times / length
        weights = (np.power.outer(shares, np.arange(nodes.size)) @ to_weights).T
        earlier = past.at(began + self._now + length * nodes[:-1, None] + 0 * offsets, began)
        inside = (weights[:-1] * earlier).sum(axis=0)
        return [np.where(shares > 0, inside, offsets), weights[-1] * (shares > 0)]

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

    def record(self, until: float, states_at: Callable[[Array], Array], guess: Array) -> None:
        """An accepted step. Where a signal is less smooth than the states, it is cut in halves."""
        past, began, steps = self._past, self._response.began, []
        shares = np.append(past.basis.nodes, past.basis.probe)
        waiting = [(self._now, until)]
        while waiting:
            begin, end = waiting.pop()
            times = begin + shares * (end - begin)
            signals = self._signals(times, states_at(times), guess)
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

    def _signals(self, times: Array, states: Array, guess: Array) -> Array:
        lines, found = self._past.lines, []
        if lines.are_explicit:
            helds = [lines.held(self._response.held_at(time), 0 * lines.times) for time in times]
        else:
            helds = self.helds_at(times)
        for row, held in zip(states, helds, strict=True):
            solved = None if lines.are_explicit else lines.algebra.solve(row, guess, held)
            found.append(lines.signals(row, guess if solved is None else solved, held)[0])
        return np.array(found)

    def _shortest(self) -> float:
        return self._past.shortest_step(self._response.began + self._now, self._fastest)
