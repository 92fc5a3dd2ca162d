"""Random matrices of lags with dead time, and their exact response to held signals."""

from typing import NamedTuple

import numpy as np


class Lags(NamedTuple):
    """`gain exp(-delay s) / (lag s + 1)`: a row for each output, a column for each source."""

    gain: np.ndarray
    lag: np.ndarray
    delay: np.ndarray

    @classmethod
    def draw(cls, rng, outputs, sources):
        """In samples: lags of 2 to 25, and dead times of up to 6 that need not be whole."""
        shape = outputs, sources
        gain = rng.choice([-1, 1], shape) * 10 ** rng.uniform(-0.5, 0.7, shape)
        return cls(gain, rng.uniform(2, 25, shape), rng.uniform(0, 6, shape).round(1))

    def channels(self, outputs, sources):
        """`[model.channels]`, for the names of the rows and of the columns."""
        return {
            output: {
                source: {key: float(part[i, j]) for key, part in self._asdict().items()}
                for j, source in enumerate(sources)
            }
            for i, output in enumerate(outputs)
        }

    def step_response(self, times):
        """By time, output and source."""
        since = np.maximum(np.asarray(times, dtype=float)[:, None, None] - self.delay, 0)
        return self.gain * (1 - np.exp(-since / self.lag))

    def response(self, signals):
        """The outputs at each sample, from rest. `signals` has a row for each sample."""
        moves = np.diff(signals, axis=0, prepend=0)
        steps = self.step_response(range(len(signals)))
        return np.array(
            [np.einsum("tos,ts->o", steps[k::-1], moves[: k + 1]) for k in range(len(signals))]
        )
