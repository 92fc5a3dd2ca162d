"""The rows of a table in a text file or a workbook."""

import csv
import datetime
import io
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

from backoff_fw._encodings import encoding_of
from backoff_fw._errors import suggest
from backoff_fw._files import check_size, file_error, reading
from backoff_fw._study.numerals import Cell

Row: TypeAlias = tuple[int, list[Any]]
"""A line's number, and its cells: text, or a workbook's numbers."""

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
MAX_WORKBOOK_BYTES = 50_000_000  # It is packed, and its sheet is read whole.
COMMENT = re.compile(r"\s*(#(\s|$)|%|sep=)")

_HEAD_BYTES = 1_000_000  # They settle the encoding and the separator.
_HEAD_LINES = 400
_ROWS_IN_A_REPORT = 20_000
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Between spaces: a quoted cell, a date with its time, or a word.
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+[-/.][0-9]+ [0-9]+:\S+(?: [AP]M\b)?|\S+)')


def sheets_of(path: Path) -> list[str | None]:
    """A workbook's sheets by name. A text file has one, without a name."""
    with reading(path) as stream:
        if not stream.read(4).startswith(_WORKBOOK_STARTS):  # Many a ".xls" is text.
            return [None]
    return list(_from_workbook(path, lambda book: book.sheet_names))


def read_rows(
    path: Path,
    max_bytes: int,
    sheet: str | None = None,
    progress: Callable[[float], None] | None = None,
) -> Iterator[Row]:
    """Text is read as it is asked for, and `progress` gets the share of that which has been."""
    sheets = sheets_of(path)
    if sheet is not None and sheet not in sheets:
        names = [name for name in sheets if name]
        advice = suggest(sheet, names) if names else "It is text, so remove `sheet`."
        raise file_error(path, f"has no sheet '{sheet}'. {advice}")
    if sheets == [None]:
        return _text_rows(path, max_bytes, progress)
    name = sheet or sheets[0]
    table = _from_workbook(path, lambda book: book.get_sheet_by_name(name))
    rows = table.iter_rows() if table.height else ()
    return ((line, [*map(_cell, row)]) for line, row in enumerate(rows, 1))


def _from_workbook(path: Path, take: Callable[[Any], Any]) -> Any:
    from python_calamine import CalamineError, CalamineWorkbook

    check_size(path, MAX_WORKBOOK_BYTES, "Save it as CSV.")
    try:
        with reading(path) as stream:
            return take(CalamineWorkbook.from_filelike(stream))
    except CalamineError as error:
        advice = "Save it again without a password, or as CSV."
        raise file_error(path, f"is no workbook that can be read ({error}). {advice}") from None


def _cell(value: Any) -> Cell:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return float(value) if type(value) in (int, float) else str(value)


def _text_rows(
    path: Path, max_bytes: int, progress: Callable[[float], None] | None
) -> Iterator[Row]:
    size = check_size(path, max_bytes, "Export a shorter period, or fewer columns.")
    with reading(path) as stream:
        head = stream.read(_HEAD_BYTES)
        encoding = encoding_of(head, is_whole=size <= _HEAD_BYTES)
        if "\0" in (start := head.decode(encoding, "replace")):
            raise file_error(path, "is not a text file. Save it as CSV.")
        stream.seek(0)
        # A stray byte further on can only spoil a word: digits are the same in every code page.
        lines = io.TextIOWrapper(stream, encoding, "replace")
        if (separator := _separator(start.splitlines()[:_HEAD_LINES])) is None:
            for number, line in enumerate(lines, 1):
                yield number, [a or b for a, b in _SPACED_CELL.findall(line)]
            return
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        try:
            for cells in reader:
                yield reader.line_num, cells
                if progress and not reader.line_num % _ROWS_IN_A_REPORT:
                    progress(stream.tell() / size)
        except csv.Error as error:
            place = f"{path}:{reader.line_num}"
            raise file_error(place, f"is no table ({error}). Look for an open quote.") from None


def _separator(lines: list[str]) -> str | None:
    """That of most lines of numbers, as a title may hold any sign. None stands for spaces."""
    lines = [line for line in lines if re.search("[0-9]", line) and not COMMENT.match(line)]
    plain = [line for line in lines if not re.search(r"[^\W\d_eE]", line)]
    later = [re.sub(r'"[^"]*"', "", line) for line in plain or lines[len(lines) // 2 :]]
    return next(
        (s for s in "\t;|," if 2 * sum(s in line for line in later) >= len(later) > 0), None
    )
