"""The matrices D and E of equation 21, kept up to date as the decisions move."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from attrs import frozen

from backoff_fw.api import Array, OperatingPoint, Simulator, WorstCase
from backoff_fw_cpwl.walk import Margins


@frozen(eq=False)
class Cut:
    """A constraint's peak under one disturbance, and its slopes, at some decisions."""

    constraint: int
    case: WorstCase
    decisions: Array
    slopes: Array

    @classmethod
    def at(
        cls, simulator: Simulator, point: OperatingPoint, constraint: int, case: WorstCase
    ) -> Cut:
        slopes = simulator.gradient(point, case.disturbance, constraint, case.time)[0]
        return cls(constraint, case, point.decisions, slopes)

    @property
    def key(self) -> tuple[int, bytes]:
        return self.constraint, self.case.disturbance.tobytes()

    def predict(self, decisions: Array) -> float:
        return self.case.excess + float(self.slopes @ (decisions - self.decisions))

    def could_reach(self, decisions: Array) -> float:
        """The prediction, with slopes that are wrong by half."""
        return (
            self.predict(decisions) + float(abs(self.slopes) @ abs(decisions - self.decisions)) / 2
        )


class Cuts:
    """The newest cut for each constraint and disturbance, and some from points nearby.

    A peak has a kink where it jumps to another time. The `nearby` cuts show its other side.
    """

    def __init__(self) -> None:
        self.newest: dict[tuple[int, bytes], Cut] = {}
        self.nearby: list[Cut] = []

    def renew(self, cuts: Iterable[Cut]) -> None:
        self.newest |= {cut.key: cut for cut in cuts}

    def forget_beyond(self, decisions: Array, reach: Array) -> None:
        self.nearby = [c for c in self.nearby if np.all(abs(c.decisions - decisions) <= reach)]

    def margins(self, decisions: Array) -> Margins:
        values = {key: cut.predict(decisions) for key, cut in self.newest.items()}
        nearby = [cut for cut in self.nearby if cut.key in values]
        # Where a peak is not convex, a cut from elsewhere must not hide what is safe here.
        lowered = [values[c.key] - abs(c.predict(decisions) - values[c.key]) for c in nearby]
        cuts = [*self.newest.values(), *nearby]
        return Margins(
            D=np.array([cut.slopes for cut in cuts]).reshape(len(cuts), decisions.size),
            E=np.array([*values.values(), *lowered]),
            constraints=[cut.constraint for cut in cuts],
        )
