"""The share of the time beyond each limit, from independent runs, and how sure that is."""

from __future__ import annotations

import numpy as np

from backoff_fw._arrays import Array, or_one
from backoff_fw._backoff.noise.plant import score

SURE = 0.999  # That an interval holds the true share.
ALLOWANCE = 0.1  # Of the time that a limit may be broken: how far an interval may reach past that.
PRECISION = ALLOWANCE / 2.2  # An interval's half, at which that is settled one way or the other.

_FEW_RUNS = 10  # With fewer that break a limit, their scatter says too little.
_KEPT = 600  # Readings of a batch, ever further apart from the highest down.
_WINDOW = np.linspace(-0.1, 0.1, 9)  # Deviations over which a quantile is smoothed.
_FEWEST_BEYOND = 15  # Independent readings, for a quantile. A rarer one is extrapolated.
_DRIFT = 4.5  # Standard errors between the halves of the runs: chance does that once in 300,000.


class Tally:
    """Runs so far. A limit is broken where its excess is above its `threshold`.

    Each run is worth at least `worth` independent readings.
    """

    def __init__(self, thresholds: Array, worth: float) -> None:
        self._thresholds, self._worth = thresholds, worth
        self._halves = np.zeros((2, 0, thresholds.size + 1))
        self._sorted: list[Array] = []
        self._weights: list[Array] = []
        self._variances: list[Array] = []
        self._readings = 0

    def add(self, excess: Array) -> None:
        """A batch, by reading, run and limit."""
        broken = excess > self._thresholds
        broken = np.concatenate([broken, broken.any(axis=2, keepdims=True)], axis=2)
        halves = [half.mean(axis=0) for half in np.array_split(broken, 2)]
        self._halves = np.concatenate([self._halves, halves], axis=1)
        values = np.sort(excess.reshape(-1, excess.shape[2]).T)[:, ::-1]
        edges = np.unique(np.geomspace(1, values.shape[1] + 1, _KEPT).round().astype(int) - 1)
        self._sorted.append(values[:, (edges[:-1] + edges[1:]) // 2])
        self._weights.append(np.diff(edges).astype(float))
        self._variances.append(values.var(axis=1))
        self._readings += values.shape[1]

    @property
    def runs(self) -> int:
        return self._halves.shape[1]

    @property
    def beyond(self) -> Array:
        """The share of the time, for each limit."""
        return np.asarray(self._halves.mean(axis=(0, 1))[:-1])

    @property
    def beyond_any(self) -> float:
        return float(self._halves[..., -1].mean())

    @property
    def deviations(self) -> Array:
        return np.asarray(np.sqrt(np.mean(self._variances, axis=0)))

    @property
    def counts(self) -> Array:
        """As many independent readings would scatter as the runs do (Korn and Graubard, 1998)."""
        each, beyond = self._halves.mean(axis=0)[:, :-1], self.beyond
        counts = self.runs * beyond * (1 - beyond) / or_one(each.var(axis=0, ddof=1))
        is_known = np.minimum((each > 0).sum(axis=0), (each < 1).sum(axis=0)) >= _FEW_RUNS
        counts = np.where(is_known & (each.var(axis=0) > 0), counts, self.runs * self._worth)
        return np.asarray(np.minimum(counts, self._readings))

    def interval(self, sure: float = SURE) -> tuple[Array, Array]:
        return clopper_pearson(self.beyond, self.counts, sure)

    def aims(self, allowed: float, room: float) -> Array:
        """The share of the time beyond each limit to steer for; NaN where no share could pass.

        It is a standard error short of what is allowed, or as much as fresh runs need to pass.
        There is `room` for so many times these runs.
        """
        enough = (score((1 + SURE) / 2) / PRECISION) ** 2 * (1 - allowed) / allowed
        shares = allowed * np.geomspace(0.02, 1, 400)[:, None]
        counts = np.clip(enough, self.counts, max(room, 1) * self.counts)
        fewest = counts / self.counts * self.runs * self._worth
        counts = np.where(shares * counts > _FEW_RUNS, counts, np.minimum(counts, fewest))
        errors = np.sqrt(shares * (1 - shares) / counts)
        unlucky = clopper_pearson(np.minimum(shares + 2 * errors, 1), counts)[1]
        is_fit = (shares + errors <= allowed) & (unlucky <= (1 + ALLOWANCE) * allowed)
        return np.where(is_fit.any(axis=0), (shares * is_fit).max(axis=0), np.nan)

    def is_drifting(self, allowed: float) -> bool:
        """Whether a limit is broken clearly more often late in the runs, and often enough."""
        gain = (self._halves[1] - self._halves[0])[:, :-1]
        is_clear = gain.mean(axis=0) > _DRIFT * gain.std(axis=0) / np.sqrt(self.runs)
        return bool(np.any(is_clear & (gain.mean(axis=0) > PRECISION * allowed)))

    def quantiles(self, beyond: Array | float) -> Array:
        """The excess that each limit passes for that share of the time.

        Past what the runs can show, it goes on as in the last deviation that they do.
        """
        from scipy.special import ndtr, ndtri

        values, weights = np.hstack(self._sorted), np.concatenate(self._weights)
        furthest = max(score(1 - min(_FEWEST_BEYOND / (self.runs * self._worth), 0.5)), 1.0)
        found = []
        for own, wanted in zip(values, -ndtri(beyond * np.ones(len(values))), strict=True):
            order, seen = np.argsort(-own), min(wanted, furthest)
            shares = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
            scores = np.add.outer([seen - 1, seen], _WINDOW)
            near, far = np.interp(ndtr(-scores), shares, own[order]).mean(axis=1)
            found.append(far + (far - near) * (wanted - seen))
        return np.array(found)


def clopper_pearson(share: Array, counts: Array, sure: float = SURE) -> tuple[Array, Array]:
    """The interval of Clopper and Pearson (1934), for a share of so many independent trials."""
    from scipy.special import betaincinv

    hits, misses, tail = share * counts, (1 - share) * counts, (1 - sure) / 2
    low = np.where(hits > 0, betaincinv(or_one(hits), misses + 1, tail), 0.0)
    return low, np.where(misses > 0, betaincinv(hits + 1, or_one(misses), 1 - tail), 1.0)
