"""The results that were used last, for work that is asked for again and again."""

from collections.abc import Callable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Memo(Generic[Value]):
    """Unlike `lru_cache`, it takes a key apart from the work, whose arguments may be arrays."""

    def __init__(self, size: int) -> None:
        self._size, self._values = size, dict[bytes, Value]()

    def get(self, key: bytes, work: Callable[[], Value]) -> Value:
        """Each use of the dictionary is a single step, so threads at worst repeat the work."""
        value = self._values.pop(key, None)
        self._values[key] = value = work() if value is None else value
        for old in list(self._values)[: -self._size]:
            self._values.pop(old, None)
        return value
