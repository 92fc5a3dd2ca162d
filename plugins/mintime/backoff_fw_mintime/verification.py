"""Checks of the plans on the user's own equations, apart from whatever made them."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from attrs import frozen

from backoff_fw.api import Array, SimulationError
from backoff_fw.control import spectral_radius
from backoff_fw_mintime.controllability import controllable_subspace
from backoff_fw_mintime.measurements import Sensors, first_differences
from backoff_fw_mintime.plant import OpenLoopResponse
from backoff_fw_mintime.records import Event, Plan
from backoff_fw_mintime.scaled_system import ROUNDING
from backoff_fw_mintime.settings import MinTimeSettings

TOLERANCE = 1e-6  # Of a miss or a violation: ten times what the solvers may leave.
_GROWTH_IN_A_PIECE = 3.0  # Of an unstable mode, which keeps a solver's error within that.
_FADING_MARGIN = 10  # Times `rest_tolerance`, which is met in scaled states and not in these.
_ENDED = 1e-12  # A motion that has fallen to this share of its size has ended, and not just faded.
_OF_THE_REST = 1e-5  # The least motion that counts, as a large value at rest has its own rounding.
_FINER = 100  # Than the noise: what the inputs add to that must not hide what was acted on.


@frozen(eq=False, kw_only=True)
class PlanCheck:
    """What a plan's simulation shows.

    `miss` is how far it ends from rest on target, as a share of how far the plant has moved.
    `violation` is the largest excess over a limit, as a share of that limit.
    """

    plan: Plan
    outputs: Array
    readings: Array
    miss: float
    allowed_miss: float
    violation: float
    broken_between: tuple[str, ...]
    lingers: bool
    """Whether a motion that no input reaches has only faded, and not ended."""
    in_pieces: bool

    @property
    def passed(self) -> bool:
        return self.miss <= self.allowed_miss and self.violation <= TOLERANCE


class PlanVerifier:
    def __init__(self, sensors: Sensors, settings: MinTimeSettings) -> None:
        self._sensors, self._plant, self._settings = sensors, sensors.plant, settings
        # Outputs that stay put for as many steps as there are states stay put for good.
        self._held = self._plant.start.size + 1 if self._plant.hides_states else 1

    def check(self, event: Event, plan: Plan) -> PlanCheck:
        """Simulate a plan in one go, or failing that and if the plant is unstable, in pieces."""
        piece = self._plant.steps_to_grow(_GROWTH_IN_A_PIECE)
        can_be_cut = plan.states is not None and piece < plan.steps
        try:
            check = self._check(event, plan, math.inf)
            if check.passed or not can_be_cut:
                return check
        except SimulationError:
            if not can_be_cut:
                raise
        return self._check(event, plan, piece)

    def left_alone(self, event: Event) -> Plan | None:
        """The plan of doing nothing, if the plant comes back to rest on target by itself.

        One of more than `max_steps` only says that it takes longer than that.
        """
        plant, settings = self._plant, self._settings
        idle = np.zeros((settings.max_steps + self._held, plant.lower.size))
        moves = np.any(event.disturbance != plant.disturbance)
        try:
            path = plant.simulate(idle if moves else idle[: self._held], event.disturbance)
        except SimulationError:
            return None
        restless = self._misses(event, path) > settings.rest_tolerance
        steps = int(np.flatnonzero(restless).max(initial=-1)) + 1
        plan = Plan(np.zeros((steps + 1, plant.lower.size)))
        if self._violation(plan, path) > TOLERANCE:
            return None
        return plan if steps <= settings.max_steps or self._settles(event) else None

    def anticipative(self, checks: Mapping[int, PlanCheck]) -> list[int]:
        """The events whose inputs differ from another's, or from zero, before their records do."""
        plant, sensors = self._plant, self._sensors
        count = max((check.plan.steps for check in checks.values()), default=0) + 1
        held = (np.vstack([check.readings, check.outputs[-1]]) for check in checks.values())
        outputs = [plant.outputs[None], *held]  # The first is that of no event at all.
        records = np.array([sensors.record(Plan(y - plant.outputs).first(count)) for y in outputs])
        inputs = [np.zeros((count, plant.lower.size))]
        inputs += [check.plan.first(count) for check in checks.values()]
        parting = first_differences(records / sensors.noise(records) * _FINER)
        if (time := self._settings.detection_time) is not None:
            parting[1:, 0] = np.minimum(parting[1:, 0], plant.samples(time))
        if (time := self._settings.identification_time) is not None:
            parting[:, 1:] = np.minimum(parting[:, 1:], plant.samples(time))
        guilty = []
        for place, member in enumerate(checks, start=1):
            for other in {0, int(np.argmax(parting[place, 1:place])) + 1 if place > 1 else 0}:
                difference = abs(inputs[place] - inputs[other])[: parting[place, other]]
                if np.any(difference > ROUNDING * plant.input_range):
                    guilty.append(member)
        return guilty

    def _settles(self, event: Event) -> bool:
        """Whether a linear plant that is left alone ends on its targets and within its limits."""
        plant, m = self._plant, self._plant.conditioned.matrices
        step = event.disturbance - plant.disturbance
        push, gap = m.E @ step, np.eye(len(m.A)) - m.A
        moved = controllable_subspace(m.A, push[:, None] / (abs(push).max() or 1))
        if not plant.is_linear or spectral_radius(moved.T @ m.A @ moved) > 1 - ROUNDING:
            return False
        rest = moved @ np.linalg.solve(moved.T @ gap @ moved, moved.T @ push)
        errors = np.r_[abs(m.C @ rest + m.F @ step), m.G @ rest + m.J @ step - m.slack]
        return bool(errors.max(initial=0) <= TOLERANCE * abs(rest).max())

    def _check(self, event: Event, plan: Plan, piece: float) -> PlanCheck:
        plant, inputs = self._plant, plan.first(plan.steps + self._held)
        cuts = [0, *range(int(piece), plan.steps, int(piece))] if piece < math.inf else [0]
        pieces = []
        for first, last in zip(cuts, [*cuts[1:], None], strict=True):
            start = plan.states[first] if first and plan.states is not None else None
            pieces.append(plant.simulate(inputs[first:last], event.disturbance, start))
        states = np.vstack([*(part.states[:-1] for part in pieces), pieces[-1].states[-1]])
        path = OpenLoopResponse(*map(np.vstack, zip(*pieces, strict=True)))._replace(states=states)
        gaps = abs(np.array([part.states[-1] for part in pieces]) - states[[*cuts[1:], -1]])
        largest_gap = (gaps / self._scales(event, path)[0]).max()
        step = event.disturbance - plant.disturbance
        lingers = bool(plant.conditioned.uncontrollable.fading(step, plan.steps).share[-1] > _ENDED)
        fades = lingers or not plan.inputs.any()
        broken = (path.between / plant.limit_sizes > TOLERANCE).any(axis=0)
        return PlanCheck(
            plan=plan,
            outputs=path.outputs[: plan.steps + 1],
            readings=plant.readings(path, plan.inputs, event.disturbance),
            miss=float(max(self._misses(event, path)[plan.steps :].max(), largest_gap)),
            allowed_miss=TOLERANCE + fades * _FADING_MARGIN * self._settings.rest_tolerance,
            violation=self._violation(plan, path),
            broken_between=tuple(plant.layout.constraints[i].name for i in np.flatnonzero(broken)),
            lingers=lingers,
            in_pieces=len(pieces) > 1,
        )

    def _misses(self, event: Event, path: OpenLoopResponse) -> Array:
        """At each step, the distance from rest on target."""
        state_scale, output_scale = self._scales(event, path)
        output_scale = np.maximum(output_scale, abs(event.target - self._plant.outputs))
        misses = (abs(path.outputs - event.target) / output_scale).max(axis=1)
        if self._plant.hides_states:
            return np.asarray(misses)
        moving = (abs(np.diff(path.states, axis=0)) / state_scale).max(axis=1)
        return np.asarray(np.maximum(misses, moving))

    def _scales(self, event: Event, path: OpenLoopResponse) -> tuple[Array, Array]:
        """How far each state and output has moved; if hardly at all, as far as the others have."""
        plant, units = self._plant, self._plant.conditioned
        moved = abs(path.states - plant.start).max(axis=0)
        pushed = abs(plant.matrices.E @ (event.disturbance - plant.disturbance))
        size = min(1.0, (np.maximum(moved, pushed) / units.state_unit).max())
        states = np.maximum(moved, size * units.state_unit) + _OF_THE_REST * abs(plant.start)
        shown = np.maximum(abs(path.outputs - plant.outputs).max(0), abs(plant.matrices.C) @ moved)
        outputs = np.maximum(shown, size * units.output_unit) + _OF_THE_REST * abs(plant.outputs)
        return states + 1e-300, outputs + 1e-300

    def _violation(self, plan: Plan, path: OpenLoopResponse) -> float:
        plant, inputs = self._plant, plan.inputs
        shares = [
            np.maximum(plant.lower - inputs, inputs - plant.upper) / plant.input_range,
            abs(np.diff(inputs, axis=0, prepend=0)) / plant.max_move - 1,
            path.excess / plant.limit_sizes,
        ]
        return float(np.hstack([share.ravel() for share in shares]).max(initial=0))
