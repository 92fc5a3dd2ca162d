"""The check of the loop on the true model, apart from the search that found the point."""

from collections.abc import Sequence

import numpy as np

from backoff_fw.api import (
    Array,
    Box,
    Context,
    OperatingPoint,
    Verification,
    WorstCase,
    distinct,
    excess_scales,
)
from backoff_fw_mpc.loop import Loop, LoopFactory
from backoff_fw_mpc.sequences import corner_steps, random_sequences, sign_sequences
from backoff_fw_mpc.summary import controller_name

RANDOM_SEQUENCES = 200  # For breadth, beside those that have a reason.
# Away from the operating point a plant may be far slower than its linear model. So steps are held
# this many times as long, up to that many samples.
_SUSTAINED, _LONGEST = 4, 1000
_TIE = 1e-7  # Of a constraint's swing: the integrator's error.
_MAX_SEARCHES = 4  # On the two reactors, two searches in five miss the highest of the hills.
_DOUBT = 2  # A search may have missed this many times what climbs added, so another one follows.


def verify_loop(
    context: Context, point: OperatingPoint, known: Sequence[Array], attempt: int
) -> Verification:
    """Check a point under the study's controller, with the context's tuning.

    The study's choice of simulator and searcher has no say here. Each `attempt` draws other
    sequences.
    """
    context = context.with_part("simulator", "mpc_loop", plant="true")
    layout, loop = context.model.layout, LoopFactory(context).at(point)
    loop.require_stable()
    box = Box.of(layout.disturbances)
    rng = context.rng(f"verification {attempt}")
    corners, signs = corner_steps(box, rng), sign_sequences(loop, box)
    context.progress("Verifying: fresh searches for the worst sequences")
    given = [box.nominal[None], *map(np.atleast_2d, known)]
    found = _search(context, loop, [*corners, *signs], given, attempt)
    worst = distinct([*given, *found, *signs])
    sequences = [*worst, *corners, *random_sequences(box, loop.samples, RANDOM_SEQUENCES, rng)]
    context.progress(f"Verifying: {len(sequences)} sequences on the true model")
    batches = [loop.run(sequences, "precise").followed()]
    if loop.beyond_horizon:
        length = max(min(_SUSTAINED * loop.samples, _LONGEST), loop.samples)
        steps = [np.repeat(step, length, axis=0) for step in corners]
        batches.append(loop.run(steps, "precise").followed())
    tried = [sequence for runs in batches for sequence in runs.sequences]
    peaks, times = np.vstack([b.peaks for b in batches]), np.vstack([b.times for b in batches])
    scales = excess_scales(context.simulator.algebra, point, np.ptp(peaks, axis=0))
    # Among equals the first is shown, and the sequences with a reason come before the random ones.
    tops = (peaks >= peaks.max(axis=0) - _TIE * loop.plant.limit_scale).argmax(axis=0)
    paths = {top: loop.run([tried[top]], "precise", record=True).paths[0] for top in set(tops)}
    cases = tuple(
        WorstCase(peaks[:, row].max(), times[top, row], tried[top]) for row, top in enumerate(tops)
    )
    every = "all " * (len(corners) == 2**box.free.size)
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
        checked=(
            f"the {who} in the loop under {len(worst)} worst sequences, {every}{len(corners)} "
            f"corner steps and {RANDOM_SEQUENCES} random sequences",
            f"each for {len(tried[0])} samples and the steps for {len(tried[-1])}, {instants}",
        ),
        warnings=_warnings(loop),
    )


def _search(
    context: Context, loop: Loop, plain: list[Array], known: list[Array], attempt: int
) -> list[Array]:
    """The worst sequences of searches that start afresh, and so may climb other hills.

    What the `known` and the found ones add to the `plain` ones shows how rugged the loop is.
    """
    box, found = Box.of(context.model.layout.disturbances), list[Array]()
    peaks = loop.run([*plain, *known], "rough").peaks
    usual, highest = peaks[: len(plain)].max(axis=0), peaks.max(axis=0)
    noise = np.where(loop.kept, np.inf, _TIE * loop.plant.limit_scale)
    for number in range(1, _MAX_SEARCHES + 1):
        stream = attempt * _MAX_SEARCHES + number
        searcher = context.with_part("searcher", "sign_sequences", stream=stream).searcher
        cases = searcher.search(loop.point, box)
        found += [case.disturbance for case in cases]
        highest = np.maximum(highest, [case.excess for case in cases])
        if np.any(highest > noise) or np.all(highest + _DOUBT * (highest - usual) <= noise):
            break
    return found


def _warnings(loop: Loop) -> list[str]:
    if loop.samples_to_settle <= loop.samples:
        return []
    return [
        f"The loop needs more than the {loop.samples} samples that were checked to forget a "
        "disturbance, so a longer sequence may do worse. "
        + ("Raise study.horizon." if loop.beyond_horizon else "Nothing later was checked.")
    ]
