"""How a check says what is wrong."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import numpy as np

Checks: TypeAlias = Iterator[tuple[str, Callable[[], object]]]
"""Each check's title, and the call that raises `Wrong` if the part fails it."""

Expected = TypeVar("Expected")


class ConformanceError(AssertionError):
    """A part breaks the contract of its interface. The message lists every check that it fails."""


class NotCheckedError(Exception):
    """The kit cannot tell: the part cannot run here, or no problem with a known answer suits it."""


class Wrong(Exception):
    """One check's finding."""


def expect(holds: object, finding: str) -> None:
    if not holds:
        raise Wrong(finding)


def expect_type(what: str, found: object, kind: type[Expected]) -> Expected:
    if not isinstance(found, kind):
        raise Wrong(f"{what} is of type {type(found).__name__}, and must be {kind.__name__}")
    return found


def expect_array(what: str, found: object, shape: tuple[int, ...]) -> None:
    has = expect_type(what, found, np.ndarray).shape
    expect(has == shape, f"{what} has the shape {has}, and must have {shape}")


def expect_close(what: str, found: Any, right: Any, tolerance: float, at: Any = None) -> None:
    """Compare numbers or arrays. `at` gives the time of each row, to say where they differ."""
    expect(found is not None, f"{what} is missing")
    found, right = np.asarray(found, dtype=float), np.asarray(right, dtype=float)
    expect_array(what, found, right.shape)
    miss = np.nan_to_num(abs(found - right), nan=np.inf)
    if miss.max(initial=0) <= tolerance:
        return
    if at is not None:
        row = np.unravel_index(miss.argmax(), miss.shape)[0]
        what, found, right = f"at time {at[row]:.4g}, {what}", found[row], right[row]
    raise Wrong(f"{what} is {words(found)}, and must be {words(right)} (to {tolerance:.1g})")


def words(values: Any) -> str:
    numbers = [f"{value + 0.0:.7g}" for value in np.ravel(values)]
    if len(numbers) == 1:
        return numbers[0]
    return f"[{', '.join(numbers[:8])}{', ...' if len(numbers) > 8 else ''}]"
