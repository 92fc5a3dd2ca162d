"""Loops that push their measure away from its set point."""

from collections.abc import Callable, Mapping
from itertools import chain, combinations, islice

import numpy as np

from backoff_fw.api import Array, Indices, Layout, Mistake

_ZERO_RATE = 1e-9  # Of the fastest mode: what rounding leaves of an integrator's zero.
_DETUNED = -0.03  # A factor on a gain, which even with the right sign may be too high.
_MOST_TRIALS = 200  # Sets of loops to reverse. Each takes the plant's eigenvalues.
_MESSAGE = (
    "has the wrong sign{}: at the guesses the plant is unstable, and with this sign reversed "
    "it is stable. The gain is positive where more output raises `measure`, as "
    "with heating, and negative where it lowers it, as with cooling or an outlet valve."
)


def wrong_signs(
    jacobian: Callable[[Array], Array], layout: Layout, loops: Mapping[str, slice]
) -> list[Mistake]:
    """The fewest loops whose reversal makes an unstable plant stable.

    `jacobian` is that of the rates and residuals, for a factor on the gain in each residual, and
    `loops` has each loop's rows there by its key. Dead times are left out, so with them only a
    real mode counts: they move no pole through zero.
    """
    rows = {key: np.r_[span].tolist() for key, span in loops.items()}
    outputs = layout.states.size + np.concatenate(list(rows.values()))

    def growing(reversed_rows: list[int], factor: float) -> Array:
        factors = np.ones(layout.unknowns.size)
        factors[reversed_rows] = factor
        return _growing_modes(jacobian(factors), layout.states.size, outputs)

    elements = [(key, [row]) for key, own in rows.items() for row in own]
    trials = chain(
        combinations(rows.items(), 1),
        combinations(elements, 1),
        combinations(rows.items(), 2),
        [tuple(rows.items())],
    )
    try:
        modes = growing([], 1)
        is_runaway = not modes.imag.all()
        if not modes.size or (layout.dead_times.any() and not is_runaway):
            return []
        for trial in islice(trials, _MOST_TRIALS):
            picked = [row for _, own in trial for row in own]
            if any(not growing(picked, factor).size for factor in (-1, _DETUNED)[: 1 + is_runaway]):
                return [_mistake(key, rows[key], picked) for key in dict(trial)]
    except np.linalg.LinAlgError:  # The unknowns are not determined there, which is said later.
        pass
    return []


def _mistake(key: str, rows: list[int], picked: list[int]) -> Mistake:
    elements = [place for place, row in enumerate(rows) if row in picked]
    where = f" in the elements {elements}" * (len(elements) < len(rows))
    return Mistake(f"{key}.gain", _MESSAGE.format(where))


def _growing_modes(jacobian: Array, states: int, outputs: Indices) -> Array:
    """Also those that any small lag would give an output which acts on its measure at once."""
    kept = np.r_[:states, outputs]
    others = np.delete(np.arange(len(jacobian)), kept)
    plant = _reduced(jacobian, kept, others)
    slow, fast = np.split(np.arange(kept.size), [states])
    modes = [
        np.linalg.eigvals(m) for m in (_reduced(plant, slow, fast), -plant[np.ix_(fast, fast)])
    ]
    return np.concatenate([m[m.real > _ZERO_RATE * abs(m).max(initial=0)] for m in modes])


def _reduced(matrix: Array, kept: Indices, others: Indices) -> Array:
    """The Schur complement."""
    inner = np.linalg.solve(matrix[np.ix_(others, others)], matrix[np.ix_(others, kept)])
    return np.asarray(matrix[np.ix_(kept, kept)] - matrix[np.ix_(kept, others)] @ inner)
