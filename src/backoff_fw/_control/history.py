"""The past of a model's delayed signals, kept on a grid that is the same in each sample.

A sample is cut into pieces, on each of which a signal is the quartic through five values. A piece
ends wherever a jump or a kink arrives, so none is smoothed (Bellen and Zennaro, 2003).
"""

from __future__ import annotations

import heapq
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from backoff_fw._arrays import Array, Indices
from backoff_fw._control.discretization import split_delay
from backoff_fw._errors import StudyError
from backoff_fw._models.dependence import incidence
from backoff_fw._models.layout import delay_key
from backoff_fw._models.model import Model

NODES = np.linspace(0, 1, 5)
TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
"""From a quartic's values at the `NODES` to its coefficients."""

MAX_JUMPS = 64  # Instants in a sample. Each costs a start of the integrator.
_MAX_KINKS, _SMOOTH = 12, 3  # A jump in a third derivative costs a short piece little accuracy.
_MAX_HALVINGS = 20  # Toward an instant at which a fast motion starts.
_DIGITS = 9  # Of a share of the sample. Instants that agree in these are one.
_PASSES = 40  # Over a piece that reads itself. Each gains a factor of two at the least.


class Piece(NamedTuple):
    """From the share `first` of a sample to `last`. Arrays go by line, then by node.

    What leaves the lines is the record at `places`, summed with `weights`. What enters goes to
    `own`.
    """

    first: float
    last: float
    places: Indices
    weights: Array
    own: Indices


class History:
    """A *past* has a row for each copy of the plant: by line, by sample back in time, by node.

    Its values are deviations from rest. Each line keeps `samples` of `nodes` values.
    """

    def __init__(self, edges: Array, delays: Array) -> None:
        """The `edges` of the pieces and the `delays` are in samples."""
        self._edges, self._delays = edges, delays
        self.samples: Indices = split_delay(delays, 1)[0] + 1
        self.nodes = (edges.size - 1) * NODES.size
        ends = np.cumsum(self.samples) * self.nodes
        self._starts, self.size = ends - self.samples * self.nodes, int(ends[-1])
        self.newest: Indices = self._starts[:, None] + np.arange(self.nodes)
        self._present = self.size + np.arange(self.newest.size).reshape(self.newest.shape)
        self._shift = np.arange(self.size) - self.nodes
        self._shift[self.newest] = self._present
        owns = np.hsplit(self._present, edges.size - 1)
        self.pieces = [
            Piece(first, last, *self._reading(first, last), own)
            for (first, last), own in zip(pairwise(edges), owns, strict=True)
        ]

    def follow(
        self,
        past: Array,
        state: Array,
        advance: Callable[[Piece, Array, Array], tuple[Array, Array, Any]],
        tolerance: float,
    ) -> tuple[Array, Array, list[Any], bool]:
        """One sample, by `advance(piece, state, leaving) -> (its end, entering, a result)`.

        Returns the next past and state, the results, and whether each piece that is longer than a
        dead time, and so is repeated on its own values, has converged to the `tolerance`.
        """
        record, results = np.hstack([past, np.zeros((len(past), self._present.size))]), []
        latest, has_converged = past[:, self.newest[:, -1:]], True
        for piece in self.pieces:
            record[:, piece.own], is_explicit = (
                latest,
                not (piece.places == piece.own[:, None]).any(),
            )
            for _ in range(_PASSES):
                end, entering, result = advance(piece, state, _read(record, piece))
                change, record[:, piece.own] = abs(entering - record[:, piece.own]), entering
                sizes = np.maximum(abs(entering), abs(latest)).max(axis=2, keepdims=True)
                if is_explicit or not np.any(change > tolerance * sizes):
                    break
            else:
                has_converged = False
            state, latest = end, entering[..., -1:]
            results.append(result)
        return record[:, self._shift], state, results, has_converged

    def left(self, past: Array) -> Array:
        """What left the lines just before this sample."""
        piece = self._reading(self._edges[-2] - 1, 0.0)
        return np.asarray((past[:, piece[0][:, -1]] * piece[1][:, -1]).sum(axis=-1))

    def _reading(self, first: float, last: float) -> tuple[Indices, Array]:
        times = first + (last - first) * NODES - self._delays[:, None]
        # At a jump, each end of a piece takes the value on its own side.
        inside = times + min(2 * 10.0**-_DIGITS, (last - first) / 2) * (1 - 2 * NODES)
        ages = np.clip(-np.floor(inside).astype(np.intp), 0, self.samples[:, None])
        sources = np.searchsorted(self._edges[1:-1], inside + ages, side="right")
        shares = (times + ages - self._edges[sources]) / np.diff(self._edges)[sources]
        weights = shares.clip(0, 1)[..., None] ** np.arange(NODES.size) @ TO_POWERS
        starts = np.where(
            ages > 0, self._starts[:, None] + (ages - 1) * self.nodes, self._present[:, :1]
        )
        return (starts + sources * NODES.size)[..., None] + np.arange(NODES.size), weights


def _read(record: Array, piece: Piece) -> Array:
    return np.asarray((record[:, piece.places] * piece.weights).sum(axis=-1))


class Breakpoints:
    """The shares of a sample at which a move or a step, or a kink that it causes, arrives."""

    def __init__(self, model: Model, sample_time: float) -> None:
        from scipy.sparse.csgraph import connected_components

        layout, orders = model.layout, _integrations(model)
        self.delays = delays = layout.dead_times[layout.dead_times > 0] / sample_time
        between = np.isfinite(orders[:, : delays.size])
        groups = connected_components(between, connection="strong")[1]
        in_loops = between.diagonal() | (np.bincount(groups)[groups] > 1)
        self._shortest_loop = delays[in_loops].min(initial=np.inf)
        starts = np.r_[layout.inputs.stack("delay") / sample_time, 0 * layout.disturbances.nominal]
        waiting = [(0.0, start, source) for source, start in enumerate(starts, delays.size)]
        heapq.heapify(waiting)
        shares, seen = {0.0: 0.0}, set[tuple[float, int]]()
        while waiting:
            order, time, source = heapq.heappop(waiting)
            if order >= _SMOOTH or (order and len(shares) >= _MAX_KINKS):
                break
            if (share := round(time % 1, _DIGITS) % 1, source) not in seen:
                seen.add((share, source))
                shares.setdefault(share, time % 1)
                for line in np.flatnonzero(np.isfinite(orders[:, source])).tolist():
                    later = order + orders[line, source], time % 1 + delays[line], line
                    heapq.heappush(waiting, later)
            if len(shares) > MAX_JUMPS:
                raise StudyError.at(
                    delay_key(layout),
                    f"passes jumps on to more than {MAX_JUMPS} instants within a sample. Make the "
                    "dead times multiples of a tenth of the sample time, or add a lag to a loop "
                    "that has none.",
                )
        self._shares = np.sort([*shares.values(), 1.0])

    def history(self, halvings: int, parts: int) -> History:
        """For motions as fast as `2**halvings` a sample, with each piece cut into `parts`.

        Pieces grow fourfold from each breakpoint, where such a motion starts. Those of a loop stay
        shorter than its dead time or than that motion, so that repeating one converges.
        """
        offsets = np.r_[0, 0.5 ** np.arange(min(halvings, _MAX_HALVINGS), 0, -2)]
        longest = max(self._shortest_loop, 0.5**halvings, 1 / MAX_JUMPS)
        graded = [a + offsets[offsets < 0.75 * (b - a)] for a, b in pairwise(self._shares)]
        edges = [
            np.linspace(a, b, parts * max(int(np.ceil((b - a) / longest)), 1), endpoint=False)
            for a, b in pairwise(np.r_[*graded, 1])
        ]
        return History(np.r_[*edges, 1], self.delays)


def _integrations(model: Model) -> Array:
    """The fewest states on the way to each signal from each line, input and disturbance."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching, shortest_path

    size, is_line = model.layout.states.size, model.layout.dead_times > 0
    symbols = ("states", "unknowns", "inputs", "disturbances")
    rows = np.block([[incidence(model, v, s) for s in symbols] for v in ("dynamics", "residuals")])
    lines, others = size + np.flatnonzero(is_line), size + np.flatnonzero(~is_line)
    rows[lines, lines] = False
    reads = np.zeros((rows.shape[1], rows.shape[1]))
    solving = maximum_bipartite_matching(csr_array(rows[np.ix_(others, others)]))
    reads[:size], reads[others] = rows[:size], rows[others[solving]] * 1e-6  # Zero is no edge.
    sources = np.r_[lines, len(rows) : rows.shape[1]]
    counts = shortest_path(csr_array(reads.T), indices=sources).round()
    return np.array([counts[:, row].min(axis=1, initial=np.inf) for row in rows[lines]])
