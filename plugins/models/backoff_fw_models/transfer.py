"""Models given as a transfer function for each channel, sampled with a zero-order hold."""

import numpy as np
from attrs import evolve, frozen

from backoff_fw.api import (
    Array,
    Figures,
    Mistake,
    StateSpace,
    StudyError,
    Variable,
    Variables,
    option,
    suggest,
)
from backoff_fw_models.linear import LinearModel, LinearTable
from backoff_fw_models.tables import MAX_ELEMENTS, read_variables

MAX_ORDER = 20


@frozen
class Channel:
    gain: float = option(doc="The steady gain; of an integrating channel, the slope.")
    lag: Figures = option(0.0, at_least=0, doc="A time constant, or a list of them in series.")
    lead: Figures = option(0.0, doc="Time constants of zeros; negative for an inverse response.")
    integrating: bool = option(False, doc="Whether the channel also integrates.")
    delay: float = option(0.0, at_least=0, doc="The dead time; any length is exact.")
    gain_error: dict[str, float] = option({}, doc="What each error in [-1, 1] adds to the gain.")


@frozen
class TransferTable(LinearTable):
    channels: dict[str, dict[str, Channel]] = option(doc="A channel by output, then by source.")


@frozen(eq=False)
class _Block:
    """A channel of unit gain: `x+ = A x + now u[k - samples] + before u[k - samples - 1]`."""

    channel: Channel
    output: int
    source: int
    A: Array
    now: Array
    before: Array
    C: Array
    direct: float
    samples: int
    direct_samples: int

    @property
    def memory(self) -> int:
        """How many past values of its source it needs."""
        through_states = self.samples + bool(self.before.any()) if self.A.size else 0
        return max(through_states, self.direct_samples if self.direct else 0)


class TransferModel(LinearModel):
    """Channels of gain, lags, leads and exact dead time, from inputs, decisions or disturbances."""

    name = "transfer"
    provides = frozenset({"input_output_model"})
    Options = TransferTable

    def __init__(self, options: TransferTable) -> None:
        super().__init__(options)
        outputs = read_variables("outputs", options.outputs, self.mistakes)
        if not options.outputs:
            outputs = Variables(map(Variable, options.channels))
        layout = self.layout
        sources = Variables([*layout.inputs, *layout.decisions, *layout.disturbances])
        blocks = self._blocks(outputs, sources)
        if not blocks:
            raise StudyError(*self.mistakes or [Mistake("model.channels", "is empty. Add one.")])
        undelayed = Variables(evolve(variable, delay=0.0) for variable in layout.inputs)
        self._layout = evolve(layout, inputs=undelayed)
        matrices = self._assemble(blocks, outputs.size, sources.size)
        self.realize(
            matrices, Variables([Variable("channel_state", size=len(matrices.A))]), outputs
        )

    def _blocks(self, outputs: Variables, sources: Variables) -> list[_Block]:
        blocks = []
        for output, row in self.options.channels.items():
            for source, channel in row.items():
                key = f"model.channels.{output}.{source}"
                for name, known in ((output, outputs.labels), (source, sources.labels)):
                    if name not in known:
                        self.mistakes.append(
                            Mistake(key, f"'{name}' is unknown. {suggest(name, known)}")
                        )
                        break
                else:
                    column = sources.labels.index(source)
                    late = evolve(channel, delay=channel.delay + sources.stack("delay")[column])
                    blocks.append(self._sample(late, outputs.labels.index(output), column, key))
        return blocks

    def _sample(self, channel: Channel, output: int, source: int, key: str) -> _Block:
        samples, left = self.split_delay(channel.delay, f"{key}.delay")
        A, B, C, direct = _continuous(channel, key)
        late_A, now = _hold(A, B, self.options.sample_time - left)
        early_A, early = _hold(A, B, left)
        if not np.isfinite(late_A @ early_A).all():
            raise StudyError.at(f"{key}.lag", "is too short beside sample_time. Leave it out.")
        # An output is measured before the move of the same sample, so nothing passes in no time.
        direct_samples = max(1, samples + bool(left))
        return _Block(
            channel, output, source, late_A @ early_A, now, late_A @ early, C, direct, samples,
            direct_samples,
        )  # fmt: skip

    def _assemble(self, blocks: list[_Block], outputs: int, sources: int) -> StateSpace:
        """The channels' own states come first, then a line of past values for each source."""
        memory = [
            max((b.memory for b in blocks if b.source == j), default=0) for j in range(sources)
        ]
        lines = sum(len(block.A) for block in blocks) + np.cumsum([0, *memory])
        size = int(lines[-1])
        if size > MAX_ELEMENTS:
            message = f"need more states than the limit of {MAX_ELEMENTS}. Raise sample_time."
            raise StudyError.at("model.channels", message)
        both, C = np.zeros((size, size + sources)), np.zeros((outputs, size))
        errors = {name: C.copy() for block in blocks for name in block.channel.gain_error}

        def past(source: int, age: int) -> int:
            return int(lines[source]) + age - 1 if age else size + source

        for source, length in enumerate(memory):
            for age in range(length):
                both[past(source, age + 1), past(source, age)] = 1
        first = 0
        for block in blocks:
            own = slice(first, first := first + len(block.A))
            both[own, own] = block.A
            for age, column in ((block.samples, block.now), (block.samples + 1, block.before)):
                if column.any():
                    both[own, past(block.source, age)] = column
            unit = np.zeros(size)
            unit[own] = block.C
            if block.direct:
                unit[past(block.source, block.direct_samples)] = block.direct
            C[block.output] += block.channel.gain * unit
            for name, error in block.channel.gain_error.items():
                errors[name][block.output] += error * unit
        ends = np.cumsum([size, self.layout.inputs.size, self.layout.decisions.size])
        A, B, S, E = np.split(both, ends, axis=1)
        return StateSpace(A=A, B=B, S=S, E=E, C=C, gain_errors=errors)


def _continuous(channel: Channel, key: str) -> tuple[Array, Array, Array, float]:
    """A, B, C and D of the channel at unit gain, as a chain of first-order stages."""
    lags = [lag for lag in np.atleast_1d(channel.lag) if lag]
    leads = [lead for lead in np.atleast_1d(channel.lead) if lead]
    stages = [(-1 / lag, 1 / lag) for lag in lags] + [(0.0, 1.0)] * channel.integrating
    if not len(leads) <= len(stages) <= MAX_ORDER:
        raise StudyError.at(key, f"needs no more leads than lags, and at most {MAX_ORDER} lags.")
    size = len(stages)
    A, B, C, direct = np.zeros((size, size)), np.zeros(size), np.zeros(size), 1.0
    for index, (pole, gain) in enumerate(stages):
        A[index], B[index] = gain * C, gain * direct
        A[index, index] = pole
        lead = leads[index] if index < len(leads) else 0.0
        C, direct = np.eye(size)[index] + lead * A[index], lead * B[index]
    return A, B, C, float(direct)


def _hold(A: Array, B: Array, time: float) -> tuple[Array, Array]:
    """The state's transition over a time, and the effect of an input held through it."""
    from scipy.linalg import expm

    both = expm(np.pad(np.column_stack([A, B]), ((0, 1), (0, 0))) * time)
    return both[:-1, :-1], both[:-1, -1]
