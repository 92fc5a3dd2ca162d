"""The search for a good tuning, where the study gives none."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from attrs import evolve

from backoff_fw.api import Array, SimulationError, distinct
from backoff_fw.control import Tuning
from backoff_fw_mpc.ascent import climb, cushion
from backoff_fw_mpc.loop import Loop
from backoff_fw_mpc.motions import Motions
from backoff_fw_mpc.sequences import sign_sequences
from backoff_fw_mpc.study_checks import horizon_samples

GAIN_ERRORS = (0.6, 1.5)
"""A tuning that stays stable with the plant's gain at these multiples beats any that does not."""

_WORTHWHILE = 5e-3  # Of the cost of safety. Smaller gains are within the noise of a short climb.
_WALKERS, _ROUNDS, _MAX_KNOWN = 8, 4, 24  # A short climb, as there is one for each tuning.
# The search for a safe tuning gives up after so many steps that leave this share of the excess.
_MAX_IDLE, _CLOSER = 4, 0.9
_PATIENCE = 60  # Samples that a loop may take to settle, however short the horizon.
_LOST = 1e100  # The peak of a lost loop, in a form that a solver takes.


class _Faults(NamedTuple):
    """At how many of the study's own gains a tuning is unstable, and at how many of `GAIN_ERRORS`;
    and by how many samples it is too slow to settle."""

    instability: int
    fragility: int
    slowness: int


class _Trial(NamedTuple):
    """A tuning's largest scaled excess, and its `plain` peaks unless a climb has followed."""

    excess: float
    loop: Loop
    plain: tuple[Array, Array] | None


class Tuner:
    """Tries tunings at one operating point, on the linear model. `known` sequences grow with it.

    A `rough` tuner climbs only for the tuning that it chooses, as climbs take most of the time.
    """

    def __init__(
        self, loop: Loop, motions: Motions, known: list[Array], *, rough: bool = False
    ) -> None:
        self._is_rough = rough
        self._loop, self._motions, self.known = loop, motions, known
        self._parameters = loop.factory.controller.tuning_parameters()
        self._rng = loop.context.rng("tuning")
        self._slowest = max(2 * horizon_samples(loop.context), loop.open_memory, _PATIENCE)

    def best(self, merit: Callable[[Array], float], stake: float, *, last_resort: bool) -> Tuning:
        """A coordinate search: one parameter at a time, while the merit falls by enough.

        `merit` gets the changes of the constraints' peaks from those under the loop's own tuning.
        As a last resort it starts from the parameters' own, and takes a fragile or slow loop too.
        """
        best, self._is_choosy = self._loop, not last_resort
        best.context.progress("Tuning the controller")
        base = np.minimum(self._climbed(best, self._plain(best)), _LOST)

        def judged(peaks: Array) -> float:
            return merit(np.minimum(peaks - base, _LOST))

        faults, score = self._faults(best), judged(base)
        if (faults.instability or faults.fragility) and (calmer := self._detuned(faults)):
            best, faults = calmer, self._faults(calmer)
            score = judged(self._climbed(calmer, self._plain(calmer)))
        for loop in self._last_resorts(self._loop) if last_resort else ():
            new = judged(self._climbed(loop, self._plain(loop)))
            if self._faults(loop) <= faults and new < score - _WORTHWHILE * stake:
                best, score = loop, new
        for number, name in enumerate(self._parameters, 1):
            best.context.progress(f"Tuning the controller: key {number} of {len(self._parameters)}")
            before = best
            for direction in (-1, 1):
                for loop in self._along(before, name, direction) if best is before else ():
                    if (found := self._faults(loop)) > faults:
                        break
                    bar = np.inf if found < faults else score - _WORTHWHILE * stake
                    # The climb costs more and can only do worse, so the plain sequences go first.
                    if not judged((plain := self._plain(loop))[1]) < bar:
                        break
                    # A short climb is a matter of luck, so one that does badly ends nothing.
                    if (new := judged(self._climbed(loop, plain))) < bar:
                        best, faults, score = loop, found, new
        if self._is_rough and best is not self._loop:
            self._climb(best)  # So that the next point is not found on a promise alone.
        return best.tuning

    def safest(self, tightening: Array) -> Tuning | None:
        """Any tuning under which this point keeps its limits, each with its `tightening` to spare.

        Safe tunings may be few, and be reached only through worse ones. So this is a best-first
        search, which goes on from the least unsafe tuning whose neighbours are still untried.
        """
        own, self._is_choosy = self._loop, False
        defaults = {name: parameter.default for name, parameter in self._parameters.items()}
        seen, waiting = list[dict[str, float]](), list[_Trial]()

        def excess(peaks: Array) -> float:
            shares = (peaks + tightening) / own.plant.limit_scale
            return float(shares.max(initial=-np.inf, where=~own.kept))

        def consider(loops: Iterable[Loop]) -> None:
            for loop in loops:
                if (values := {**defaults, **loop.tuning.values}) not in seen:
                    seen.append(values)
                    own.context.progress(f"Looking for a safe tuning: number {len(seen)}")
                    if not any(self._faults(loop)):
                        plain = self._plain(loop)
                        waiting.append(_Trial(excess(plain[1]), loop, plain))

        fresh = own.retuned(Tuning())
        consider([own, fresh, *self._last_resorts(fresh)])
        least, idle = np.inf, 0
        while waiting and idle < _MAX_IDLE:
            waiting.sort(key=lambda trial: trial.excess)
            found, loop, plain = waiting.pop(0)
            if found > 0:
                least, idle = (found, 0) if found < _CLOSER * least else (least, idle + 1)
                for name, direction in product(self._parameters, (-1, 1)):
                    consider(islice(self._along(loop, name, direction), 1))
            elif plain:  # A climb costs more and can only do worse, so it waits until here.
                waiting.append(_Trial(excess(self._climbed(loop, plain)), loop, None))
            else:
                return loop.tuning
        return None

    def _along(self, loop: Loop, name: str, direction: int) -> Iterator[Loop]:
        """Loops with one parameter ever further from its value, while there is a controller."""
        parameter = self._parameters[name]
        now = loop.tuning.values.get(name, parameter.default)
        with suppress(SimulationError):
            for value in sorted(parameter.choices)[::direction]:
                if (value - now) * direction > 0:
                    yield _with_values(loop, {name: value})

    def _detuned(self, faults: _Faults) -> Loop | None:
        """The first of ever calmer tunings that is not fragile. One parameter seldom gets there.

        Failing that, it is the first that mends an instability.
        """
        stable = []
        ladders = {name: one.detuned for name, one in self._parameters.items() if one.detuned}
        for values in zip(*ladders.values(), strict=False):
            with suppress(SimulationError):
                loop = _with_values(self._loop, dict(zip(ladders, values, strict=True)))
                if not (found := self._faults(loop)).instability:
                    if not found.fragility:
                        return loop
                    stable.append(loop)
        return stable[0] if stable and faults.instability else None

    def _last_resorts(self, loop: Loop) -> Iterator[Loop]:
        """With one parameter at its last resort, then two, and so on. None is tightened."""
        values = dict(loop.tuning.values)
        for name, parameter in self._parameters.items():
            if parameter.last_resort is not None:
                values[name] = parameter.last_resort
                with suppress(SimulationError):
                    yield loop.retuned(Tuning(dict(values)))

    def _faults(self, loop: Loop) -> _Faults:
        instability = len(loop.unstable_variants)
        if not self._is_choosy:
            return _Faults(instability, not loop.linear.is_stable(), 0)
        fragility = sum(not loop.linear.is_stable(gain) for gain in GAIN_ERRORS)
        return _Faults(
            instability, fragility, max(min(loop.memory, loop.longest) - self._slowest, 0)
        )

    def _plain(self, loop: Loop) -> tuple[Array, Array]:
        """The peaks under the sign sequences, and with the known sequences too."""
        peaks = loop.run([*self.known, *sign_sequences(loop, self._motions)], "linear").peaks
        return peaks[len(self.known) :].max(axis=0, initial=-np.inf), peaks.max(axis=0)

    def _climbed(self, loop: Loop, plain: tuple[Array, Array]) -> Array:
        """The peaks after a short climb, with the cushion that they would need."""
        if self._is_rough:
            return plain[1]
        peaks, margins = self._climb(loop), loop.plant.margins
        if not np.isfinite(peaks).all():
            return peaks
        rises = np.maximum(peaks + margins, 0)
        return np.asarray(peaks + rises * cushion(loop.context.model, plain[0] + margins, rises))

    def _climb(self, loop: Loop) -> Array:
        starts = [*self.known, *sign_sequences(loop, self._motions)]
        found, peaks = climb(
            loop, "linear", self._motions, starts, self._rng, walkers=_WALKERS, rounds=_ROUNDS
        )
        self.known = distinct([*self.known, *found])[-_MAX_KNOWN:]
        return peaks


def _with_values(loop: Loop, values: dict[str, float]) -> Loop:
    return loop.retuned(evolve(loop.tuning, values={**loop.tuning.values, **values}))
