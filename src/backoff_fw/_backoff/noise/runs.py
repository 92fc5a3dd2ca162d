"""Independent runs of the true model under noise: their steps, their length and their noise."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from backoff_fw._arrays import Array, or_one
from backoff_fw._backoff.noise.plant import NoisyPlant, Tangent, variances
from backoff_fw._backoff.noise.radau import TABLEAU, OutOfWorkError, Stepper
from backoff_fw._errors import SimulationError
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context

# Of a limit's deviation. At 99 %, 0.001 moves the time beyond the limit by a fifth of a check's
# standard error. The true model gets more, as its error is only measured in a few runs.
LINEAR_ERROR, STEP_ERROR = 0.001, 0.005

_RUN_IN, _FEWEST_STEPS = 6, 6  # The plant's memories, and steps, before a run counts.
_COUNTED = 4  # Times the run-in.
_MOST_READINGS = 200  # Of one run. More would be all but the same values.
_STATE_ERROR = 0.05  # Of a state's deviation, which may reach a limit through a curve.
_MAX_HALVINGS = 30
_TAIL = 0.1  # The share of the readings in which two step sizes must agree.
_CLEAR = 4  # Deviations from its limit, beyond which an excess needs ever fewer digits.
_PILOT_COPIES = 128
_FOLLOWED, _BACK = 8, 0.05  # The copies farthest out, and how near they must come in the calm.
_RETURN = 30  # Run-ins. A loop that has wound up takes far longer than its linearisation.


class Grid(NamedTuple):
    """The `step` in time, and the steps of a run-in. The noise rises over its first third."""

    step: float
    run_in: int

    @property
    def steps(self) -> int:
        return (1 + _COUNTED) * self.run_in

    @property
    def counted_time(self) -> float:
        return _COUNTED * self.run_in * self.step

    @property
    def stride(self) -> int:
        return math.ceil(_COUNTED * self.run_in / _MOST_READINGS)

    def halved(self) -> Grid:
        return Grid(self.step / 2, 2 * self.run_in)


class Runs:
    """Simulates a plant's copies. `steps_back` is how long the last ones took to come to rest."""

    def __init__(self, context: Context, plant: NoisyPlant) -> None:
        self._context, self.plant, self.stepper = context, plant, Stepper(plant)
        self._nominal = plant.layout.disturbances.nominal[plant.sources]
        self.steps_back = 0

    def work(self, grid: Grid, copies: int) -> float:
        return grid.steps * self.stepper.step_work(copies)

    def worth(self, grid: Grid, tangent: Tangent) -> float:
        """A run in independent readings, at the least: one for twice the longest memory."""
        return max(grid.counted_time / (2 * (tangent.memory + float(self.plant.times.max()))), 1)

    def first_grid(self, tangent: Tangent, error: float) -> Grid:
        """The longest steps that give the linearised plant its deviations, within the `error`."""
        plant = self.plant
        step = max(tangent.memory, plant.times.min()) / 2
        if tangent.memory and not plant.feels_only_the_mean:
            step = min(step, plant.times.min())
        if longest := plant.layout.dead_times.max(initial=0):  # So that it needs no interpolation.
            step = longest / math.ceil(longest / step) if step < longest else step
        rows = np.vstack([tangent.C, np.eye(int(plant.live.sum()), len(tangent.A))])
        allowed = np.where(np.arange(len(rows)) < len(tangent.C), error, _STATE_ERROR)
        exact = variances(rows, tangent.covariance)
        for _ in range(_MAX_HALVINGS):
            stepped = variances(rows, _stepped_covariance(tangent, plant.times, step))
            if np.all((abs(stepped - exact) <= 2 * allowed * exact) | (exact == 0)):
                break
            step /= 2
        return Grid(step, max(math.ceil(_RUN_IN * tangent.memory / step), _FEWEST_STEPS))

    def refined(self, point: OperatingPoint, grid: Grid, floor: Array, purpose: str) -> Grid:
        """A grid within the `STEP_ERROR` on the true model, by half steps under the same noise.

        A difference within the `floor` does not count.
        """
        while True:
            if self.stepper.work + 3 * self.work(grid, _PILOT_COPIES) > self.stepper.most_work:
                raise OutOfWorkError
            fine, tails = grid.halved(), []
            for own, merged in ((grid, 2), (fine, 1)):
                noise = self._noise(self._context.rng(purpose), fine.step, _PILOT_COPIES, merged)
                path = self._follow(point, own, noise, _PILOT_COPIES, 2 // merged * grid.stride)
                values = np.sort(path.reshape(-1, path.shape[2]), axis=0)
                tails.append(values[-math.ceil(_TAIL * len(values)) :].mean(axis=0))
            deviations = values.std(axis=0)
            allowed = STEP_ERROR * np.maximum(deviations, abs(tails[1]) - _CLEAR * deviations)
            # At worst the error halves with the step, and so is twice the gap on the coarser grid.
            if (gap := np.max(abs(tails[0] - tails[1]) / (allowed + floor))) <= 1:
                return grid if 2 * gap <= 1 else fine
            grid = fine

    def excess(
        self, point: OperatingPoint, grid: Grid, copies: int, purpose: str, factors: Array | float
    ) -> Array:
        """By reading, copy and limit, with each `std` times its factor."""
        noise = self._noise(self._context.rng(purpose), grid.step, copies, 1)
        found = self._follow(point, grid, (factors * w for w in noise), copies, grid.stride)
        if not self.plant.is_gaussian:
            self._require_return(point, grid)
        return found

    def _follow(
        self, point: OperatingPoint, grid: Grid, noise: Iterator[Array], copies: int, stride: int
    ) -> Array:
        stepper, readings = self.stepper, []
        stepper.start(point, grid.step, copies)
        self._context.counts["simulations"] += copies
        for count, values in zip(range(1, grid.steps + 1), noise, strict=False):
            self._context.check_time()
            excess = stepper.advance(self._nominal + min(3 * count / grid.run_in, 1) * values)
            if count > grid.run_in and (count - grid.run_in) % stride == 0:
                readings.append(excess)
        return np.array(readings)

    def _require_return(self, point: OperatingPoint, grid: Grid) -> None:
        """A plant that stays ignited, or tripped, is beyond its limit for the rest of all time."""
        stepper, size, self.steps_back = self.stepper, point.states.size, 0
        away = abs(stepper.rows - point.rest)[:, :size]
        if not away.any():
            return
        usual = np.maximum(np.median(away, axis=0), _BACK * away.max(axis=0))
        usual += stepper.rounding[:size] / _BACK
        stepper.keep(np.argsort(-(away / usual).max(axis=1))[:_FOLLOWED])
        calm = np.tile(self._nominal, (len(stepper.rows), 2, 1))
        for count in range(_RETURN * grid.run_in):
            self._context.check_time()
            stepper.advance(calm)
            left = (abs(stepper.rows - point.rest)[:, :size] / usual).max(axis=0)
            if left.max() <= _BACK:
                self.steps_back = count
                return
        name = self.plant.layout.states.labels[int(left.argmax())]
        raise SimulationError(
            f"the noise can carry {name} off for good, as at an ignition or in an integrator: it "
            "does not come back once the noise has stopped"
        )

    def _noise(
        self, rng: np.random.Generator, step: float, copies: int, merged: int
    ) -> Iterator[Array]:
        """By copy, stage and source, for steps of `merged` times the `step`.

        Each step's end and its mean are drawn exactly (Gillespie, 1996). The first stage gets the
        value that gives the step this mean, so noise far quicker than a step keeps its effect.
        """
        decay, by_ends, of_end, of_mean = _transition(step / self.plant.times)
        end = rng.standard_normal((copies, decay.size))
        while True:
            mean = np.zeros_like(end)
            for shocks in rng.standard_normal((merged, 2, *end.shape)):
                start, end = end, decay * end + of_end * shocks[0]
                mean += (by_ends * (start + end) + of_mean * shocks[1]) / merged
            yield self.plant.std * np.stack([(4 * mean - end) / 3, end], axis=1)


def _transition(spans: Array) -> tuple[Array, Array, Array, Array]:
    """For steps of so many correlation times, and noise of deviation one.

    The share of its start that the end keeps, and of both that the mean has. Then the deviations
    of what is new in each.
    """
    by_ends = np.tanh(spans / 2) / spans
    of_mean = np.sqrt(np.maximum(2 * (1 - 2 * by_ends) / spans, 0))
    return np.exp(-spans), by_ends, np.sqrt(-np.expm1(-2 * spans)), of_mean


def _stepped_covariance(tangent: Tangent, times: Array, step: float) -> Array:
    """The covariance that the linearised plant would have, were it simulated in such steps."""
    from scipy.linalg import solve_discrete_lyapunov

    size, each = len(tangent.A) - times.size, np.eye(times.size)
    A, B = np.hsplit(tangent.A[:size], [size])
    decay, by_ends, of_end, of_mean = _transition(step / times)
    units = or_one(np.sqrt(tangent.Q.diagonal()[size:] * times / 2))
    # Columns for the noise at the start, and for the two shocks.
    end = np.hstack([each * decay, each * of_end * units, 0 * each])
    mean = by_ends[:, None] * end + np.hstack([each * by_ends, 0 * each, each * of_mean * units])
    forcing = step * np.kron(TABLEAU, B) @ np.vstack([(4 * mean - end) / 3, end])
    given = np.hstack([np.tile(np.eye(size), (2, 1)), forcing])
    states = np.linalg.solve(np.eye(2 * size) - step * np.kron(TABLEAU, A), given)[size:]
    whole = np.vstack([states, np.pad(end, ((0, 0), (size, 0)))])
    transition, shocks = np.hsplit(whole, [len(whole)])
    return np.asarray(solve_discrete_lyapunov(transition, shocks @ shocks.T, "bilinear"))
