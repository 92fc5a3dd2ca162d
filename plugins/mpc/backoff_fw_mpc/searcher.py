"""The searcher: sign sequences, then a climb from the worst of them on the loop itself."""

from collections.abc import Sequence

import numpy as np
from attrs import frozen

from backoff_fw.api import Array, Box, OperatingPoint, WorstCase, WorstCaseSearcher, option
from backoff_fw_mpc.sequences import corner_steps, distinct, random_sequences, sign_sequences
from backoff_fw_mpc.simulator import Loop, loop_simulator, peaks_of

_ROUNDS = 8
_RANDOM_STARTS = 24
_MAX_CHANGES = 120
_MAX_CLIMBED = 12
_NEAR = 0.3
"""A constraint is climbed if this share more of its rise would break it."""


@frozen
class SearchOptions:
    stream: int = option(0, at_least=0, doc="Another number gives other random starts.")


class SignSequences(WorstCaseSearcher):
    """Starts from the sequences that are worst for the linear loop, and from every corner step.

    Limits on the inputs and the plant's curvature move the worst case away from those. So for
    each constraint that is near its limit, stretches of its worst sequence are flipped for as long
    as that makes it worse.
    """

    name = "sign_sequences"
    Options = SearchOptions
    needs = frozenset({"sequences", "sampled_approximation"})

    def search(
        self, point: OperatingPoint, box: Box, starts: Sequence[Array] = ()
    ) -> tuple[WorstCase, ...]:
        loop = loop_simulator(self.context).loop(point)
        rng = self.context.rng(f"sign sequences {self.options.stream}")
        cases = [WorstCase(-np.inf, 0, box.nominal)] * len(self.model.layout.constraints)
        self._try(
            point,
            cases,
            [box.nominal[None], *map(np.atleast_2d, starts), *corner_steps(box, rng)]
            + sign_sequences(loop, box)
            + random_sequences(box, loop.samples, _RANDOM_STARTS, rng),
        )
        excess = np.array([case.excess for case in cases])
        rises, plant = excess + loop.plant.margins, loop.plant
        near = (rises > 1e-9 * plant.limit_scale) & (excess > -_NEAR * rises)
        order = np.argsort(-excess / np.maximum(rises, 1e-300))
        rows = [int(row) for row in order if near[row] and not plant.input_limits[row].any()]
        self._climb(loop, box, cases, rows[:_MAX_CLIMBED], rises, rng)
        return tuple(cases)

    def _try(self, point: OperatingPoint, cases: list[WorstCase], sequences: list[Array]) -> Array:
        """Simulate, and keep in `cases` whatever is worse."""
        peaks, times = peaks_of(self.context.simulator, point, sequences)
        for row, worst in enumerate(peaks.argmax(axis=0)):
            if peaks[worst, row] > cases[row].excess:
                cases[row] = WorstCase(peaks[worst, row], times[worst, row], sequences[worst])
        return peaks

    def _climb(
        self,
        loop: Loop,
        box: Box,
        cases: list[WorstCase],
        rows: list[int],
        rises: Array,
        rng: np.random.Generator,
    ) -> None:
        point = loop.site.point
        for attempt in range(_ROUNDS):
            rows = [row for row in rows if np.isfinite(cases[row].time)]
            if not rows:
                return
            before = {row: cases[row].excess for row in rows}
            centres = {row: _peaking_last(cases[row], loop, box) for row in rows}
            changed = {row: _changes(centres[row], box, attempt, rng) for row in rows}
            peaks = self._try(point, cases, [one for row in rows for one in changed[row]])
            together = []
            for row in rows:
                gains, peaks = (
                    peaks[: len(changed[row]), row] - before[row],
                    peaks[len(changed[row]) :],
                )
                together += _combined(centres[row], changed[row], gains)
            if together:
                self._try(point, cases, distinct(together))
            rows = [row for row in rows if cases[row].excess - before[row] > 2e-4 * rises[row]]


def _peaking_last(case: WorstCase, loop: Loop, box: Box) -> Array:
    """The same sequence, started so late that its peak comes at the end and has a full past."""
    plant = loop.plant
    last = int(case.time / plant.period + 1e-9)
    upto = case.disturbance[np.minimum(np.arange(last + 1), len(case.disturbance) - 1)]
    if last >= max(loop.samples, len(case.disturbance)):
        upto = upto[:-1]
    return np.vstack([np.tile(box.nominal, (max(loop.samples - len(upto), 0), 1)), upto])


def _changes(sequence: Array, box: Box, attempt: int, rng: np.random.Generator) -> list[Array]:
    """Copies with one disturbance, or all, moved over one stretch. Old stretches are longer."""
    length, free = len(sequence), np.flatnonzero(box.width > 0)
    ages = np.unique(
        np.r_[0:4, (3 + rng.random()) * 1.5 ** np.arange(1, 20)].astype(int).clip(max=length)
    )
    mirrored = box.lower + box.upper - sequence
    found = []
    for young, old in zip(ages[:-1], ages[1:], strict=True):
        stretch = slice(length - old, length - young)
        found.append(_with(sequence, np.s_[stretch, :], mirrored))
        for j in free:
            found += [_with(sequence, np.s_[stretch, j], end) for end in (box.lower, box.upper)]
    for j in free:  # On a curved plant the worst value may lie inside the range.
        for step in np.array([-1, 1]) * 0.4 * 0.5**attempt * box.width[j]:
            found.append(
                _with(sequence, np.s_[:, j], np.clip(sequence + step, box.lower, box.upper))
            )
    found = [one for one in distinct(found) if not np.array_equal(one, sequence)]
    return [found[index] for index in np.sort(rng.permutation(len(found))[:_MAX_CHANGES])]


def _with(sequence: Array, where: tuple[slice, slice | np.intp], values: Array) -> Array:
    changed = sequence.copy()
    changed[where] = np.broadcast_to(values, sequence.shape)[where]
    return changed


def _combined(centre: Array, changed: list[Array], gains: Array) -> list[Array]:
    """The best two changes together, the best three, and so on. A better change wins a clash."""
    combined, found = centre, []
    for index in np.argsort(-gains)[: int((gains > 0).sum())]:
        combined = np.where(combined == centre, changed[index], combined)
        found.append(combined)
    return found[: 0 : -max(1, len(found) // 8)]
