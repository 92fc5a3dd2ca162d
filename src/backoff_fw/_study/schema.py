"""Typed tables: plain data in, attrs records and every mistake out.

A bad value is replaced by its default and reading goes on, so that later stages can add their
mistakes to the same report. The usual structuring libraries stop short of that.
"""

from __future__ import annotations

import functools
import math
import re
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias, TypeVar

import attrs
import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._errors import Mistake, StudyError, suggest
from backoff_fw._study.key_log import KeyLog
from backoff_fw._study.matrices import names_a_file, read_column, read_matrix

Figures: TypeAlias = float | tuple[float, ...]
"""One number for all elements of a variable, or a number for each."""

Expression: TypeAlias = Annotated[str | float | Callable[..., Any], "expression"]
"""Text in the expression language, a number, or from Python a function of named variables."""

Matrix: TypeAlias = Annotated[Array, "matrix"]
"""A list of rows, or the name of a file beside the study."""

Column: TypeAlias = Annotated[tuple[float, ...], "column"]
"""The name of a file beside the study, or of a column in one. It is read as a list of numbers."""

Record = TypeVar("Record")

_PLAIN_FORMS = (
    (bool, "true or false"),
    (int, "whole number"),
    (float, "number"),
    (str, "text"),
    (Any, "anything"),
    (Expression, "expression"),
    (Matrix, "matrix"),
    (Column, "file"),
)
_GENERIC_FORMS = {Literal: "choice", tuple: "list", dict: "table", Mapping: "table"}
_type_hints: Any = functools.cache(typing.get_type_hints)


def option(
    default: Any = attrs.NOTHING,
    *,
    doc: str,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
) -> Any:
    """A key of a study table: its default (none makes it required), meaning and range."""
    if isinstance(default, dict):
        default = attrs.Factory(default.copy)
    metadata = {"doc": doc, "above": above, "at_least": at_least, "at_most": at_most}
    return attrs.field(default=default, kw_only=True, metadata=metadata)


def range_of(field: attrs.Attribute[Any]) -> dict[str, float]:
    """Those of `above`, `at_least` and `at_most` that a key has."""
    ends = {end: field.metadata.get(end) for end in ("above", "at_least", "at_most")}
    return {end: value for end, value in ends.items() if value is not None}


def field_types(record: type) -> Mapping[str, Any]:
    """The type of each key of a table."""
    hints = _type_hints(record, include_extras=True)
    return {field.name: hints[field.name] for field in attrs.fields(record)}


def alternatives(kind: Any) -> tuple[Any, ...]:
    """The members of a union other than None; any other type alone."""
    if typing.get_origin(kind) in (typing.Union, types.UnionType):
        return tuple(member for member in typing.get_args(kind) if member is not type(None))
    return (kind,)


def form_of(kind: Any) -> tuple[str, Any]:
    """How a study writes a type that is no union, and its choices or the type of its members.

    The form is empty for a type that a study cannot hold.
    """
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in _GENERIC_FORMS and arguments:
        inner = arguments if origin is Literal else arguments[0 if origin is tuple else -1]
        return _GENERIC_FORMS[origin], inner
    other = (
        "" if origin or not isinstance(kind, type) else "record" if attrs.has(kind) else "object"
    )
    return next((form for plain, form in _PLAIN_FORMS if kind == plain), other), None


class _WrongValue(Exception):
    pass


@attrs.define
class TableReader:
    """Reads tables into records, and collects their mistakes. Files are relative to `folder`."""

    folder: Path = Path()
    mistakes: list[Mistake] = attrs.Factory(list)
    log: KeyLog | None = None

    def read(self, record: type[Record], table: Any, key: str) -> Record:
        kinds = field_types(record)
        if not isinstance(table, Mapping):
            self.report(key, f"must be a table, such as {{ {next(iter(kinds), 'key')} = ... }}.")
            return TableReader().read(record, {}, key)
        misspelt = self._report_unknown_keys(table, kinds, key)
        values, written = {}, {}
        for field in attrs.fields(typing.cast(Any, record)):
            inner = f"{key}.{field.name}" if key else field.name
            if table.get(field.name) is not None:
                try:
                    value = self._value(kinds[field.name], table[field.name], inner)
                    _check_range(value, range_of(field))
                    values[field.name], written[field.name] = value, inner
                    continue
                except _WrongValue as error:
                    self.report(inner, str(error))
            elif field.default is attrs.NOTHING and field.name not in misspelt:
                self.report(inner, f"is missing. Add it. {field.metadata.get('doc', '')}".strip())
            if field.default is attrs.NOTHING:
                values[field.name] = _stand_in(kinds[field.name])
        return self.log.record(record, values, written) if self.log else record(**values)

    def read_entries(self, kind: Any, table: Mapping[Any, Any], prefix: str) -> dict[str, Any]:
        """A table of any names, whose values are all of one type."""
        return {str(k): self._entry(kind, v, f"{prefix}{k}") for k, v in table.items()}

    def report(self, key: str, message: str) -> None:
        self.mistakes.append(Mistake(key, message))

    def _report_unknown_keys(
        self, table: Mapping[Any, Any], known: Mapping[str, Any], key: str
    ) -> set[str]:
        """Returns the keys that were probably meant, which need no second message."""
        meant = set()
        for name in table:
            if name not in known:
                advice = suggest(str(name), known)
                meant |= {right for right in known if f"'{right}'" in advice}
                self.report(f"{key}.{name}" if key else str(name), f"unknown key. {advice}")
        return meant

    def _value(self, kind: Any, value: Any, key: str) -> Any:
        members = alternatives(kind)
        kind = next((member for member in members if _has_shape(member, value)), members[0])
        form, inner = form_of(kind)
        if form in ("matrix", "file"):
            try:
                return (read_matrix if form == "matrix" else read_column)(value, self.folder)
            except StudyError as error:
                raise _WrongValue(str(error)) from None
        if form == "expression":
            return value if isinstance(value, str) or callable(value) else _expression(value)
        if form == "record":
            return self.read(kind, value, key)
        if form == "choice":
            return _choice(value, inner)
        if form == "list":
            if not _is_list(value):
                raise _WrongValue(f"must be a list, such as [a, b], not {_show(value)}.")
            return tuple(self._value(inner, v, f"{key}[{i}]") for i, v in enumerate(value))
        if form == "table":
            if not isinstance(value, Mapping):
                raise _WrongValue(f"must be a table of names and values, not {_show(value)}.")
            return self.read_entries(inner, value, f"{key}.")
        return value if form == "anything" else _scalar(kind, value)

    def _entry(self, kind: Any, value: Any, key: str) -> Any:
        try:
            return self._value(kind, value, key)
        except _WrongValue as error:
            self.report(key, str(error))
            return _stand_in(kind)


def _is_list(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str)


def _has_shape(kind: Any, value: Any) -> bool:
    """Whether this member of a union is the one that the value is written as."""
    form, _ = form_of(kind)
    if form == "file":
        return names_a_file(value)
    if isinstance(value, Mapping):
        return form in ("table", "record")
    if _is_list(value):
        return form in ("list", "matrix")
    if isinstance(value, str):
        return form in ("text", "choice", "matrix", "expression")
    if isinstance(value, bool):
        return kind is bool
    return kind in (float, Expression) or (kind is int and isinstance(value, Integral))


def _scalar(kind: type, value: Any) -> Any:
    if kind is float:
        return _number(value)
    if kind is int:
        if _number(value) != int(value):
            raise _WrongValue(f"must be a whole number, not {value}.")
        return int(value)
    if not isinstance(value, kind):
        wanted = {bool: "true or false", str: "text in quotes"}.get(kind, f"a {kind.__name__}")
        raise _WrongValue(f"must be {wanted}, not {_show(value)}.")
    return value


def _number(value: Any) -> float:
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?\d+,\d+\s*", value):
        raise _WrongValue(f"has a decimal comma. Write {value.replace(',', '.')}, without quotes.")
    if isinstance(value, bool) or not isinstance(value, Real):
        raise _WrongValue(f"must be a number, not {_show(value)}.")
    if not abs(typing.cast(float, value)) <= 1e300:
        raise _WrongValue("is NaN or infinity. Give a finite number, or leave the key out.")
    return float(value)


def _expression(value: Any) -> float:
    if not isinstance(value, Real):
        raise _WrongValue(f'must be an expression in quotes, such as "a + b", not {_show(value)}.')
    return _number(value)


def _choice(value: Any, choices: tuple[Any, ...]) -> Any:
    for choice in choices:
        if str(value).strip().casefold() == str(choice).casefold():
            return choice
    raise _WrongValue(f"{_show(value)} is not a choice. {suggest(str(value), map(str, choices))}")


def _check_range(value: Any, limits: Mapping[str, float]) -> None:
    if isinstance(value, tuple | dict):
        for member in value.values() if isinstance(value, dict) else value:
            _check_range(member, limits)
    elif limits and isinstance(value, int | float):
        if value <= (above := limits.get("above", -math.inf)):
            raise _WrongValue(f"must be above {above:g}, not {value:g}.")
        if value < (least := limits.get("at_least", -math.inf)):
            raise _WrongValue(f"must be at least {least:g}, not {value:g}.")
        if value > (most := limits.get("at_most", math.inf)):
            raise _WrongValue(f"is {value:g}, past the limit of {most:g}. Lower it.")


class StandIn(int):
    """In place of a number or an expression whose mistake has been reported."""


def _stand_in(kind: Any) -> Any:
    """A harmless value in place of a bad one."""
    kind = alternatives(kind)[0]
    form, inner = form_of(kind)
    if form == "record":
        return TableReader().read(kind, {}, "")
    if form in ("expression", "number", "whole number"):
        return StandIn(1)
    return inner[0] if form == "choice" else {"text": "", "list": (), "table": {}}.get(form)


def _show(value: Any) -> str:
    text = "a table" if isinstance(value, Mapping) else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
