"""A certificate for a loop with gain errors that never reaches a limit.

Each error feeds a signal back at no more than its own size. If that loop is a contraction in the
peak norm, the signals are bounded, and so is what the errors can add to each limited value.
"""

import numpy as np

from backoff_fw_stability.program import Program

_MAX_STEPS = 20_000


def stays_clear_of_limits(program: Program) -> bool:
    """Whether, from rest and for all gain errors, the loop settles with no limit ever active."""
    if program.starts.before.any() or program.free_offset.any():
        return False
    seen = program.errors_A + program.errors_B @ program.free_law
    errors, rows = np.nonzero(seen.any(axis=2))
    A = program.loop.A + program.B @ program.free_law
    watched = np.r_[program.by_state, seen[errors, rows]]
    limits, starts = len(program.by_state), program.starts.dimension + 1
    # The responses to a pulse of the disturbances, and of each error's signal.
    pulses = np.c_[program.starts.forcing, np.eye(len(A))[:, rows]]
    first = abs(pulses).max(axis=0)
    step, gains = np.zeros((len(watched), starts)), np.zeros((len(watched), len(rows)))
    highest = peak = np.zeros(len(watched))
    for _ in range(_MAX_STEPS):
        response = watched @ pulses
        step, gains = step + response[:, :starts], gains + abs(response[:, starts:])
        spread = abs(step[:, :-1]).sum(axis=1)
        highest = np.maximum(highest, step[:, -1] + spread)
        peak = np.maximum(peak, abs(step[:, -1]) + spread)
        pulses = A @ pulses
        size = abs(pulses).max(axis=0)
        if (size <= 1e-13 * first).all():
            break
        if (size > 1e30 * first).any():
            return False
    else:
        return False
    if abs(np.linalg.eigvals(A)).max() > 1 - 1e-6:
        return False
    if abs(np.linalg.eigvals(gains[limits:])).max(initial=0) > 1 - 1e-6:
        return False
    signals = np.linalg.solve(np.eye(len(rows)) - gains[limits:], peak[limits:])
    return bool((highest[:limits] + gains[:limits] @ signals + program.offset[:, 0] < 0).all())
