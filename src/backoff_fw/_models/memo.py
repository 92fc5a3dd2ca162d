"""The results that were used last, for work that is asked for again and again."""

from collections.abc import Callable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Memo(Generic[Value]):
    """Unlike `lru_cache`, it takes a key apart from the work, whose arguments may be arrays."""

    def __init__(self, size: int) -> None:
        self._size, self._values = size, dict[bytes, Value]()

    def get(self, key: bytes, work: Callable[[], Value]) -> Value:
        self._values[key] = value = self._values.pop(key) if key in self._values else work()
        if len(self._values) > self._size:
            del self._values[next(iter(self._values))]
        return value
