"""One operating point's way through a record, and the result keys for it."""

from __future__ import annotations

from typing import Any

import numpy as np
from attrs import define

from backoff_fw._arrays import Array
from backoff_fw._backoff.iterate import require_stable
from backoff_fw._backoff.result_keys import point_values
from backoff_fw._errors import SimulationError, SolverError, TimeLimitError
from backoff_fw._models.choices import whole_numbers, with_choice
from backoff_fw._models.layout import Layout
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.method import Status
from backoff_fw._replay.record import Record, show_share
from backoff_fw._replay.tally import Tally

_STATUSES: dict[type[Exception], Status] = {TimeLimitError: "limit", SolverError: "failed"}


@define(eq=False)
class Passage:
    """`stop` is what ended it early, or what showed afterwards that the point cannot be held."""

    layout: Layout
    record: Record
    decisions: Array
    point: OperatingPoint | None = None
    tally: Tally | None = None
    stop: Exception | None = None

    @property
    def status(self) -> Status:
        """A limit that was broken stays so, whatever stopped the rest."""
        if self.tally and any(spells.count for spells in self.tally.spells):
            return "infeasible"
        return _STATUSES.get(type(self.stop), "infeasible") if self.stop else "solved"

    def values(self) -> dict[str, Any]:
        ranges, reached = self.layout.decisions, self.tally.reached if self.tally else 0.0
        found = point_values(self.layout, self.point) or {"objective": None}
        decisions = ranges.by_name(self.decisions) | whole_numbers(ranges, self.decisions)
        return found | {
            "decisions": decisions,
            "passed": {"solved": True, "infeasible": False}.get(self.status),
            "reached": self.record.date(reached),
            "failure": self.stop and str(self.stop),
            "constraints": [self._limit(self.tally, row) for row in self.rows() if self.tally],
        }

    def rows(self) -> list[int]:
        """The limits that were followed at all, the tightest first."""
        if not (self.tally and np.isfinite(self.tally.peak).all()):
            return []
        return list(np.argsort(-self.tally.peak / self.tally.scales, kind="stable").tolist())

    def trajectory(self, row: int, place: str) -> dict[str, Any]:
        assert self.tally is not None
        limit, (time, excess) = self.layout.constraints[row], self.tally.envelope.line(row)
        return {
            "name": f"{limit.name} at the {place} point",
            "constraint": limit.name,
            "point": place,
            "time": time,
            "series": {limit.name: (limit.limit or 0.0) + (excess if limit.is_upper else -excess)},
        }

    def _limit(self, tally: Tally, row: int) -> dict[str, Any]:
        limit, spells, date = self.layout.constraints[row], tally.spells[row], self.record.date
        return {
            "name": limit.name,
            "limit": limit.limit,
            "unit": limit.unit,
            "excess": tally.peak[row],
            "time": tally.peak_time[row],
            "date": date(tally.peak_time[row]),
            "time_beyond": spells.time,
            "share_beyond": spells.time / tally.reached if tally.reached else float(spells.count),
            "spell_count": spells.count,
            "spells": [
                {"from": date(start), "to": date(end), "duration": end - start, "excess": excess}
                for start, end, excess in spells.longest.tolist()
            ],
        }


def pass_through(context: Context, record: Record, decisions: Array, name: str) -> Passage:
    """On the true model, whatever simulator the study chose. `name` is the point's, in words."""
    passage = Passage(context.model.layout, record, decisions)
    context = context.with_model(with_choice(context.model, decisions))
    if has_controller := context._provides("simulator", "sequences"):
        context = context.with_part("simulator", "mpc_loop", plant="true")
    else:
        context = context.with_part("simulator", "cvodes").with_part("analyzer", "eigenvalues")
    with context._run.warnings_apart() as remarks:
        try:
            show_share(context, f"Replaying at the {name}", 0)
            point = passage.point = context.model.steady_states.at(decisions)
            tally = passage.tally = Tally(context.simulator.algebra, point, record.end)
            for stretch in context.simulator.replay(point, record.signal):
                tally.add(stretch)
                show_share(context, f"Replaying at the {name}", min(tally.reached / record.end, 1))
            if not has_controller:
                require_stable(context, point)  # A calm record would not show that.
        except (SimulationError, SolverError, TimeLimitError) as error:
            passage.stop = error
    for remark in remarks:
        context.warn(f"At the {name}, {remark[0].lower()}{remark[1:]}")
    return passage
