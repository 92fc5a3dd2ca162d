"""The worst signal of a limited rate: an LP along a chain, with its dual."""

from __future__ import annotations

from bisect import bisect

import numpy as np

from backoff_fw._arrays import Array


def solve_chain(levels: Array, moves: Array, low: float, high: float) -> tuple[Array, Array]:
    """Maximise `diff(levels, prepend=0) . w` for `low <= w <= high` and `|diff(w)| <= moves`.

    Returns `w`, and the dual for `chain_bound`. This is dynamic programming, as the LP can have a
    million variables. The value so far is concave in the newest `w`: a row of segments, each with
    the slope `level - key`. The first `rising` of them lead up to its top.
    """
    keys, lengths, rising, top = [0.0], [high - low], 0, low
    tops, ends = [], []
    for level, move in zip(
        levels.tolist(), [*moves.clip(0, 2 * (high - low)).tolist(), 0.0], strict=True
    ):
        place = bisect(keys, level)
        top += sum(lengths[rising:place]) - sum(lengths[place:rising])
        tops.append(top)
        keys.insert(place, level)
        lengths.insert(place, 2 * move)
        rising, top = place, top - move
        for side in (0, -1):  # What has moved out of the range is cut off.
            left = move
            while len(keys) > 1 and lengths[side] <= left:
                left -= lengths.pop(side)
                keys.pop(side)
                rising -= side == 0
            lengths[side] -= left
        if rising <= 0:
            rising, top = 0, low
        ends.append((keys[0], keys[-1]))
    w, dual = np.clip(tops, low, high).tolist(), levels.tolist()
    for j, move in reversed(list(enumerate(moves.tolist()))):
        w[j] = min(max(w[j], w[j + 1] - move), w[j + 1] + move)
        dual[j] = min(max(dual[j + 1], ends[j][0]), ends[j][1])
    return np.array(w), np.array(dual)


def chain_bound(levels: Array, moves: Array, low: float, high: float, dual: Array) -> float:
    """By weak duality, so it holds for any `dual` that ends at the last level."""
    changes = np.diff(dual, prepend=0)
    return float(np.maximum(low * changes, high * changes).sum() + moves @ abs(levels - dual)[:-1])
