"""Which keys a study wrote, and which of them no code has asked for."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, TypeVar

from attrs import Factory, define, evolve

Record = TypeVar("Record")


@define
class KeyLog:
    """Dotted keys, in the order in which they were met."""

    written: list[str] = Factory(list)
    asked: set[str] = Factory(set)

    @property
    def unread(self) -> list[str]:
        return [key for key in self.written if key not in self.asked]

    def record(
        self, kind: type[Record], values: Mapping[str, Any], keys: Mapping[str, str]
    ) -> Record:
        """`kind(**values)`, which notes when a field is read. `keys` are the written, by field."""
        if not keys:
            return kind(**values)
        self.written += keys.values()
        record: Any = object.__new__(_noting(kind))  # type: ignore[arg-type]
        object.__setattr__(record, "_key_log", (keys, self.asked))
        record.__init__(**values)
        return record  # type: ignore[no-any-return]


@functools.cache
def _noting(kind: Any) -> Any:
    """A subclass that passes for `kind` in comparisons, copies and messages."""

    def get(record: Any, name: str) -> Any:
        if name == "__class__":
            return kind
        keys, asked = object.__getattribute__(record, "_key_log")
        if name in keys:
            asked.add(keys[name])
        elif name == "__dict__":
            asked.update(keys.values())
        return kind.__getattribute__(record, name)

    members = {
        "__slots__": ("_key_log",),
        "__getattribute__": get,
        "__new__": lambda _, *values, **named: kind(*values, **named),
        "__reduce_ex__": lambda record, protocol: evolve(record).__reduce_ex__(protocol),
    }
    return type(kind)(kind.__name__, (kind,), members)
