"""The searcher: sign sequences, then a climb from the worst of them on the loop itself."""

from collections.abc import Sequence
from functools import cached_property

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
from backoff_fw_mpc.ascent import climb
from backoff_fw_mpc.loop import LoopFactory
from backoff_fw_mpc.motions import Motions
from backoff_fw_mpc.sequences import corner_steps, inner_steps, random_sequences, sign_sequences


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
    provides = frozenset({"motions", "uncertainty_sets"})
    needs = frozenset({"sequences", "sampled_approximation"})

    def search(
        self, point: OperatingPoint, box: Box, starts: Sequence[Array] = ()
    ) -> tuple[WorstCase, ...]:
        loop, options = self._loops.at(point), self.options
        rng = self.context.rng(f"sign sequences {options.stream} {len(starts)}")
        motions = Motions.of(self.context, box)
        given = motions.admissible([box.nominal, *starts])
        seeds = [
            *corner_steps(motions, rng),
            *sign_sequences(loop, motions),
            *random_sequences(motions, loop.samples, options.walkers, rng),
            *inner_steps(motions, rng),
        ]
        seeds = distinct([*given, *seeds])
        found, _ = climb(
            loop, "rough", motions, seeds, rng, walkers=options.walkers, rounds=options.rounds
        )
        # The climb needs the loop's own gradients; the study's simulator has the last word.
        sequences = distinct([*given, *found])
        return WorstCase.among(sequences, *self.context.simulator.peaks(point, sequences))

    @cached_property
    def _loops(self) -> LoopFactory:
        return LoopFactory(self.context)
