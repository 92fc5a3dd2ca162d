"""A study: the user's tables, and where they came from."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import accumulate
from os import PathLike
from pathlib import Path
from typing import Any

from attrs import evolve, field, frozen

from backoff_fw._encodings import CODE_PAGES
from backoff_fw._errors import Mistake, StudyError
from backoff_fw._files import read_text
from backoff_fw._study.toml_text import key_lines, parse_toml

STUDY_FORMAT = 1
MAX_FILE_BYTES = 2_000_000  # Large matrices belong in files of their own.


def _copy_tables(tables: Mapping[str, Any]) -> dict[str, Any]:
    return {k: _copy_tables(v) if isinstance(v, Mapping) else v for k, v in tables.items()}


@frozen(eq=False)
class Study:
    """The tables of a study file, as a mapping. They are checked when the study is used.

    From Python, any expression may be a function whose arguments name the model's variables.
    """

    tables: Mapping[str, Any] = field(converter=_copy_tables, repr=False)
    path: Path | None = field(default=None, kw_only=True)
    _text: str = field(default="", kw_only=True, repr=False)
    # What reading its files gave: warnings, and a record of each disturbance from plant data.
    _warnings: tuple[str, ...] = field(default=(), kw_only=True, repr=False, alias="_warnings")
    _data: tuple[Mapping[str, Any], ...] = field(
        default=(), kw_only=True, repr=False, alias="_data"
    )
    _changed: tuple[str, ...] = field(default=(), kw_only=True, repr=False)

    @property
    def folder(self) -> Path:
        """Where the files that the study names are looked for."""
        return self.path.parent if self.path else Path()

    def with_values(self, values: Mapping[str, Any]) -> Study:
        """A copy with the given dotted keys set, as `--set` does."""
        tables = _copy_tables(self.tables)
        for key, value in values.items():
            with located(self):
                _assign(tables, key, value)
        return evolve(self, tables=tables, changed=(*self._changed, *values))


def load_study(path: str | PathLike[str]) -> Study:
    """Read a study file."""
    path = Path(path)
    text, encoding = read_text(path, MAX_FILE_BYTES)
    tables = parse_toml(text, str(path))
    return Study(tables, path=path, text=text, _warnings=_encoding_doubts(tables, encoding))


def _encoding_doubts(tables: Mapping[str, Any], encoding: str) -> tuple[str, ...]:
    """A code page can only be guessed, so the user is shown a word to judge that by."""
    if encoding not in CODE_PAGES:
        return ()
    words = [word for word in re.split(r"[ '\"]", str(tables)) if not word.isascii()]
    return tuple(
        f"The study is not saved as UTF-8, and was read as {CODE_PAGES[encoding].title}. If "
        f"'{word[:40]}' or other words look wrong, save it as UTF-8."
        for word in words[:1]
    )


def as_study(study: Study | str | PathLike[str]) -> Study:
    return study if isinstance(study, Study) else load_study(study)


def parse_value(text: str, key: str) -> Any:
    """A TOML value from the command line. A bare word is a string."""
    try:
        return parse_toml(f"value = {text}", "")["value"]
    except StudyError:
        if text.lstrip().startswith(("[", "{")):
            raise StudyError.at(key, f"'{text}' is not a TOML list or table. Mend it.") from None
        return text.strip()


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Values by dotted key, from texts of the form KEY=VALUE."""
    values = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not key:
            raise StudyError.at(assignment, "needs the form KEY=VALUE, as in study.horizon=100.")
        values[key] = parse_value(text, key)
    return values


def dotted_items(
    table: Mapping[str, Any], depth: float = math.inf, prefix: str = ""
) -> Iterator[tuple[str, Any]]:
    """The values by dotted key. A table more than `depth` levels down is one value."""
    for name, value in table.items():
        if isinstance(value, Mapping) and depth > 0:
            yield from dotted_items(value, depth - 1, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def with_parents(key: str) -> list[str]:
    """`a`, `a.b` and `a.b.c`, for the last of them."""
    return list(accumulate(key.split("."), "{}.{}".format))


def _assign(tables: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = key.split(".")
    table = tables
    for depth, name in enumerate(parents):
        inner = table.setdefault(name, {})
        if isinstance(inner, str) and depth == 1 and parents[0] in ("plugins", "solvers"):
            inner = table[name] = {"name": inner}
        if not isinstance(inner, dict):
            parent = ".".join(parents[: depth + 1])
            raise StudyError.at(key, f"cannot be set, as {parent} is not a table. Set {parent}.")
        table = inner
    is_removal = value is False and not isinstance(table.get(last, False), bool)
    if is_removal and len(parents) > 1 and parents[0] == "model":
        del table[last]  # TOML has no word for nothing.
        return
    table[last] = _copy_tables(value) if isinstance(value, Mapping) else value


def changed_keys(study: Study) -> tuple[str, ...]:
    """The keys that were set on top of the file."""
    return study._changed


@contextmanager
def located(study: Study) -> Iterator[None]:
    """Add the study's file and lines to the mistakes raised inside."""
    try:
        yield
    except StudyError as error:
        lines = key_lines(study._text)
        placed = dict.fromkeys(_place(mistake, study, lines) for mistake in error.mistakes)
        raise StudyError(*sorted(placed, key=lambda mistake: mistake.line or 0)) from None


def _place(mistake: Mistake, study: Study, lines: Mapping[str, int]) -> Mistake:
    if mistake.source:
        return mistake
    source = str(study.path or "study")
    key = re.sub(r"\[\d+\]", "", mistake.key)
    if any(f"{key}.".startswith(f"{changed}.") for changed in study._changed):
        return evolve(mistake, source=f"{source} (as changed)")
    while key and key not in lines:
        key = key.rpartition(".")[0]
    return evolve(mistake, source=source, line=lines.get(key))
