"""The array type of the public API, and small tools for it."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]


def flat(values: Any) -> Array:
    """A one-dimensional float copy of a number, a sequence or a CasADi matrix."""
    if hasattr(values, "full"):
        values = values.full()
    return np.array(values, dtype=float).ravel()


def nonzeros_of(pattern: Any) -> Mask:
    """A CasADi sparsity pattern as a dense mask."""
    found = np.zeros(pattern.shape, dtype=bool)
    found[tuple(np.array(index, dtype=int) for index in pattern.get_triplet())] = True
    return found


def finite(values: Array) -> Array:
    """The values with zero for NaN and infinity, as a derivative at the edge of a domain has.

    A sparse matrix stays one.
    """
    if hasattr(values, "tocsc"):
        matrix = values.tocsc(copy=True)
        matrix.data = finite(matrix.data)
        return matrix  # type: ignore[no-any-return]
    return np.where(np.isfinite(values), values, 0.0)


def or_one(sizes: Array, negligible: float = 0.0) -> Array:
    """Sizes that are fit to divide by: one stands for each that is negligible."""
    return np.where(sizes > negligible, sizes, 1.0)


def largest(sizes: Any, axis: int) -> Array:
    """The largest entry of each column (axis 0) or row (axis 1) of a non-negative matrix."""
    if isinstance(sizes, np.ndarray):
        return np.asarray(sizes.max(axis, initial=0))
    entries, found = sizes.tocoo(), np.zeros(sizes.shape[1 - axis])
    np.maximum.at(found, entries.coords[1 - axis], entries.data)
    return found


def ruiz_divisors(sizes: Any, negligible: float = 0.0) -> list[Array]:
    """Those of the rows and of the columns, in one pass of the equilibration of Ruiz (2001)."""
    return [np.sqrt(or_one(largest(sizes, axis), negligible)) for axis in (1, 0)]


@contextmanager
def without_numerical_warnings() -> Iterator[None]:
    """Searches try points at which a plant gives no number. They look for that, and report it."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        warnings.filterwarnings("ignore", module=r"(numpy|scipy)\b")
        yield


def distinct(arrays: Iterable[Array]) -> list[Array]:
    """The arrays without repeats, in their order."""
    return list({array.tobytes(): array for array in arrays}.values())


def latin_hypercube(rng: np.random.Generator, count: int, size: int) -> Array:
    """Rows in the unit cube, with one in each of `count` equal slices of every axis."""
    strata = rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
    return np.asarray((strata + rng.random(strata.shape)) / count)
