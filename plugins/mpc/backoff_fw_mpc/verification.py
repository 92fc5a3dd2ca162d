"""The check of the loop on the true model, apart from the search that found the point."""

from collections.abc import Iterator, Sequence

import numpy as np

from backoff_fw.api import (
    Array,
    Context,
    OperatingPoint,
    Verification,
    WorstCase,
    distinct,
    excess_scales,
)
from backoff_fw_mpc.loop import Loop, LoopFactory
from backoff_fw_mpc.motions import Motions
from backoff_fw_mpc.sequences import corner_steps, random_sequences, sign_sequences
from backoff_fw_mpc.summary import controller_name

RANDOM_SEQUENCES = 200  # For breadth, beside those that have a reason.
# Away from the operating point a plant may be far slower than its linear model. So steps are held
# this many times as long, up to that many samples.
_SUSTAINED, _LONGEST = 4, 1000
_TIE = 1e-7  # Of a constraint's swing: the integrator's error.
_MAX_SEARCHES = 4  # On the two reactors, two searches in five miss the highest of the hills.
_DOUBT = 2  # A search may have missed this many times what climbs added, so another one follows.
# Of a constraint's swing: a finer history of the dead times that changes a peak by less agrees.
_AGREES, _PARTS = 1e-4, (2, 4, 8, 16, 32)
_UNSETTLED = (
    "Under some constant disturbances the loop had not settled when the limits began to count, as "
    "it is very slow or drifts. A sequence that comes later may do worse."
)


def verify_loop(
    context: Context, point: OperatingPoint, known: Sequence[Array], attempt: int
) -> Verification:
    """Check a point under the study's controller, with the context's tuning.

    The study's choice of simulator and searcher has no say here. Each `attempt` draws other
    sequences.
    """
    box, motions = context.box, Motions.of(context, context.box)
    context = context.with_part("simulator", "mpc_loop", plant="true")
    layout, loop = context.model.layout, LoopFactory(context).at(point)
    loop.require_stable()
    loop.require_stable_with_dead_times()
    rng = context.rng(f"verification {attempt}")
    corners, signs = corner_steps(motions, rng), sign_sequences(loop, motions)
    given = motions.admissible([box.nominal, *known])
    found = _search(context, loop, motions, [*corners, *signs], given, attempt)
    worst = distinct([*given, *found, *signs])
    sequences = [*worst, *corners, *random_sequences(motions, loop.samples, RANDOM_SEQUENCES, rng)]
    context.progress(f"Verifying: {len(sequences)} sequences on the true model")
    batches = [loop.run(sequences, "precise").followed()]
    if loop.beyond_horizon:
        length = max(min(_SUSTAINED * loop.samples, _LONGEST), loop.samples)
        steps = [np.pad(step, ((0, length - len(step)), (0, 0)), "edge") for step in corners]
        if motions.steps.any():  # The worst ones too, with a longer wait after an early step.
            waits = [max(length - len(one), 0) for one in found]
            steps += [
                np.pad(s, ((n, 0), (0, 0)), "edge") for s, n in zip(found, waits, strict=True)
            ]
        batches.append(loop.run(steps, "precise").followed())
    tried = [sequence for runs in batches for sequence in runs.sequences]
    peaks, times = np.vstack([b.peaks for b in batches]), np.vstack([b.times for b in batches])
    scales = excess_scales(context.simulator.algebra, point, np.ptp(peaks, axis=0))
    # Among equals the first is shown, and the sequences with a reason come before the random ones.
    tops = (peaks >= peaks.max(axis=0) - _TIE * loop.plant.limit_scale).argmax(axis=0)
    paths = {top: loop.run([tried[top]], "precise", record=True).paths[0] for top in set(tops)}
    of_history = []
    if layout.dead_times.any():
        added, error = _on_finer_histories(loop, [tried[top] for top in tops], peaks[tops])
        peaks = peaks + added
        of_history = [f"the true dead times, whose history a finer grid confirms to {error:.0e}"]
    cases = tuple(
        WorstCase(peaks[:, row].max(), times[top, row], tried[top]) for row, top in enumerate(tops)
    )
    every = "all " * (len(corners) == 2**box.free.size and not box.uncertainty)
    who = controller_name(loop.factory.controller.name)
    instants = "at the samples" if layout.sampled else "between samples too"
    return Verification(
        point=point,
        violation=float(np.max(peaks / scales, initial=0)),
        scenarios=len(tried),
        worst_cases=cases,
        # The controller rides the limits on its inputs, which makes no figure worth showing.
        responses={row: paths[top] for row, top in enumerate(tops) if not loop.kept[row]},
        scales=scales,
        tried=list(zip(tried, peaks, strict=True)),
        checked=(
            f"the {who} in the loop under {len(worst)} worst sequences, {every}{len(corners)} "
            f"corner steps and {RANDOM_SEQUENCES} random sequences",
            f"each for {len(tried[0])} samples and the steps for {len(tried[-1])}, {instants}",
            *_also_checked(loop),
            *of_history,
        ),
        warnings=[*_warnings(loop), *[_UNSETTLED] * (not all(b.settled for b in batches))],
    )


def _search(
    context: Context,
    loop: Loop,
    motions: Motions,
    plain: list[Array],
    known: list[Array],
    attempt: int,
) -> list[Array]:
    """The worst sequences of searches that start afresh, and so may climb other hills.

    What the `known` and the found ones add to the `plain` ones shows how rugged the loop is.
    """
    found = list[Array]()
    peaks = loop.run([*plain, *known], "rough").peaks
    usual, highest = peaks[: len(plain)].max(axis=0), peaks.max(axis=0)
    noise = np.where(loop.kept, np.inf, _TIE * loop.plant.limit_scale)
    for number in range(1, _MAX_SEARCHES + 1):
        context.progress(f"Verifying: fresh search {number} of up to {_MAX_SEARCHES}")
        stream = attempt * _MAX_SEARCHES + number
        searcher = context.with_part("searcher", "sign_sequences", stream=stream).searcher
        cases = searcher.search(loop.point, motions.box)
        found += [case.disturbance for case in cases]
        highest = np.maximum(highest, [case.excess for case in cases])
        if np.any(highest > noise) or np.all(highest + _DOUBT * (highest - usual) <= noise):
            break
    return found


def _on_finer_histories(loop: Loop, worst: list[Array], peaks: Array) -> tuple[Array, float]:
    """What each limit's worst sequence may add to its peak, and the last change as a share."""
    first = last = peaks.diagonal()
    swings = np.maximum(loop.plant.limit_scale, first + loop.plant.margins)
    for parts in _PARTS:
        finer = loop.run(worst, "precise", parts=parts).followed().peaks.diagonal()
        last, change = finer, abs(finer - last)
        if (error := float(np.max(change / swings))) <= _AGREES:
            break
    return np.where(loop.kept, 0, np.maximum(last + change - first, 0)), error


def _also_checked(loop: Loop) -> Iterator[str]:
    layout = loop.plant.layout
    if names := np.array(layout.disturbances.labels)[loop.motions.settled].tolist():
        yield f"each after the loop has settled under its first {', '.join(names)}"
    if loop.variants and loop.factory.variants.are_exact:
        yield f"the loop's stability at {len(loop.variants)} corners of its uncertain gains"


def _warnings(loop: Loop) -> list[str]:
    if loop.samples_to_settle <= loop.samples:
        return []
    return [
        f"The loop needs more than the {loop.samples} samples that were checked to forget a "
        "disturbance, so a longer sequence may do worse. "
        + ("Raise study.horizon." if loop.beyond_horizon else "Nothing later was checked.")
    ]
