"""Which parts have run."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from attrs import Factory, define

from backoff_fw._plugins.declarations import INTERFACES, role_of
from backoff_fw._plugins.interfaces import Part

AnyPart = TypeVar("AnyPart", bound=Part)


@define
class PartLog:
    """The classes that were `made`, and those that `ran`, each with its first options."""

    made: set[type[Part]] = Factory(set)
    ran: dict[type[Part], Any] = Factory(dict)
    _is_checking: bool = False

    @contextmanager
    def checking(self) -> Iterator[None]:
        """A method's check may make a part only to ask what it provides or takes."""
        self._is_checking = True
        yield
        self._is_checking = False

    def noted(self, part: AnyPart, options: Any) -> AnyPart:
        """A part is made to be run. One that a check makes counts once it is put to its task."""
        kind, role = type(part), role_of(type(part))
        self.made.add(kind)
        # A simulator has many tasks, and every other interface has one.
        if not self._is_checking or role == "simulator":
            self.ran.setdefault(kind, options)
            return part
        (task,) = INTERFACES[role].__abstractmethods__
        work = getattr(part, task)

        def noting(*values: Any, **named: Any) -> Any:
            self.ran.setdefault(kind, options)
            return work(*values, **named)

        vars(part)[task] = noting
        return part
