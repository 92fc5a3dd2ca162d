"""The simulator: the study's controller in the loop, on the true model or on the linear one."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Literal

from attrs import frozen

from backoff_fw.api import Array, OperatingPoint, Signal, Simulator, Trajectory, option
from backoff_fw_mpc.loop import Fidelity, LoopFactory
from backoff_fw_mpc.loop_simulation import LoopRuns
from backoff_fw_mpc.replay import replay_loop


@frozen
class LoopOptions:
    plant: Literal["true", "linear"] = option(
        "true", doc="What the controller runs against: the study's model, or its linearisation."
    )


class LoopSimulator(Simulator):
    """Runs the study's controller, designed on the linearisation at each operating point."""

    name = "mpc_loop"
    Options = LoopOptions
    provides = frozenset({"sequences", "study_controller", "motions", "uncertainty_sets", "delays"})
    needs = frozenset({"sampled_approximation"})

    def simulate(self, point: OperatingPoint, disturbance: Array) -> Trajectory:
        return self._run(point, [disturbance], record=True).paths[0]

    def peaks(self, point: OperatingPoint, disturbances: Sequence[Array]) -> tuple[Array, Array]:
        runs = self._run(point, disturbances, record=False)
        return runs.peaks, runs.times

    def replay(self, point: OperatingPoint, signal: Signal) -> Iterator[Trajectory]:
        return replay_loop(self._loops.at(point), signal)

    def _run(self, point: OperatingPoint, sequences: Sequence[Array], *, record: bool) -> LoopRuns:
        fidelity: Fidelity = "rough" if self.options.plant == "true" else "linear"
        return self._loops.at(point).run(sequences, fidelity, record=record).followed()

    @cached_property
    def _loops(self) -> LoopFactory:
        return LoopFactory(self.context)
