"""The check of an operating point under noise, in fresh runs of the true model."""

from __future__ import annotations

import math

import numpy as np
from attrs import evolve, frozen

from backoff_fw._arrays import Array
from backoff_fw._backoff.claim import percent
from backoff_fw._backoff.iterate import require_stable
from backoff_fw._backoff.noise.plant import Tangent, score
from backoff_fw._backoff.noise.radau import OutOfWorkError
from backoff_fw._backoff.noise.runs import LINEAR_ERROR, STEP_ERROR, Grid, Runs
from backoff_fw._backoff.noise.shares import ALLOWANCE, PRECISION, Tally
from backoff_fw._backoff.noise.summary import rounded
from backoff_fw._backoff.verification import PASSING_VIOLATION, Verification, excess_scales
from backoff_fw._errors import SimulationError
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.records import WorstCase
from backoff_fw._study.settings import BackoffSettings

# A plant that fails for good has no share of the time, however seldom it does. Noise this much
# stronger shows in a few runs what would take a billion correlation times.
STRESS, _STRESSED_COPIES = 1.5, 256
# The work of one check, in about seconds: where the runs decide, and where they only confirm.
_WORK, _WORK_TO_CONFIRM = 12.0, 1.0
_CHECKS = 6  # That fit into a time limit, which may so allow more work.
_FEWEST_COPIES, _MOST_COPIES = 64, 2048  # In a batch: enough for an interval; and for speed.
_MOST_NUMBERS = 4_000_000  # Readings of all limits in one batch, for the memory's sake.
_FAR_OFF = 1.5  # Times the time allowed beyond a limit: no more digits are needed.
_NO_CHANCE = 1 - 1e-7  # An interval that the exact share misses only through a fault.
_STILL = 1e-9  # Of a limit: a deviation that is only rounding.
_SLIGHT = 1e-3  # Of a deviation: an excess that is only the simulation's error.
_LONGER = 3  # Runs, where the plant remembers for longer than its linearisation.
_STRESSED = f"that the plant comes back to rest after noise {STRESS:g} times as strong"
CLIP = "Gaussian noise has no bounds. Give it some where the equations read it, as in max(w, 0)."
_MORE_WORK = "A larger study.time_limit allows more runs."


@frozen(eq=False, kw_only=True)
class NoisyCheck(Verification):
    """With each limit's share of the time inside it, and its deviation.

    The `tally` is None where an exact share was too slow to confirm. A check that `is_open` could
    not be settled either way, and does not pass. `example` is the times and the excess of one run.
    `aims` are the shares of the time beyond the limits with which another check should pass.
    """

    shares: Array
    deviations: Array
    tally: Tally | None = None
    example: tuple[Array, Array] | None = None
    is_open: bool = False
    aims: Array | None = None


class NoiseVerifier:
    """`allowed` is the share of the time for which each limit may be broken."""

    def __init__(self, context: Context, runs: Runs) -> None:
        self._context, self._runs, self._plant = context, runs, runs.plant
        self._confidence = context.settings_as(BackoffSettings).confidence or 0.5
        self.allowed = 1 - self._confidence
        self._work = max(_WORK, (context.settings.time_limit or 0) / _CHECKS)

    def check(self, decisions: Array, attempt: int) -> Verification:
        """Each attempt has noise of its own. Raises `OutOfWorkError` if too few runs fit."""
        point = None
        try:
            point = self._plant.model.steady_states.at(decisions)
            require_stable(self._context.with_part("analyzer", "eigenvalues"), point)
            if self._plant.is_gaussian:
                return self.exact(point, self._plant.at_rest(point), attempt)
            return self._simulated(point, attempt)
        except SimulationError as error:
            return Verification(point=point, violation=math.inf, scenarios=0, failure=error)

    def exact(self, point: OperatingPoint, means: Array, attempt: int) -> NoisyCheck:
        """For Gaussian excesses about these means. The runs only confirm it."""
        from scipy.special import ndtr

        tangent = self._plant.tangent(point, self._plant.std)
        deviations, scales = tangent.deviations, self._scales(point, tangent)
        thresholds = _thresholds(deviations, scales)
        with np.errstate(divide="ignore"):
            beyond = ndtr((means - thresholds * (deviations <= _STILL * scales)) / deviations)
        excess = means + score(self._confidence) * deviations
        words = "each share is exact, from the Lyapunov equation of this linear plant"
        found = self._verdict(point, excess, thresholds, scales, np.nan_to_num(beyond), deviations)
        shift = means - self._plant.at_rest(point)
        try:
            tally, grid, example = self._sample(point, tangent, attempt, shift)
        except OutOfWorkError:
            why = "no simulation confirms it, as that would take too long"
            return evolve(found, checked=[words, why])
        low, high = tally.interval(_NO_CHANCE)
        for row in np.flatnonzero(abs(beyond - (low + high) / 2) > high - low):
            name = self._plant.layout.constraints[row].name
            raise SimulationError(f"the simulation does not confirm the share found for {name}")
        checked = [words, f"it agrees with {self._in_words(tally, grid)}"]
        return evolve(found, scenarios=tally.runs, tally=tally, example=example, checked=checked)

    def _simulated(self, point: OperatingPoint, attempt: int) -> NoisyCheck:
        tangent, before = self._plant.tangent(point, self._plant.std), self._runs.stepper.work
        try:
            tally, grid, example = self._sample(point, tangent, attempt, 0.0)
            aims = tally.aims(self.allowed, self._work / (self._runs.stepper.work - before))
            is_hopeless = np.any(tally.interval()[0] > self.allowed)
            warnings = [] if is_hopeless else self._under_stress(point, grid, attempt)
        except OutOfWorkError:
            raise OutOfWorkError(
                "The share of the time cannot be verified: the plant is not linear, and even "
                f"{_FEWEST_COPIES} runs of it take too long, as it is large, has time scales far "
                f"apart, or never settles. {_MORE_WORK}"
            ) from None
        scales, (low, high) = self._scales(point, tangent), tally.interval()
        thresholds = _thresholds(tally.deviations, scales)
        is_broken = low > self.allowed
        is_open = ~is_broken & ~self._plant.is_unmoved & (high > (1 + ALLOWANCE) * self.allowed)
        # Within the interval, the verdict goes by the share and not by the quantile.
        excess = tally.quantiles(self.allowed)
        excess = np.where(is_broken | is_open, excess, np.minimum(excess, 0))
        excess = np.where(is_broken, np.maximum(excess, 2 * thresholds), excess)
        found = evolve(
            self._verdict(point, excess, thresholds, scales, tally.beyond, tally.deviations),
            scenarios=tally.runs,
            tally=tally,
            example=example,
            checked=[self._in_words(tally, grid), *[_STRESSED] * (not (is_hopeless or warnings))],
            warnings=warnings,
            aims=aims,
        )
        if is_broken.any() or not is_open.any():
            return found
        row = int(np.argmax(high * is_open))
        name, least = self._plant.layout.constraints[row].name, rounded(1 - high[row], math.floor)
        why = (
            f"the runs cannot tell whether {name} holds for {percent(self._confidence)} of the "
            f"time. They show only {least} or more, and the plant is not linear. {_MORE_WORK}"
        ).removesuffix(".")
        return evolve(found, violation=math.inf, failure=SimulationError(why), is_open=True)

    def _under_stress(self, point: OperatingPoint, grid: Grid, attempt: int) -> list[str]:
        """Warnings. The edge of an equation's domain is the model's, and not the plant's."""
        self._runs.stepper.most_work = self._runs.stepper.work + 2 * self._work
        try:
            self._runs.excess(point, grid, _STRESSED_COPIES, f"stress {attempt}", STRESS)
        except SimulationError as error:
            cause = f"under noise {STRESS:g} times as strong, {error}"
            if not error.left_domain:
                raise SimulationError(
                    f"{cause}. In time the noise as given may do so too"
                ) from None
            return [f"No run failed, but {cause}. What lies beyond that was not checked. {CLIP}"]
        return []

    def _verdict(
        self,
        point: OperatingPoint,
        excess: Array,
        thresholds: Array,
        scales: Array,
        beyond: Array,
        deviations: Array,
    ) -> NoisyCheck:
        nominal = self._plant.layout.disturbances.nominal
        return NoisyCheck(
            point=point,
            violation=PASSING_VIOLATION * float(np.max(excess / thresholds, initial=0)),
            scenarios=0,
            worst_cases=tuple(WorstCase(float(own), math.inf, nominal) for own in excess),
            scales=scales,
            shares=1 - beyond,
            deviations=deviations,
        )

    def _scales(self, point: OperatingPoint, tangent: Tangent) -> Array:
        return excess_scales(self._plant.algebra, point, tangent.deviations)

    def _sample(
        self, point: OperatingPoint, tangent: Tangent, attempt: int, shift: Array | float
    ) -> tuple[Tally, Grid, tuple[Array, Array]]:
        """Batches of runs, until each limit is settled or the work is spent."""
        runs, stepper, is_exact = self._runs, self._runs.stepper, self._plant.is_gaussian
        work = _WORK_TO_CONFIRM if is_exact else self._work
        end, scales = stepper.work + work, self._scales(point, tangent)
        stepper.most_work = end + work  # A batch that has begun may run over.
        grid, tally, batch = runs.first_grid(tangent, LINEAR_ERROR), None, 0
        self._context.progress("Verifying: choosing the steps of the runs")
        grid = runs.refined(point, grid, _STILL * scales, f"steps {attempt}")
        while True:
            copies, before, batch = self._copies(grid, work), stepper.work, batch + 1
            self._context.progress(f"Verifying: batch {batch} of {copies} runs under noise")
            excess = runs.excess(point, grid, copies, f"noise {attempt} {batch}", 1.0) + shift
            if tally is None:
                thresholds = _thresholds(excess.std(axis=(0, 1)), scales)
                tally = Tally(thresholds, runs.worth(grid, tangent))
                times: Array = grid.step * grid.stride * np.arange(len(excess), dtype=np.float64)
                example = times, excess[:, 0].copy()
            tally.add(excess)
            is_short = runs.steps_back > _LONGER * grid.run_in or tally.is_drifting(self.allowed)
            if is_short and not is_exact:
                grid, tally = grid._replace(run_in=_LONGER * grid.run_in), None
            elif self._is_settled(tally) or 2 * stepper.work - before > end:
                return tally, grid, example

    def _copies(self, grid: Grid, work: float) -> int:
        copies, limits = _MOST_COPIES, len(self._plant.layout.constraints)
        while copies > _FEWEST_COPIES and (
            self._runs.work(grid, copies) > work / 3
            or copies * limits * grid.steps > _MOST_NUMBERS * grid.stride
        ):
            copies //= 2
        if self._runs.work(grid, copies) > work:
            raise OutOfWorkError
        return copies

    def _is_settled(self, tally: Tally) -> bool:
        low, high = tally.interval()
        precision = PRECISION * (2 if self._plant.is_gaussian else 1)
        is_known = (high <= self.allowed / _FAR_OFF) | (high - low <= 2 * precision * self.allowed)
        is_known |= self._plant.is_unmoved
        return bool(is_known.all() or np.any(low > _FAR_OFF * self.allowed))

    def _in_words(self, tally: Tally, grid: Grid) -> str:
        unit = f" {self._plant.layout.time_unit}".rstrip()
        return (
            f"{tally.runs} independent runs of {grid.counted_time:.3g}{unit} each under fresh "
            f"noise, in steps of {grid.step:.3g}{unit} (good to about "
            f"{percent(STEP_ERROR)} of a deviation)"
        )


def _thresholds(deviations: Array, scales: Array) -> Array:
    """The excess that counts as none. Noise may move a limit by far less than its size."""
    usual = PASSING_VIOLATION * scales
    return np.where(deviations > _STILL * scales, np.minimum(usual, _SLIGHT * deviations), usual)
