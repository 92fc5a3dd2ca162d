"""A worst-case searcher that needs no derivatives."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from attrs import frozen
from backoff_fw.api import Array, Box, OperatingPoint, WorstCase, WorstCaseSearcher, option

# The method tries only the centres of rectangles. In a box half as wide again, with what lies
# outside clipped, the first centres fall on the faces and corners, where most worst cases are.
_SHARES = (-0.25, 1.25)


@frozen
class RectangleOptions:
    """The keys that a study may give beside the name. backoff-fw checks types and ranges."""

    simulations: int = option(
        150, at_least=10, at_most=100_000, doc="About how many to spend on each constraint."
    )


class RectangleSearcher(WorstCaseSearcher):
    """Divides the box into ever smaller rectangles, the large and the bad ones first."""

    name = "template"
    Options = RectangleOptions
    provides = frozenset({"inner_worst_cases"})

    def search(
        self, point: OperatingPoint, box: Box, starts: Sequence[Array] = ()
    ) -> tuple[WorstCase, ...]:
        from scipy.optimize import direct

        worst: dict[int, WorstCase] = {}

        @cache
        def peaks(*disturbance: float) -> Array:
            """One simulation counts for every constraint. It also keeps the time limit."""
            response = self.context.simulator.respond(point, np.array(disturbance))
            for row, (peak, time) in enumerate(zip(response.peak, response.peak_time, strict=True)):
                if row not in worst or peak > worst[row].excess:
                    worst[row] = WorstCase(float(peak), float(time), np.array(disturbance))
            return response.peak

        def margin(shares: Array, row: int) -> float:
            return -float(peaks(*box.at(np.clip(shares, 0, 1)))[row])

        for disturbance in (box.nominal, *starts):
            peaks(*disturbance)
        rows = range(len(self.model.layout.constraints))
        for row in rows if box.width.any() else ():
            self.context.progress(f"Searching: limit {row + 1} of {len(rows)}")
            bounds = [_SHARES] * box.width.size
            direct(margin, bounds, args=(row,), maxfun=self.options.simulations, eps=0)
        return tuple(worst[row] for row in rows)
