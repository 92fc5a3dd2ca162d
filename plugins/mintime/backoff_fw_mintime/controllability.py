"""Which motions of a scaled linear system its inputs reach; transposed, which its outputs show."""

from __future__ import annotations

import numpy as np

from backoff_fw.api import Array

NEW_DIRECTION = 1e-10  # What is left of a scaled vector outside a span must pass this to count.
_ENTRY_ERROR = 1e-14  # What sampling and scaling leave in an entry of size one.
# Poles this close form a cluster: equal ones, and those that rounding makes of a repeated one.
_CLUSTER_GAPS = (1e-9, 1e-5, 1e-3)


def controllable_subspace(A: Array, B: Array) -> Array:
    """Orthonormal columns that span B, A B, A^2 B, ...

    Each short step of Arnoldi's process magnifies rounding, and a few lags of like size are enough
    to make it pass for a direction. So the poles are then tested in clusters. Every test drops only
    what is within `NEW_DIRECTION` of being out of reach, so the smallest subspace is the right one.
    """
    basis, error = _arnoldi(A, B)
    if error < NEW_DIRECTION:
        return basis
    return min([*_by_clusters(A, B), basis], key=lambda found: found.shape[1])


def complement(basis: Array) -> Array:
    """Orthonormal columns that are orthogonal to the given, independent ones."""
    return np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]


def span(columns: Array) -> Array:
    """Orthonormal columns for all that is more than rounding in the given ones."""
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(vectors[:, sizes > NEW_DIRECTION])


def _arnoldi(A: Array, B: Array) -> tuple[Array, float]:
    """The basis, and how large an error in the entries may have grown on the way."""
    basis, count, error = np.zeros_like(A), 0, _ENTRY_ERROR
    block = B
    while block.size and count < len(A):
        known = basis[:, :count]
        for _ in range(2):  # Once is not enough to stay orthogonal.
            block = block - known @ (known.T @ block)
        new = span(block)[:, : len(A) - count]
        basis[:, count : count + new.shape[1]] = new
        count += new.shape[1]
        error = min(error / float(np.linalg.norm(new.T @ block, axis=1).min(initial=1)), 1.0)
        block = A @ new
    return basis[:, :count], error


def _by_clusters(A: Array, B: Array) -> list[Array]:
    """The subspace, for each different way in which the gaps cluster the poles."""
    from scipy import linalg
    from scipy.sparse.csgraph import connected_components

    T, Z = linalg.schur(A)
    poles = np.diag(linalg.rsf2csf(T, Z)[0])
    poles = poles.real + 1j * abs(poles.imag)  # A conjugate pair stays together.
    distances = abs(poles[:, None] - poles)
    ways = dict(connected_components(distances < gap, directed=False) for gap in _CLUSTER_GAPS)
    return [_deflated(T, Z, B, clusters) for clusters in ways.values()]


def _deflated(T: Array, Z: Array, B: Array, clusters: Array) -> Array:
    """Move each cluster to the end of the Schur form `Z T Z'`, and drop what is not reached of it.

    There no other pole drives it, so it can be tested on its own.
    """
    from scipy import linalg

    basis = np.eye(len(T))
    for cluster in np.unique(clusters):
        others = clusters != cluster
        ordered, turned, *_, failed = linalg.lapack.dtrsen(others, T, Z, job="N")
        if failed:
            continue
        T, Z, first = ordered, turned, int(others.sum())
        reached, _ = _arnoldi(T[first:, first:], Z[:, first:].T @ B)
        if reached.shape[1] < len(reached):
            own, turn = linalg.schur(reached.T @ T[first:, first:] @ reached)
            kept, below = reached @ turn, np.zeros((len(own), first))
            T = np.block([[T[:first, :first], T[:first, first:] @ kept], [below, own]])
            Z = np.hstack([Z[:, :first], Z[:, first:] @ kept])
            basis, B, Z = basis @ Z, Z.T @ B, np.eye(len(T))
        clusters = np.r_[clusters[others], np.full(reached.shape[1], cluster)]
    return np.asarray(basis @ Z)
