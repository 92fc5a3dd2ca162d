"""A loop's way to rest under its constant disturbances, on which no limit counts."""

import numpy as np

from backoff_fw.api import Array, Mask, SimulationError, show
from backoff_fw_mpc.loop_simulation import Copies
from backoff_fw_mpc.motions import Motions

_MOST_SAMPLES = 2000  # Five times the longest memory that a run allows for.
_LEAST_SPAN = 8  # Samples past every dead time, over which rest is judged.
_NUDGE = 1e-2  # Of an output's swing: far above rounding, and within the loop's linear range.
# A loop oscillates for good if, once so many spans have passed, it goes to and fro this many times
# in one, by more than noise, and by no less than that share of the span before.
_FIRST_SPANS, _SWINGS, _NOISE, _UNDAMPED = 4, 3, 1e-4, 0.98


def settle(
    loops: Copies, motions: Motions, sequences: Array, span: int, tolerance: float
) -> tuple[SimulationError | None, bool]:
    """Bring each copy to rest under the first values of its settled disturbances.

    They come in slowly, as a jump could upset the plant in a way that they never do. One wrong
    reading then nudges the loop, as it would otherwise stay on a rest that is unstable.
    Returns the failure of a copy that is lost or oscillates, and whether all came to rest.
    """
    plant, nominal = loops.plant, motions.box.nominal
    held = np.where(motions.settled, sequences[:, 0], nominal)
    is_upset = (held != nominal).any(axis=1, keepdims=True)
    if not is_upset.any():
        return None, True

    def failure(copies: Mask, what: str) -> tuple[SimulationError, bool]:
        labels, first = np.array(plant.layout.disturbances.labels), copies.argmax()
        values = zip(labels[motions.settled], held[first, motions.settled].tolist(), strict=True)
        message = f"the loop {what} under a constant {show(dict(values))}"
        return SimulationError(message, sequences[first]), False

    late = plant.layout.outputs.stack("delay").max(initial=0)
    delays = (late + plant.layout.dead_times.sum()) / plant.sample_time
    span = max(
        span, _LEAST_SPAN + int(delays + plant.dead_time[plant.dead_time < np.inf].max(initial=0))
    )
    ramp, done, before = span, 0, np.inf
    while done < _MOST_SAMPLES:
        low, high, travel, last = np.inf, -np.inf, 0.0, None
        for k in range(done, done + span):
            now = held if k >= ramp else nominal + (k + 1) / ramp * (held - nominal)
            nudge = _NUDGE * plant.output_scale * is_upset if k == ramp else None
            segments, lost = loops.step(now, nudge)
            if lost.any():
                return failure(lost, "runs away or leaves the model's domain")
            watched = np.hstack([segments[-1].excess[:, -1] + plant.margins, loops.inputs])
            low, high = np.minimum(low, watched), np.maximum(high, watched)
            travel, last = travel + abs(watched - (watched if last is None else last)), watched
        done, moved = done + span, high - low
        scale = np.r_[plant.limit_scale, plant.input_scale] + abs(watched)
        if done > ramp and np.all(moved <= tolerance * scale):
            return None, True
        swings = (travel > _SWINGS * moved) & (
            moved > np.maximum(_UNDAMPED * before, _NOISE * scale)
        )
        if done > _FIRST_SPANS * ramp and swings.any():
            return failure(swings.any(axis=1), "is unstable, and keeps oscillating")
        span, before = max(span, done // _FIRST_SPANS), moved  # Slow swings need long spans.
    return None, False
