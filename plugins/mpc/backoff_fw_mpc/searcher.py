"""The searcher: sign sequences, then a climb from the worst of them on the loop itself."""

from collections.abc import Sequence

import numpy as np
from attrs import frozen

from backoff_fw.api import (
    Array,
    Box,
    OperatingPoint,
    WorstCase,
    WorstCaseSearcher,
    distinct,
    option,
)
from backoff_fw_mpc.climbing import climb
from backoff_fw_mpc.sequences import corner_steps, random_sequences, sign_sequences
from backoff_fw_mpc.simulator import loop_simulator, peaks_of


@frozen
class SearchOptions:
    walkers: int = option(24, at_least=1, at_most=500, doc="Climbs for each limit that is near.")
    rounds: int = option(18, at_least=0, at_most=1000, doc="The most steps that a climb takes.")
    stream: int = option(0, at_least=0, doc="Another number gives other random choices.")


class SignSequences(WorstCaseSearcher):
    """Starts from the sequences that are worst for the linear loop, corner steps and random ones.

    Active limits and the plant's curvature move the worst case away from those, so it climbs from
    there for each constraint that is near its limit.
    """

    name = "sign_sequences"
    Options = SearchOptions
    needs = frozenset({"sequences", "sampled_approximation"})

    def search(
        self, point: OperatingPoint, box: Box, starts: Sequence[Array] = ()
    ) -> tuple[WorstCase, ...]:
        simulator, options = loop_simulator(self.context), self.options
        loop = simulator.loop(point)
        rng = self.context.rng(f"sign sequences {options.stream} {len(starts)}")
        given = [box.nominal[None], *map(np.atleast_2d, starts)]
        seeds = [
            *corner_steps(box, rng),
            *sign_sequences(loop, box),
            *random_sequences(box, loop.samples, options.walkers, rng),
        ]
        found, _ = climb(
            loop,
            simulator.fidelity,
            box,
            distinct([*given, *seeds]),
            rng,
            walkers=options.walkers,
            rounds=options.rounds,
        )
        # The climb needs the controller's own slopes; the study's simulator has the last word.
        sequences = distinct([*given, *found])
        peaks, times = peaks_of(self.context.simulator, point, sequences)
        return tuple(
            WorstCase(peaks[worst, row], times[worst, row], sequences[worst])
            for row, worst in enumerate(peaks.argmax(axis=0))
        )
