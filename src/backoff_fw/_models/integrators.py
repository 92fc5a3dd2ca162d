"""The integrators and conserved amounts of a model, which leave its steady state open."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, Mask, or_one, ruiz_divisors
from backoff_fw._models.compiled import Compiled
from backoff_fw._models.layout import Layout
from backoff_fw._models.matrices import Matrices, factorized, scaled

# In guesses, how far from them the Jacobian is sampled. One saturated valve must not pass for an
# integrator, so some are far away. Nor must a flow that is guessed at zero, so the decisions vary.
_SPREADS = (0, 0.01, 0.1, 0.5, 0.5, 0.9, 3, 3, 30)
_SINGULAR = 1e-13  # Of the largest singular value: little above rounding, as plants can be stiff.
_NO_PART = 1e-12  # An entry of a null vector that is rounding.
_ORTHOGONAL = 1e-9  # An amount that changes less along an open direction cannot fix it.
_PASSES = 8  # Of equilibration. Each takes the root of what imbalance is left.
_MORE_VECTORS, _INVERSE_STEPS = 4, 3  # Each step gains the square of the gap to the next value.
_FAR = (-1e9, -1e3, 1e3, 1e9)  # In guesses. One of zero says nothing of a variable's size.
_CANCELLED = 1e-6  # Of its terms: a sum's change that is rounding, with room for terms that cancel.


def open_directions(
    rest: Any, decisions: Any, balances: Any, layout: Layout
) -> tuple[Array, Array, Mask]:
    """Sums of the equations that no state affects, and the amounts to hold for them, as columns.

    Last come the variables that the equations leave open.
    """
    guess, unknowns = layout.guesses[-1], layout.unknowns.size
    none = np.zeros((guess.size, 0)), np.zeros((guess.size, 0)), np.zeros(guess.size, bool)
    if not guess.size:
        return none
    jacobian = Matrices([rest, decisions], [ca.jacobian(balances, rest)], matrices=(0,))
    size = or_one(abs(guess))
    rng = np.random.default_rng(0)
    trials = [layout.decisions.nominal, *layout.decisions.spread(rng, len(_SPREADS) - 1)]
    samples = [
        jacobian(guess + spread * size * rng.uniform(-1, 1, guess.size), u)[0]
        for spread, u in zip(_SPREADS, trials, strict=True)
    ]
    samples = [scaled(s, columns=size) for s in samples if np.isfinite(abs(s).max())]
    if not samples or not all(left_null_space(sample).size for sample in samples):
        return none
    left = left_null_space(_beside([s / max(abs(s).max(), 1e-300) for s in samples]))
    left = _also_far_away(left, Compiled([rest, decisions], [balances]), layout, samples[0])
    if not left.size:
        return none
    right = left_null_space(samples[0].T)[:, : left.shape[1]] * size[:, None]
    amounts = left.copy()
    amounts[guess.size - unknowns :] = 0
    # A chain of integrators conserves nothing that could fix its position.
    rank = np.linalg.matrix_rank(amounts.T @ right, _ORTHOGONAL * abs(right).max(initial=0))
    if rank < left.shape[1]:
        amounts = right / size[:, None] ** 2
    return left, amounts, abs(right).sum(axis=1) > 0


def _also_far_away(left: Array, balances: Compiled, layout: Layout, jacobian: Any) -> Array:
    """A valve may be saturated at every sample, but not as one variable goes far either way."""
    guess, decisions = layout.guesses[-1], layout.decisions.nominal
    moves = (move for far in _FAR for move in np.diag(far * or_one(abs(guess))))
    values = np.column_stack([balances(guess + move, decisions)[0] for move in (0, *moves)])
    values = values[:, np.isfinite(values).all(axis=0)]
    terms = abs(values) + abs(values[:, :1]) + abs(jacobian).sum(axis=1)[:, None]
    changes = left.T @ (values - values[:, :1])
    changes = np.where(abs(changes) > _CANCELLED * abs(left.T) @ terms, changes, 0)
    return left @ left_null_space(changes) if changes.any() else left


def left_null_space(matrix: Any) -> Array:
    rows = np.ones(matrix.shape[0])
    for _ in range(_PASSES):  # So that scale does not pass for rank.
        by_row, by_column = ruiz_divisors(abs(matrix))
        matrix, rows = scaled(matrix, 1 / by_row, 1 / by_column), rows * by_row
    if isinstance(matrix, np.ndarray):
        vectors, singular, _ = np.linalg.svd(matrix, full_matrices=False)
        null = vectors[:, singular <= _SINGULAR * singular[0]]
    else:
        null = _sparse_null_space(matrix)
    null = np.where(abs(null) < _NO_PART, 0, null) / rows[:, None]
    return np.asarray(null / abs(null).max(axis=0))


def _sparse_null_space(matrix: Any) -> Array:
    """By inverse iteration on ever more vectors, until one of them is not null.

    The augmented system applies the inverse of `shift^2 + matrix matrix'` without squaring.
    """
    from scipy.sparse import block_array, eye_array

    (rows, columns), sizes = matrix.shape, abs(matrix)
    shift = _SINGULAR * (np.sqrt(sizes.sum(axis=0).max() * sizes.sum(axis=1).max()) or 1)
    corners = shift * eye_array(rows), -shift * eye_array(columns)
    solve = factorized(block_array([[corners[0], matrix], [matrix.T, corners[1]]]))
    rng, count = np.random.default_rng(0), 1
    while True:
        count = min(_MORE_VECTORS * count, rows)
        basis = rng.normal(size=(rows, count))
        for _ in range(_INVERSE_STEPS):
            basis = np.linalg.qr(solve(np.pad(basis, ((0, columns), (0, 0))))[:rows])[0]
        vectors, singular, _ = np.linalg.svd(basis.T @ matrix, full_matrices=False)
        if singular[0] > shift or count == rows:
            return np.asarray(basis @ vectors[:, singular <= shift])


def _beside(matrices: list[Any]) -> Any:
    if isinstance(matrices[0], np.ndarray):
        return np.hstack(matrices)
    from scipy.sparse import hstack

    return hstack(matrices)
