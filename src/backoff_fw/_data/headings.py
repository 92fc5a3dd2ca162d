"""Where in an export a signal stands: under its own heading, or in the rows that carry its tag."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from backoff_fw._data.dates import read_stamp
from backoff_fw._encodings import CODE_PAGES
from backoff_fw._errors import StudyError, suggest
from backoff_fw._study.numerals import Cell, decimal_mark, is_numeral, to_number
from backoff_fw._study.rows import Row

_TAG = re.compile(r"tag ?_?(name)?|name|point|item|variable|signal")
_VALUE = re.compile(r"value|val|wert|valeur|valor|reading")
_QUALITY = re.compile(r"quality|status|qualit[äé]")
_TIME = re.compile(r"\b(t|sec|min|hour|day)s?\b|time|date|stamp|zeit|temps|tiempo|tijd")
_SAMPLED_ROWS = 20  # The last of the head, which are past any units and descriptions.


class Place(NamedTuple):
    """A signal's `value` and `quality` are those cells of the rows after the line `header`.

    `times` are one cell, or a date and a time of day. With a `tag`, only the rows count which hold
    that text in that cell.
    """

    header: int
    width: int
    value: int
    quality: int | None
    times: tuple[int, ...]
    time_heading: str
    has_stamps: bool
    tag: tuple[int, str] | None = None


def plain(cell: Cell) -> str:
    """A heading, without what people do not see as a difference."""
    return " ".join(str(cell).removesuffix(".0").split()).casefold()


def find_place(head: Sequence[Row], name: str, time_column: str | None) -> Place | None:
    """From the first rows of a table. A title may name the signal too, so the last row counts."""
    for line, cells in head:
        words = [*map(plain, cells)]
        tags, values = (_matching(kind, words) for kind in (_TAG, _VALUE))
        if tags and values and plain(name) not in words:
            place = _place(head, line, cells, values[0], time_column)
            return place._replace(tag=(tags[0], plain(name)))
    for is_exact in (True, False):
        found = [(row, at) for row in head if (at := _columns(row[1], name, is_exact))]
        if found:
            (line, cells), columns = found[-1]
            line = min(row[0] for row, _ in found if row[1] == cells)  # It may head each page.
            columns = [c for c in columns if is_exact or _holds_values(head, cells, c)]
            if len(columns) > 1:
                raise StudyError.at("column", f"'{name}' heads two columns. Rename one.")
            return _place(head, line, cells, columns[0], time_column) if columns else None
    return None


def headings(head: Sequence[Row]) -> list[str]:
    """What may have been meant: the words of the widest row that has no number."""
    rows = [
        [str(c).strip() for c in cells if c] for _, cells in head if not any(map(is_numeral, cells))
    ]
    return max(rows, key=len, default=[])


def _matching(kind: re.Pattern[str], words: Sequence[str]) -> list[int]:
    return [index for index, word in enumerate(words) if kind.fullmatch(word)]


def _columns(cells: Sequence[Cell], name: str, is_exact: bool) -> list[int]:
    """Unless it `is_exact`, a unit or a remark may follow the name, and a server precede it."""
    spellings = {plain(name)}
    for used in CODE_PAGES if not name.isascii() else ():  # The file's was only guessed.
        for meant in CODE_PAGES:
            with suppress(UnicodeError):
                spellings.add(plain(name.encode(meant).decode(used)))
    either = "|".join(map(re.escape, spellings))
    pattern = re.compile(either if is_exact else rf"(# |.*\\)?({either})( ?[(\[].*| .*)?")
    return _matching(pattern, [*map(plain, cells)])


def _holds_values(head: Sequence[Row], header: Sequence[Cell], column: int) -> bool:
    is_quality = _QUALITY.search(plain(header[column]))
    return not is_quality and any(map(is_numeral, _sample(head, column)))


def _sample(head: Sequence[Row], column: int) -> list[Cell]:
    return [cells[column] for _, cells in head if column < len(cells) and cells[column] != ""][
        -_SAMPLED_ROWS:
    ]


def _place(
    head: Sequence[Row], line: int, header: Sequence[Cell], value: int, time_column: str | None
) -> Place:
    words, body = [*map(plain, header)], [row for row in head if row[0] > line]
    has_quality = value + 1 < len(words) and _QUALITY.search(words[value + 1])
    # Each signal may have times of its own, which then stand before it.
    columns = [*range(value - 1, -1, -1), *range(value + 1, len(words))]
    if time_column is not None and not (columns := _columns(header, time_column, True)):
        advice = suggest(time_column, [str(cell) for cell in header])
        raise StudyError.at("time_column", f"'{time_column}' heads no column. {advice}")
    kinds = [_kind_of_time(_sample(body, column)) for column in range(len(words))]
    stamped = [column for column in columns if kinds[column]]
    named = [c for c in columns if _TIME.search(words[c].replace("_", " "))]
    counted = columns if time_column else [c for c in named if _counts(body, c)]
    times = tuple((stamped or counted)[:1])
    for first in range(times[0] - 1, times[0] + 1) if stamped else ():
        if first >= 0 and kinds[first : first + 2] == ["date", "time of day"]:
            times = first, first + 1
    heading = str(header[times[0]]).strip() if times else ""
    return Place(
        line, len(words), value, value + 1 if has_quality else None, times, heading, bool(stamped)
    )


def _kind_of_time(cells: Sequence[Cell]) -> str:
    """Empty unless many of them are dates or times. A footer's rows are not."""
    stamps = [s for cell in cells if isinstance(cell, str) and (s := read_stamp(cell))]
    if 3 * len(stamps) <= len(cells):
        return ""
    if not any(stamp.date for stamp in stamps):
        return "time of day"
    return "both" if any(stamp.seconds for stamp in stamps) else "date"


def _counts(body: Sequence[Row], column: int) -> bool:
    """Whether its numbers run one way, as a temperature `T` or a residence time would not."""
    cells = [cells[column] for _, cells in body if column < len(cells)]
    mark = decimal_mark(cells) or "."
    numbers = [n for cell in cells if (n := to_number(cell, mark)) is not None]
    return len({*numbers}) > 1 and numbers in (sorted(numbers), sorted(numbers, reverse=True))
