"""The peaks as a function of the disturbances."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from backoff_fw.api import Array, Box, OperatingPoint, Simulator, WorstCase, finite


class PeakFunction:
    """The constraints' peaks at one point, as a function of the disturbances, with a memory.

    Its argument lies in `cube`: the shares of those ranges that are not empty. One that an
    uncertainty set leaves out is not simulated: the nearest one inside stands for it.
    """

    def __init__(self, simulator: Simulator, point: OperatingPoint, box: Box) -> None:
        self.simulator, self.point, self.box, self._free = simulator, point, box, box.free
        self.size = size = self._free.size
        self.cube = Box(np.zeros(size), np.ones(size), self.shares_of(box.nominal))
        self.shares: list[Array] = []
        self.peaks: list[Array] = []
        self._times: list[Array] = []
        self._gradients: dict[tuple[int, int], Array] = {}
        self._places: dict[bytes, int] = {}

    def shares_of(self, disturbance: Array) -> Array:
        return ((disturbance - self.box.lower)[..., self._free] / self.box.width[self._free]).clip(
            0, 1
        )

    def disturbance(self, shares: Array) -> Array:
        full = np.zeros(self.box.nominal.size)
        full[self._free] = shares
        return self.box.at(full)

    def inside(self, shares: Array) -> Array:
        """The nearest shares in the set. They may come from beyond the cube."""
        if self.box.uncertainty is None:
            return shares
        wanted = self.disturbance(shares)
        if self.box.contains(wanted):
            return shares.clip(0, 1)
        return self.shares_of(self.box.nearest(wanted, exactly=True))

    def farthest(self, gradients: Array) -> Array:
        """The shares that lie farthest along a gradient by them, or along each of some."""
        directions = np.zeros((*gradients.shape[:-1], self.box.nominal.size))
        directions[..., self._free] = gradients / self.box.width[self._free]
        return self.shares_of(self.box.farthest(directions))

    def run(self, shares: Array) -> int:
        """The place of a sample in `shares` and `peaks`. It is simulated unless it has been."""
        return self.run_all([shares])[0]

    def run_all(self, many: Iterable[Array]) -> list[int]:
        """Those that are new are simulated in one batch."""
        wanted = [self.inside(shares) + 0.0 for shares in many]
        new = {key: s for s in wanted if (key := s.tobytes()) not in self._places}
        if new:
            disturbances = [self.disturbance(shares) for shares in new.values()]
            peaks, times = self.simulator.peaks(self.point, disturbances)
            self._places |= {key: place for place, key in enumerate(new, len(self.shares))}
            self.shares += new.values()
            self.peaks += list(peaks)
            self._times += list(times)
        return [self._places[shares.tobytes()] for shares in wanted]

    def gradient(self, place: int, row: int) -> Array:
        if (place, row) not in self._gradients:
            self.simulator.context.check_time()
            disturbance, time = self.disturbance(self.shares[place]), float(self._times[place][row])
            by_disturbances = self.simulator.gradient(self.point, disturbance, row, time)[1]
            self._gradients[place, row] = finite((by_disturbances * self.box.width)[self._free])
        return self._gradients[place, row]

    def highest(self, row: int) -> int:
        return int(np.argmax([peak[row] for peak in self.peaks]))

    def worst_cases(self) -> tuple[WorstCase, ...]:
        disturbances = [self.disturbance(shares) for shares in self.shares]
        return WorstCase.among(disturbances, np.array(self.peaks), np.array(self._times))
