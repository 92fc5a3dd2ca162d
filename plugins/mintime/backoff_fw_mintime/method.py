"""The minimum-time index: the time that the best possible controller needs for the worst event."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import ClassVar

import numpy as np

from backoff_fw.api import (
    Answer,
    Layout,
    Method,
    Mistake,
    SimulationError,
    StudyError,
    TimeLimitError,
)
from backoff_fw.control import split_delay
from backoff_fw_mintime import summary
from backoff_fw_mintime.controllers import branches
from backoff_fw_mintime.events import event_mistakes, list_events
from backoff_fw_mintime.hidden_states import compare, hidden_states
from backoff_fw_mintime.measurements import Sensors, information_pattern, measurement_keys
from backoff_fw_mintime.planner import EventOutcome, Planner, Reason
from backoff_fw_mintime.plant import Plant
from backoff_fw_mintime.program import SolverStopped
from backoff_fw_mintime.records import NEVER, Plan
from backoff_fw_mintime.result_keys import ResultKeys
from backoff_fw_mintime.scaled_system import ROUNDING
from backoff_fw_mintime.settings import MAX_STEPS, MinTimeSettings
from backoff_fw_mintime.taps import MAX_STATES, TOO_MANY_STATES
from backoff_fw_mintime.verification import PlanCheck, PlanVerifier


class MinTime(Method):
    """The controllability index of Carvalho, Westerberg and Morari (1989)."""

    name = "min_time"
    kind = "min_time"
    is_default = True
    Settings = MinTimeSettings
    parts: ClassVar[Mapping[str, str]] = {"optimizer": "bisection"}
    needs = frozenset({"min_time"})
    features_used = frozenset(
        {"decisions", "disturbances", "constraints", "inputs", "measurements", "delays"}
        | {"lp", "milp", "nlp"}
    )
    summarize = staticmethod(summary.summarize)
    charts = staticmethod(summary.charts)

    def check(self) -> None:
        if mistakes := [*self._model_mistakes(), *self._time_mistakes()]:
            raise StudyError(*mistakes)
        plant, optimizer = self._plant, self.context.optimizer
        has_lines = plant.model.layout.dead_times.any()
        if not plant.is_linear and "nonlinear_min_time" not in optimizer.provides:
            message = (
                f"'{optimizer.name}' needs a linear model with linear constraints. "
                "Use the optimizer 'bisection'."
            )
            raise StudyError.at("plugins.optimizer", message)
        if not (plant.is_linear or "delays" in optimizer.provides) and has_lines:
            message = (
                f"'{optimizer.name}' does not provide 'delays'. Use the optimizer 'bisection'."
            )
            raise StudyError.at("plugins.optimizer", message)
        self._check_rest()
        if keys := ", ".join(_keys_for_disturbances(self._settings, plant.layout)):
            self.context.warn(f"Not used: {keys}. Without disturbances there is nothing to detect.")

    def run(self) -> Answer:
        planner, checks = self._plan(self._plant)
        if hidden := hidden_states(self._plant):
            outputs_only = Plant(self._plant.model, self._plant.sample_time)
            outputs_only.hides_states = True
            compare(planner, self._plan(outputs_only)[0], hidden)
        return ResultKeys(planner, checks).answer()

    def _plan(self, plant: Plant) -> tuple[Planner, dict[int, PlanCheck]]:
        """Every event's outcome, and the checks of the plans."""
        context = self.context
        events, sensors = list_events(plant, self._settings), Sensors(plant)
        known = information_pattern(context, sensors, events)
        planner = Planner(context, plant, events, known)
        verifier, held = PlanVerifier(sensors, self._settings), []
        for member, event in enumerate(events):
            with _stopping(planner, [member]):
                if known.detection[member] == NEVER:
                    context.check_time()
                    planner.outcomes[member] = self._undetected(verifier.left_alone(event))
                elif planner.can_be_held(member):
                    held.append(member)
        with _stopping(planner, held):
            for members, given in branches(planner, sensors, held):
                with _stopping(planner, members):
                    planner.recover((members, given))
        return planner, self._verify(planner, verifier)

    def _undetected(self, idle: Plan | None) -> EventOutcome:
        if idle and idle.steps > self._settings.max_steps:
            return EventOutcome(reason="restless", horizon=self._settings.max_steps)
        reason: Reason | None = None if idle else "undetected"
        return EventOutcome(plan=idle, reason=reason, proven=self._plant.is_linear)

    def _verify(self, planner: Planner, verifier: PlanVerifier) -> dict[int, PlanCheck]:
        """The checks of all plans. An event whose plan does not pass loses it."""
        checks, faults = {}, {}
        for member, outcome in sorted(planner.outcomes.items()):
            if outcome.plan is None:
                continue
            try:
                check = checks[member] = verifier.check(planner.events[member], outcome.plan)
            except SimulationError as error:
                faults[member] = f"under its plan {error}"
                continue
            if not check.passed:
                faults[member] = (
                    f"in simulation its plan misses rest on target by a share of {check.miss:.2g}, "
                    f"and breaks the limits by a share of {check.violation:.2g}"
                )
        upsets = {m: check for m, check in checks.items() if not planner.events[m].is_setpoint}
        for member in verifier.anticipative(upsets):
            faults[member] = "its plan acts on what has not been measured yet"
        for member, fault in faults.items():
            planner.outcomes[member] = EventOutcome(reason="failed", detail=fault)
        return checks

    @cached_property
    def _settings(self) -> MinTimeSettings:
        return self.context.settings_as(MinTimeSettings)

    @cached_property
    def _plant(self) -> Plant:
        model = self.context.model
        assert model.layout.sample_time is not None
        return Plant(model, model.layout.sample_time)

    def _model_mistakes(self) -> Iterator[Mistake]:
        layout = self.context.model.layout
        yield from event_mistakes(self._settings, layout.outputs, layout.disturbances)
        if keys := layout.piecewise_keys("jump"):
            message = "holds a jump, across which no plan can be optimised. Use min, max or clip."
            yield Mistake("model", f"{keys} {message}")
        if not layout.inputs.size:
            yield Mistake("model.inputs", "is missing. Add what a controller may move.")
        if not layout.states.size:
            message = "is missing. A plant without states has no recovery time."
            yield Mistake("model.states", message)
        if layout.sample_time is None:
            yield Mistake("model.sample_time", "is missing. Add the time between an input's moves.")
            return
        delays = layout.inputs.stack("delay")
        if layout.states.size + np.ceil(delays / layout.sample_time - ROUNDING).sum() > MAX_STATES:
            yield Mistake("model", TOO_MANY_STATES)
        elif layout.sampled:
            for index in np.flatnonzero(split_delay(delays, layout.sample_time)[1]):
                key = f"model.inputs.{layout.inputs.labels[index]}.delay"
                yield Mistake(key, "must be a multiple of sample_time.")

    def _time_mistakes(self) -> Iterator[Mistake]:
        settings, layout = self._settings, self.context.model.layout
        detection, identification = settings.detection_time, settings.identification_time
        if detection and identification is not None and identification < detection:
            message = f"is before detection_time ({detection:g}). Raise it, or leave it out."
            yield Mistake("study.identification_time", message)
        times = {"study.detection_time": detection, "study.identification_time": identification} | {
            f"model.outputs.{output.name}.measurement_delay": np.max(output.delay)
            for output in layout.outputs
        }
        for key, time in times.items():
            if time and layout.sample_time and time / layout.sample_time > MAX_STEPS:
                yield Mistake(key, f"is past the limit of {MAX_STEPS} samples. Raise sample_time.")

    def _check_rest(self) -> None:
        plant = self._plant
        if not plant.matrices.slack.min(initial=0) >= -ROUNDING:
            row = np.argmin(plant.matrices.slack)
            name = plant.layout.constraints[plant.constraint_of[row]].name
            output, _, end = name.partition(".")
            is_output = end in ("min", "max") and output in plant.layout.outputs.labels
            key = f"model.outputs.{name}" if is_output else f"model.constraints.{output}"
            message = (
                "is already broken at rest, where every event starts. Ease it, or move the "
                "operating point."
            )
            raise StudyError.at(key, message)


def _keys_for_disturbances(settings: MinTimeSettings, layout: Layout) -> Iterator[str]:
    """Those that are set, in a study of setpoints alone, which are known at once."""
    if layout.disturbances.size:
        return
    for key in ("events", "controller", "detection_time", "identification_time"):
        if getattr(settings, key) != getattr(MinTimeSettings(), key):
            yield f"study.{key}"
    yield from measurement_keys(layout)


@contextmanager
def _stopping(planner: Planner, members: Sequence[int]) -> Iterator[None]:
    """If the work stops, the events that it has not reached get that as their outcome."""
    try:
        yield
        return
    except TimeLimitError as error:
        stop = EventOutcome(reason="limit", detail=str(error).rstrip(".").lower())
    except SolverStopped as error:
        stop = EventOutcome(reason=error.status, detail=str(error))
    except SimulationError as error:
        stop = EventOutcome(reason="failed", detail=str(error))
    for member in members:
        planner.outcomes.setdefault(member, stop)
    if stop not in planner.outcomes.values() and members:
        planner.context.warn(
            f"The work stopped early ({stop.detail}). Events that look alike have the time of the "
            "slowest of them, and some may be able to recover sooner."
        )
