"""The class under test, set to work among the built-in parts that suit what it declares."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from attrs import frozen

from backoff_fw._errors import StudyError
from backoff_fw._plugins.context import Choice, Context
from backoff_fw._plugins.disturbances import Box
from backoff_fw._plugins.preparation import prepare
from backoff_fw._plugins.records import Region
from backoff_fw._plugins.registry import Registry
from backoff_fw._study.schema import TableReader
from backoff_fw._study.study import Study
from backoff_fw.testing._findings import NotCheckedError

PIECEWISE_LINEAR = "piecewise_linear_model"
_SECONDS_FOR_A_CHECK = 300


@frozen(slots=False)
class Subject:
    """`table` holds its options as a study would, and `known` a model's values by hand."""

    part: type[Any]
    role: str
    table: Mapping[str, Any] | None
    known: Sequence[Mapping[str, Any]]
    registry: Registry

    @cached_property
    def options(self) -> Any:
        reader = TableReader()
        options = reader.read(self.part.Options, self.table or {}, "options")
        if reader.mistakes:
            raise NotCheckedError(
                f"give it `options` that it takes.\n{StudyError(*reader.mistakes)}"
            )
        return options

    @property
    def takes_sequences(self) -> bool:
        return "sequences" in self.part.needs | self.part.provides

    @property
    def takes_curves(self) -> bool:
        """Whether it works on the true model. A piecewise-linear fit is exact only for kinks."""
        return PIECEWISE_LINEAR not in self.part.needs

    def context(self, study: Mapping[str, Any], **settings: Any) -> Context:
        """The context of a study that names the part, with `settings` changed in `[study]`."""
        given = {"time_limit": _SECONDS_FOR_A_CHECK, **study["study"], **settings}
        if not self.takes_curves and given.get("kind", "backoff") == "backoff":
            given.setdefault("method", "cpwl")
        context = prepare(Study({**study, "study": given}), self.registry)
        parts = context._run.parts
        parts[self.role] = Choice(self.part, self.options)
        # A fresh context: the method's own check may have made the built-in part already.
        context = context.with_model(context.model)
        provided = context.model.capabilities.union(*(c.part.provides for c in parts.values()))
        if unmet := self.part.needs - provided:
            raise NotCheckedError(
                f"the kit has no problem with a known answer for a part that needs "
                f"{', '.join(sorted(unmet))}. Test it on a study of your own."
            )
        if self.takes_curves or self.role == "approximator":
            return context
        return context.with_model(context.approximator.approximate(region_of(context)).model)


def region_of(context: Context) -> Region:
    """Around the guessed decisions, and along the responses to the box's two extreme corners."""
    layout = context.model.layout
    point, box = (
        context.model.steady_states.at(layout.decisions.nominal),
        Box.of(layout.disturbances),
    )
    if layout.sampled:
        return Region(point=point, box=box)
    simulator = context.with_part("simulator", "cvodes").simulator
    paths = tuple(simulator.respond(point, np.array(corner)) for corner in (box.lower, box.upper))
    return Region(point=point, box=box, trajectories=paths)
