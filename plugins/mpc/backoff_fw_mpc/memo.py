"""What is slow to compute from some matrices, kept for when the same ones come again."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

Result = TypeVar("Result")

_KEPT = 8  # A point and its neighbours, or a tuning at three gains.


class Memo:
    """A linear plant has the same matrices at every operating point, and so has its controller."""

    def __init__(self) -> None:
        self._slot: Callable[[Any], list[Any]] = lru_cache(_KEPT)(lambda _: [])

    def get(self, arguments: Iterable[ArrayLike], make: Callable[[], Result]) -> Result:
        """What `make` gives, which must depend on the `arguments` alone."""
        slot = self._slot(tuple(np.asarray(one).tobytes() for one in arguments))
        if not slot:
            slot.append(make())
        found: Result = slot[0]
        return found
