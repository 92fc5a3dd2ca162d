"""The study's controller around its plant, at one operating point and with one tuning."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, Literal

import numpy as np
from attrs import asdict, evolve, frozen

from backoff_fw.api import (
    Array,
    BackoffSettings,
    Context,
    FeedbackController,
    Mask,
    Model,
    OperatingPoint,
    Region,
    SimulationError,
    show,
)
from backoff_fw.control import (
    ControlLaw,
    Discretizer,
    Integration,
    Linearizer,
    LinearSystem,
    Sample,
    SampledPlant,
    Tuning,
    spectral_radius,
)
from backoff_fw_mpc.approximator import linearize
from backoff_fw_mpc.linear_loop import ExplicitLoop, SimulatedLoop
from backoff_fw_mpc.loop_simulation import Copies, LoopRuns, Process, linear_process, run_loops
from backoff_fw_mpc.memo import Memo
from backoff_fw_mpc.motions import Motions
from backoff_fw_mpc.predictive_law import PredictiveLaw
from backoff_fw_mpc.scaled_plant import ScaledPlant, dynamics
from backoff_fw_mpc.settling import settle
from backoff_fw_mpc.study_checks import horizon_samples, sample_time
from backoff_fw_mpc.variants import Variant, Variants, without_gain_errors

Fidelity = Literal["linear", "rough", "careful", "precise"]
"""The linear model; or the true one, by Runge-Kutta steps where they do, or by CVODES or IDAS."""

_TOLERANCES = {"rough": 1e-6, "careful": 1e-6, "precise": 1e-8}
# Of a swing: what a loop that has settled may still move in half its memory. A search needs less
# than the cushion covers.
_AT_REST, _PRECISELY_AT_REST = 1e-4, 1e-6
_STEP_LENGTH = 1.3  # In time constants of the fastest mode: half of what is stable.
_MIN_STEPS, _MAX_STEPS = 4, 64  # In a sample. Beyond that, an implicit method is quicker.
_STIFF_STEPS = 16  # Up to there, Adams's formulas need fewer steps than those for stiff plants.
_LONGEST_MEMORY = 400  # The most samples that a loop is followed for, past a shorter horizon.
_TAIL = 50  # More samples of a pulse response, to tell whether it has died out by then.
_FORGOTTEN = 1e-3  # The share of a worst case that may come from before the sequences start.


@frozen(eq=False)
class LinearizedPoint:
    """The approximator's sampled `model` at a point, and its `plant` with the states scaled."""

    point: OperatingPoint
    model: Model
    plant: ScaledPlant
    state_scale: Array


class LoopFactory:
    """Builds the loops of one context, and keeps what is slow to make."""

    def __init__(self, context: Context) -> None:
        self.context, discretizer = context, Discretizer(context.model, sample_time(context))
        self.linearizer = discretizer.linearizer
        self.true_plant = SampledPlant(context.model, sample_time(context))
        self.linearized = lru_cache(maxsize=4)(self._linearized)
        self.motions = Motions.of(context, context.box)
        self.variants = Variants(context, discretizer, self.motions)
        self._plants, self.memo = Memo(), Memo()

    @cached_property
    def controller(self) -> FeedbackController:
        """The study's, or the MPC under a method that has no `[controller]`."""
        context = self.context
        return (
            context.feedback
            if context.has("controller")
            else context.part(FeedbackController, "mpc")
        )

    def at(self, point: OperatingPoint) -> Loop:
        """With the context's present tuning."""
        return Loop(self, self.linearized(point), self.context.tuning)

    def _linearized(self, point: OperatingPoint) -> LinearizedPoint:
        true = self.context.model
        region = Region(point=point, box=self.context.box)
        model = self.context.approximator.approximate(region).model
        if model is true:
            system = linearize(self.linearizer, point).system
        else:
            system = linearize(Linearizer(model), model.steady_states.at(point.decisions)).system
        system = without_gain_errors(true.layout, system)
        plant, scale = self._plants.get(dynamics(system), lambda: self._scaled(system))
        return LinearizedPoint(
            point, model, plant.elsewhere(system.slack, system.outputs_at_rest), scale
        )

    def _scaled(self, system: LinearSystem) -> tuple[ScaledPlant, Array]:
        plant = ScaledPlant(self.context.model.layout, system)
        return plant.in_units(plant.state_scale), plant.state_scale


class Loop:
    """Raises `SimulationError` where the controller cannot be designed."""

    def __init__(self, factory: LoopFactory, linearized: LinearizedPoint, tuning: Tuning) -> None:
        self.factory, self.context, self.linearized = factory, factory.context, linearized
        self.point, self.plant, self.tuning = linearized.point, linearized.plant, tuning
        self.law = factory.controller.design(self.point, self.plant.system, tuning)
        self.motions = factory.motions
        self.longest = max(horizon_samples(self.context), _LONGEST_MEMORY) + self.motions.ramp
        self.beyond_horizon = self.context.settings_as(BackoffSettings).beyond_horizon

    def retuned(self, tuning: Tuning) -> Loop:
        return Loop(self.factory, self.linearized, tuning)

    def with_margins(self, margins: Array) -> Loop:
        """The same loop, as if the limits were elsewhere."""
        plant = self.plant.elsewhere(margins, self.plant.system.outputs_at_rest)
        return Loop(self.factory, evolve(self.linearized, plant=plant), self.tuning)

    def table(self) -> dict[str, Any]:
        """The `[controller]` table that gives this very controller."""
        controller = self.factory.controller
        given = asdict(controller.options, filter=lambda _, value: value is not None)
        return {"kind": controller.name, **given, **self.law.table()}

    def require_stable(self) -> None:
        """A slow instability would not show within the samples that are simulated."""
        if not self.linear.is_stable():
            raise SimulationError("the loop is unstable at this point, or too slow to tell")
        if self.unstable_variants and self.factory.variants.are_exact:
            values = self.factory.variants.named(self.unstable_variants[0])
            raise SimulationError(f"the loop is unstable with {show(values)}")

    @cached_property
    def exact_plant(self) -> ScaledPlant | None:
        """The linear plant with its true dead times, where the design keeps less of their past."""
        layout, scale = self.plant.layout, self.linearized.state_scale
        if not layout.dead_times.any():
            return None
        nominal = layout.disturbances.nominal
        return self.factory.variants.under(self.point, nominal, scale, exact=True).plant

    def require_stable_with_dead_times(self) -> None:
        if self.exact_plant and not self._around(self.exact_plant).is_stable():
            raise SimulationError("the loop is unstable with the true dead times")

    @cached_property
    def variants(self) -> dict[Variant, SimulatedLoop]:
        """The same controller around the plant at each corner of the constants that change it."""
        found = self.factory.variants.at(self.point, self.linearized.state_scale)
        return {variant: self._around(variant.plant) for variant in found}

    @cached_property
    def unstable_variants(self) -> list[Variant]:
        return [variant for variant, loop in self.variants.items() if not loop.is_stable()]

    def _around(self, plant: ScaledPlant) -> SimulatedLoop:
        if isinstance(self.law, PredictiveLaw):
            return self._linear(self.law.around(plant), plant)
        return SimulatedLoop(self.context, self.law, plant, self.longest + _TAIL)

    @cached_property
    def linear(self) -> SimulatedLoop:
        return self._linear(self.law, self.plant)

    def _linear(self, law: ControlLaw, plant: ScaledPlant) -> SimulatedLoop:
        given = self.context, law, plant, self.longest + _TAIL
        loop = law.predictive_loop()
        return ExplicitLoop(*given, loop, self.factory.memo) if loop else SimulatedLoop(*given)

    @cached_property
    def kept(self) -> Mask:
        """The constraints on the inputs alone, if the controller itself keeps those."""
        keeps = "input_constraints" in self.factory.controller.provides
        return np.asarray(self.plant.input_limits.any(axis=1) & keeps)

    @cached_property
    def open_response(self) -> Array:
        """The constraints' pulse response while the inputs are stuck at their limits."""
        return self.plant.open_response(self.longest + _TAIL)

    @cached_property
    def open_memory(self) -> int:
        return self.plant.holds_itself * self._memory(self.open_response)

    @cached_property
    def memory(self) -> int:
        """The samples for which the loop remembers a disturbance."""
        return self._memory(self.linear.response)

    @cached_property
    def samples_to_settle(self) -> int:
        # Twice as long where the plant could drift, so that a drift can be told from a transient.
        own = self.memory if self.plant.holds_itself else 2 * (self.memory + 4)
        # A pulse that leaves a dead time between two samples shows in no sampled response.
        passing = math.ceil(self.plant.layout.dead_times.sum() / self.plant.sample_time)
        return max(own, self.open_memory, passing and passing + 2) + self.motions.ramp

    @cached_property
    def samples(self) -> int:
        """How many samples a sequence has: the horizon's, and enough for the loop to settle."""
        beyond = self.beyond_horizon * min(self.samples_to_settle, self.longest)
        return max(horizon_samples(self.context), beyond) + (not self.plant.between_samples)

    def run(
        self,
        sequences: Sequence[Array],
        fidelity: Fidelity,
        *,
        record: bool = False,
        parts: int = 1,
    ) -> LoopRuns:
        """Run under steps or sequences. Each stays at its last value until the run ends.

        The loop first settles under the constant disturbances. `parts` is that of `Integration`.
        """
        rows = [row if row.ndim > 1 else self.motions.admissible([row])[0] for row in sequences]
        length = max(self.samples, *map(len, rows))
        stacked = np.array([row[np.minimum(np.arange(length), len(row) - 1)] for row in rows])
        self.context.counts["simulations"] += len(rows)
        runs = self._run(stacked, fidelity, parts, record=record)
        # Fixed steps may have failed where the plant turns stiff.
        lost = runs.failure.disturbance if runs.failure and fidelity == "rough" else None
        if lost is not None and not self.run([lost], "careful").failure:
            return self.run(sequences, "careful", record=record)
        return runs

    def _run(self, sequences: Array, fidelity: Fidelity, parts: int, *, record: bool) -> LoopRuns:
        process = self.process(fidelity, parts)
        loops = Copies(self.context, self.law, self.plant, process, len(sequences))
        tolerance = _PRECISELY_AT_REST if fidelity == "precise" else _AT_REST
        memory = min(self.samples_to_settle, self.longest) - self.motions.ramp
        failure, settled = settle(loops, self.motions, sequences, memory // 2, tolerance)
        if failure:
            lost = LoopRuns.of(sequences, np.full((len(sequences), self.kept.size), np.inf))
            return evolve(lost, failure=failure)
        is_short = not self.plant.holds_itself or self.samples_to_settle > self.samples
        drifts = (self.beyond_horizon and is_short) or not settled
        start = self.motions.ramp if drifts and self.motions.ramp < len(sequences[0]) else None
        runs = run_loops(loops, sequences, record=record, drifts_from=start)
        runs.settled = settled
        return runs

    def _memory(self, response: Array) -> int:
        """The samples after which a pulse response has all but died out; all, if it has not."""
        left = np.cumsum((abs(response) @ self.plant.reach)[::-1], axis=0)[::-1]
        return int((left > _FORGOTTEN * left[0] + 1e-9 * self.plant.limit_scale).any(axis=1).sum())

    def integration(self, fidelity: Fidelity, parts: int) -> Integration:
        system, layout = self.factory.linearizer.at(self.point).system, self.plant.layout
        needed = spectral_radius(system.A) * self.plant.sample_time / _STEP_LENGTH
        # Powers of two, so that nearby operating points share one compiled function.
        integration = Integration(steps := 2 ** math.ceil(math.log2(max(needed, _MIN_STEPS))))
        if fidelity in _TOLERANCES and (
            fidelity != "rough" or not layout.dead_times.all() or steps > _MAX_STEPS
        ):
            sizes, tolerance = abs(layout.states.nominal), _TOLERANCES[fidelity]
            absolute = tolerance * sizes[sizes > 0].min(initial=1) / 100
            intervals = min(2 * max(steps, 2 * _MIN_STEPS), _MAX_STEPS)
            integration = Integration(intervals, tolerance, absolute, parts, steps > _STIFF_STEPS)
        return integration

    def process(self, fidelity: Fidelity, parts: int) -> Process:
        point, true_plant, layout = self.point, self.factory.true_plant, self.plant.layout
        if fidelity == "linear" and not self.factory.variants.gain_errors.any():
            shown = (
                np.eye(len(self.plant.A), point.rest.size) * self.linearized.state_scale[:, None]
            )
            return linear_process(
                self.plant, point.rest, shown * (np.arange(point.rest.size) < point.states.size)
            )
        system = self.factory.linearizer.at(point).system
        step = partial(true_plant.step, point, integration=self.integration(fidelity, parts))
        outputs = system.outputs_at_rest[: layout.outputs.size]
        process = Process(step, true_plant.at_rest(point), outputs)
        # Gain errors multiply the states, which the linear model misses. Their plant is linear.
        return (
            _eased(process, self.plant.margins - system.slack) if fidelity == "linear" else process
        )


def _eased(process: Process, room: Array) -> Process:
    """The process with more room to each limit."""

    def step(state: Array, inputs: Array, disturbances: Array) -> Sample:
        sample = process.step(state, inputs, disturbances)
        return sample._replace(
            segments=[s._replace(excess=s.excess - room) for s in sample.segments]
        )

    return process._replace(step=step)
