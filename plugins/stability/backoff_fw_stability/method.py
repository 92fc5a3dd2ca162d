"""The method for `kind = "stability"`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import repeat
from typing import Any, ClassVar, Literal

import numpy as np
from attrs import frozen

from backoff_fw.api import (
    Answer,
    Approximation,
    Array,
    Box,
    Chart,
    ClosedLoop,
    Context,
    Method,
    Mistake,
    OperatingPoint,
    Region,
    Settings,
    StudyError,
    Summary,
    Variable,
    Variables,
    option,
)
from backoff_fw.control import by_element, unknown_names, whole_samples
from backoff_fw_stability import charts, summary
from backoff_fw_stability.impulse_response import input_to_output
from backoff_fw_stability.qdmc import QdmcProblem
from backoff_fw_stability.retuning import Retuner
from backoff_fw_stability.tuning import Qdmc

# The loop's matrices are dense, and every active set needs their eigenvalues. These bound the cost.
MAX_STATES = 1000
MAX_PLAN = 100
MAX_LIMITS = 600
MAX_PREDICTIONS = 2000
_MAX_STEP = 1e12  # Far beyond any use, and a run that diverges from it cannot overflow.
_TRUNCATION = 0.05  # A model that omits more of the response is no longer close to the plant.


@frozen
class StabilitySettings(Settings):
    disturbance: float | dict[str, float] = option(
        1.0,
        at_least=0,
        at_most=_MAX_STEP,
        doc="The largest step on each output, either way: for all, or by name (0 where left out).",
    )
    start: Literal["rest", "steady"] = option(
        "rest", doc="Whether the inputs start at zero, or steady anywhere within their limits."
    )
    mend: bool = option(True, doc="Whether to try changes of tuning where a fault is found.")


class StabilityMethod(Method):
    """Can limits that become active make QDMC unstable? After Zafiriou and Chiou (1989)."""

    name = "qdmc"
    kind = "stability"
    is_default = True
    Settings = StabilitySettings
    controllers: ClassVar[Mapping[str, type[Any]]] = {"qdmc": Qdmc}
    parts: ClassVar[Mapping[str, str]] = {
        "approximator": "impulse_response",
        "analyzer": "active_sets",
    }
    needs = frozenset({"linear_model", "predictive_loops"})
    features_used = frozenset({"inputs", "measurements", "gain_errors", "lp", "qp"})

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._settings = context.settings_as(StabilitySettings)
        self._tuning = context.controller_as(Qdmc)

    def check(self) -> None:
        layout, tuning = self.context.model.layout, self._tuning
        if mistakes := tuning.mistakes(layout) + self._mistakes():
            raise StudyError(*mistakes)
        delays = whole_samples(layout.outputs.stack("delay"), layout.sample_time or 1).sum()
        states = len(self.problem.model.A) + len(self.problem.plant.A) + delays
        limited = np.isfinite(layout.outputs.lower) | np.isfinite(layout.outputs.upper)
        steps = [len(window) for window in tuning.steps(layout)]
        moves = layout.inputs.size * tuning.control_horizon
        predictions = layout.outputs.size * tuning.prediction_horizon
        for key, what, size, most in (
            ("coefficients", "states", states, MAX_STATES),
            ("control_horizon", "planned moves", moves, MAX_PLAN),
            ("windows", "limited predictions", limited @ steps, MAX_LIMITS),
            ("prediction_horizon", "predictions", predictions, MAX_PREDICTIONS),
        ):
            if size > most:
                message = f"gives {size:g} {what}, past the limit of {most}. Shorten it."
                raise StudyError.at(f"controller.{key}", message)
        self.problem.loop(tuning)
        if keys := ", ".join(tuning.keys_without_limits(layout)):
            self.context.warn(f"Not used: {keys}. They are for outputs with a min or max.")
        length = self._approximation.details.get("coefficients")
        if length and tuning.coefficients not in (None, length):
            self.context.warn(f"Not used: controller.coefficients. The approximator took {length}.")

    def _mistakes(self) -> list[Mistake]:
        layout, settings = self.context.model.layout, self._settings
        labels = layout.outputs.labels
        found = unknown_names("study.disturbance", settings.disturbance, labels, "outputs")
        if not found and settings.start == "rest" and not self._step_sizes().any():
            found.append(Mistake("study.disturbance", "is zero, so nothing happens. Raise it."))
        found += [
            Mistake(f"model.inputs.{v.name}", 'needs min and max for start = "steady". Add them.')
            for v in layout.inputs
            if settings.start == "steady" and not np.isfinite(np.r_[v.lower, v.upper]).all()
        ]
        for output in layout.outputs:
            if np.max(output.delay) / (layout.sample_time or 1) > MAX_STATES:
                key = f"model.outputs.{output.name}.measurement_delay"
                found.append(Mistake(key, f"is past the limit of {MAX_STATES} samples. Lower it."))
        return found

    def _step_sizes(self) -> Array:
        labels = self.context.model.layout.outputs.labels
        return np.array(by_element(self._settings.disturbance, labels, repeat(0.0)), dtype=float)

    @cached_property
    def _approximation(self) -> Approximation:
        layout = self.context.model.layout
        decisions, states = np.zeros(layout.decisions.size), np.zeros(layout.states.size)
        rest = OperatingPoint(decisions, states, np.zeros(0), 0.0)
        region = Region(point=rest, box=Box.of(layout.disturbances))
        return self.context.approximator.approximate(region)

    @cached_property
    def problem(self) -> QdmcProblem:
        layout, sizes = self.context.model.layout, self._step_sizes()
        steps = [sizes[span] for span in layout.outputs.spans.values()]
        return QdmcProblem(
            layout=layout,
            plant=input_to_output(self.context.model.matrices),
            model=input_to_output(self._approximation.model.matrices),
            disturbances=Variables(
                Variable(y.name, size=y.size, lower=tuple(-step), upper=tuple(step))
                for y, step in zip(layout.outputs, steps, strict=True)
            ),
            steady_inputs=layout.inputs if self._settings.start == "steady" else Variables(),
        )

    def run(self) -> Answer:
        self._warn()
        loop = ClosedLoop(predictive=self.problem.loop(self._tuning))
        found = self.context.analyzer.analyze(loop)
        values = {
            "verdict": found.verdict,
            "reason": found.reason,
            **found.evidence,
            "approximation": {"error": self._approximation.error, **self._approximation.details},
            "changes": [],
        }
        if not found.evidence.get("complete", True):
            message = "The analysis stopped at a limit. It gives what it found."
            return Answer("limit", values, message)
        if self._settings.mend and found.verdict in ("unstable", "at_risk"):
            values["changes"] = Retuner(self.context, self.problem, self._tuning, found).trials()
        return Answer("solved", values)

    def _warn(self) -> None:
        context, error = self.context, self._approximation.error or 0
        if error > _TRUNCATION:
            context.warn(
                f"The controller's model leaves out {100 * error:.3g} % of the plant's response. "
                "Radii and mu hold for that model, not the plant: raise controller.coefficients."
            )

    @classmethod
    def summarize(cls, result: Mapping[str, Any]) -> Summary:
        return summary.summarize(result)

    @classmethod
    def charts(cls, result: Mapping[str, Any]) -> Sequence[Chart]:
        return charts.charts(result)
