"""The result's keys, status and warnings."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from backoff_fw.api import Answer, show
from backoff_fw_mintime.planner import EventOutcome, Planner
from backoff_fw_mintime.program import FEASIBILITY, NEARLY
from backoff_fw_mintime.records import NEVER
from backoff_fw_mintime.verification import PlanCheck

_TRAJECTORIES = 8  # Of the slowest events, so that a result with many events stays small.
_NAMED = 20  # The most events that a warning lists, so that it can still be read.


class ResultKeys:
    """Puts all that a run has found into the keys and the words of its result."""

    def __init__(self, planner: Planner, checks: Mapping[int, PlanCheck]) -> None:
        self.context, self.settings, self.plant = planner.context, planner.settings, planner.plant
        self.events, self.known, self.checks = planner.events, planner.known, checks
        self.outcomes = [planner.outcomes[member] for member in range(len(self.events))]

    def answer(self) -> Answer:
        plant, layout, checks = self.plant, self.plant.layout, self.checks.values()
        steps = [outcome.plan.steps if outcome.plan else NEVER for outcome in self.outcomes]
        slowest = sorted(range(len(steps)), key=lambda member: -steps[member])
        happening = list(filter(self._happens, range(len(steps))))
        self._warn(happening)
        limits = zip(plant.lower, plant.upper, strict=True)
        shown = [member for member in slowest if 0 < steps[member] < NEVER][:_TRAJECTORIES]
        values = {
            "index": self._time(max(steps)),
            "worst_event": slowest[0],
            "proven": all(outcome.proven for outcome in self.outcomes),
            "controller": self.settings.controller,
            "sample_time": plant.sample_time,
            "detection_time": self._time(self.known.detection[happening].max(initial=0)),
            "identification_time": self._time(self.known.identification[happening].max(initial=0)),
            "rest": {
                "decisions": layout.decisions.by_name(layout.decisions.nominal),
                "disturbances": layout.disturbances.by_name(plant.disturbance),
                "outputs": layout.outputs.by_name(plant.outputs),
            },
            "input_limits": dict(zip(layout.inputs.labels, limits, strict=True)),
            "events": [self._event(member, count) for member, count in enumerate(steps)],
            "verification": {
                "plans": len(checks),
                "miss": max((check.miss for check in checks), default=None),
                "violation": max((check.violation for check in checks), default=None),
            },
            "trajectories": [self._trajectory(member) for member in shown],
        }
        status, culprit = self._status()
        if culprit is None:
            return Answer(status, values)
        values["worst_event"] = culprit
        values["proven"] = self.outcomes[culprit].proven and status == "infeasible"
        return Answer(status, values, f"{self.events[culprit].name}: {self._why(culprit)}")

    def _status(self) -> tuple[Any, int | None]:
        """The status, and the event that decides it."""
        ranked = []
        for member, outcome in enumerate(self.outcomes):
            if outcome.reason == "failed":
                ranked.append((0, member, "failed"))
            elif outcome.reason == "limit" or outcome.horizon is not None:
                ranked.append((3, member, "limit"))
            elif outcome.reason:
                ranked.append((2 - outcome.proven, member, "infeasible"))
        if not ranked:
            return "solved", None
        _, culprit, status = min(ranked)
        return status, culprit

    def _event(self, member: int, steps: int) -> dict[str, Any]:
        event, outcome, layout = self.events[member], self.outcomes[member], self.plant.layout
        what = (
            {"setpoint": layout.outputs.by_name(event.target)}
            if event.is_setpoint
            else {"disturbance": layout.disturbances.by_name(event.disturbance)}
        )
        needed = outcome.needed_inputs
        return {
            "name": event.name,
            **what,
            "time": self._time(steps),
            "inputs": outcome.plan and layout.inputs.by_name(outcome.plan.inputs.T),
            "detection_time": self._time(self.known.detection[member]),
            "identification_time": self._time(self.known.identification[member]),
            "limit": outcome.limit,
            "proven": outcome.proven,
            "reason": outcome.reason,
            "message": self._why(member) if outcome.reason else "",
            "needed_inputs": None if needed is None else layout.inputs.by_name(needed),
        }

    def _why(self, member: int) -> str:
        outcome = self.outcomes[member]
        certainty = "proven" if outcome.proven else "not proven"
        horizon = f"{outcome.horizon} samples, the longest horizon tried"
        if outcome.detail or outcome.reason in ("limit", "failed"):
            return f"{outcome.detail}."
        if outcome.reason == "steady":
            return f"{self._why_not_held(outcome)} ({certainty})."
        if outcome.reason == "constraint":
            return f"{outcome.limit} is broken before this controller can prevent it ({certainty})."
        if outcome.reason == "runaway":
            return f"the plant runs away before this controller can stop it ({certainty})."
        if outcome.reason == "undetected":
            return "no measurement shows it, and the plant does not recover by itself."
        if outcome.reason == "restless":
            if outcome.horizon is None:
                return "it starts a motion that no input reaches and that never fades (proven)."
            return (
                f"it starts a motion that no input reaches and that has not faded in {horizon}. "
                "Raise study.rest_tolerance or study.max_steps."
            )
        alike = " together with the events that look like it" * (outcome.reason == "look_alike")
        if outcome.horizon is None:
            return f"no inputs within the limits can serve it{alike} ({certainty})."
        text = f"no recovery was found for it{alike} within {horizon} (study.max_steps)."
        if outcome.share is not None:
            text += f" It would take limits {show(1 / outcome.share, 4)} times as wide."
        return text

    def _why_not_held(self, outcome: EventOutcome) -> str:
        plant, needed = self.plant, outcome.needed_inputs
        if needed is None and outcome.limit:
            return f"at rest on target it would break {outcome.limit}, whatever the inputs"
        if needed is None:
            return "no steady inputs of any size hold every output on its target"
        beyond = np.maximum(plant.lower - needed, needed - plant.upper) / plant.input_range
        labels = plant.layout.inputs.labels
        short = {labels[i]: float(needed[i]) for i in np.flatnonzero(beyond > -NEARLY)}
        if beyond.max() < FEASIBILITY:
            return f"holding it takes all of {show(short, 3)}, which leaves nothing to recover with"
        return f"no steady input within the limits can hold it: it needs {show(short, 3)}"

    def _trajectory(self, member: int) -> dict[str, Any]:
        check, layout = self.checks[member], self.plant.layout
        labels = layout.inputs.labels + layout.outputs.labels
        series = np.hstack([check.plan.inputs, check.outputs]).T
        return {
            "name": self.events[member].name,
            "time": np.arange(check.plan.steps + 1) * self.plant.sample_time,
            "series": dict(zip(labels, series, strict=True)),
        }

    def _warn(self, happening: list[int]) -> None:
        warn, known, plant = self.context.warn, self.known, self.plant
        if unseen := [m for m in happening if known.detection[m] == NEVER]:
            warn(f"Never detected, as no measurement moves: {self._names(unseen)}.")
        if vague := [m for m in happening if known.detection[m] < known.identification[m] == NEVER]:
            warn(f"Never told apart from other disturbances in range: {self._names(vague)}.")
        if not plant.is_linear:
            warn("The model is nonlinear and solved locally, so each time is an upper bound.")
        lingering = (member for member, check in self.checks.items() if check.lingers)
        if slow := [member for member in lingering if self.outcomes[member].limit is None]:
            faded = self.settings.rest_tolerance
            warn(
                f"No input reaches a motion that these events start: {self._names(slow)}. It "
                f"counts as at rest once it has faded to {faded:g} of its size "
                "(study.rest_tolerance), and that wait sets their time."
            )
        for name in (name for check in self.checks.values() for name in check.broken_between):
            warn(f"{name} holds at every sample, but not between them. Shorten sample_time.")
        if cut := [member for member, check in self.checks.items() if check.in_pieces]:
            warn(
                "The plant is unstable, so that one long simulation magnifies its own rounding. "
                f"These plans were checked in pieces: {self._names(cut)}."
            )

    def _happens(self, member: int) -> bool:
        """False for the end of a range at which the disturbance rests anyway."""
        event = self.events[member]
        return event.is_setpoint or bool(np.any(event.disturbance != self.plant.disturbance))

    def _names(self, members: Iterable[int]) -> str:
        names = [self.events[member].name for member in members]
        more = len(names) - _NAMED
        return "; ".join(names[:_NAMED]) + (f"; and {more} more" if more > 0 else "")

    def _time(self, steps: int) -> float:
        # Rounded, so that three samples of 0.1 are 0.3.
        return math.inf if steps == NEVER else float(f"{steps * self.plant.sample_time:.12g}")
