"""What depends on what in a model, by the form of its equations and whatever their values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Set

import numpy as np

from backoff_fw._arrays import Mask, nonzeros_of
from backoff_fw._models.model import Model
from backoff_fw._models.symbols import Symbols, Values


def incidence(model: Model, value: str, symbol: str) -> Mask:
    """Whether each row of one of `Values` depends on each element of one of `Symbols`."""
    place = Values._fields.index(value), Symbols._fields.index(symbol)
    return nonzeros_of(model.equations.jac_sparsity(*place))


def reaches(model: Model, symbol: str, values: Iterable[str]) -> Mask:
    """The elements of a symbol on which any of the values depends."""
    return np.asarray(np.vstack([incidence(model, v, symbol) for v in values]).any(axis=0))


def moves(model: Model, symbol: str, values: Iterable[str]) -> Mask:
    """The elements of a symbol that get to the values, also through states and unknowns."""
    symbols = ("states", "unknowns", symbol)

    def rows(value: str) -> Mask:
        return np.hstack([incidence(model, value, name) for name in symbols])

    dynamics, residuals = rows("dynamics"), rows("residuals")
    unknowns = slice(len(dynamics), len(dynamics) + model.layout.unknowns.size)
    found = new = np.asarray(np.vstack([rows(value) for value in values]).any(axis=0))
    while new.any():
        # Any equation that holds an unknown may be the one that determines it.
        solving = (residuals[:, unknowns] & new[unknowns]).any(axis=1)
        new = np.vstack([dynamics[new[: len(dynamics)]], residuals[solving]]).any(axis=0) & ~found
        found = found | new
    return np.asarray(found[unknowns.stop :])


def read_from(reads: Mapping[str, Set[str]], keys: Iterable[str]) -> set[str]:
    """These keys, and all that they read, directly or through definitions."""
    found, waiting = set[str](), set(keys)
    while waiting:
        found |= waiting
        waiting = {other for key in waiting for other in reads.get(key, ())} - found
    return found
