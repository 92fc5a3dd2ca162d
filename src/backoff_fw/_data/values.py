"""A column's readings, apart from the words that historians put among them."""

from __future__ import annotations

import math
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._errors import StudyError
from backoff_fw._study.numerals import Cell, Mark, decimal_mark, to_number

_WITH_A_UNIT = re.compile(r"(.*[0-9])\s*(%|°?[^\W\d][\w/°]*|°)")
_LEADING_NUMBER = re.compile(r"[-+]?[0-9]+([.,][0-9]+)*")
_LIKE_A_NUMBER = re.compile(r"[-+(<>.,\u2212\s]*[0-9]")
_BAD_QUALITY = re.compile(r"bad|uncertain|questionable|suspect|invalid|error|fail", re.IGNORECASE)


class ValueColumn:
    """Takes the cells a few at a time. A row without a good reading is NaN, and has a `word`."""

    def __init__(self, mark: Mark | None) -> None:
        self._mark = mark
        self._values, self.words = array("d"), dict[int, str]()
        self._unit: str | None = None

    @property
    def values(self) -> Array:
        return np.array(self._values)

    def add(self, cells: Sequence[Cell], qualities: Sequence[Cell], beside: Iterable[Cell]) -> None:
        """The cells `beside` them may show how the file writes its numbers."""
        self._mark = self._mark or decimal_mark(cells) or _likely_mark(cells, beside)
        first, numbers, mark = len(self._values), None, self._mark or "."
        if mark == ".":
            with suppress(ValueError):
                numbers = [*map(float, cells)]
        self._values.extend(numbers or (self._number(cell, mark) for cell in cells))
        for row in np.flatnonzero(~np.isfinite(self._values[first:])).tolist():
            self._leave_out(first + row, cells[row])
        bad = {word for word in set(qualities) if _BAD_QUALITY.search(str(word))}
        for row, quality in enumerate(qualities if bad else ()):
            if quality in bad:
                self._leave_out(first + row, quality)

    def garbled(self, rows: Array) -> int | None:
        """The first of these rows that looks like a number and is none. It may be an extreme."""
        return next((r for r, w in self.words.items() if rows[r] and _LIKE_A_NUMBER.match(w)), None)

    def tally(self, rows: Array) -> Counter[str]:
        return Counter(word for row, word in self.words.items() if rows[row])

    def _leave_out(self, row: int, cell: Cell) -> None:
        self._values[row], self.words[row] = math.nan, str(cell).strip()

    def _number(self, cell: Cell, mark: Mark) -> float:
        number = to_number(cell, mark)
        if number is None and (found := _WITH_A_UNIT.fullmatch(str(cell).strip())):
            number = to_number(found[1], mark)
            self._unit = self._unit or (found[2] if number is not None else None)
            number = number if found[2] == self._unit else None
        return math.nan if number is None else number


def _likely_mark(cells: Sequence[Cell], beside: Iterable[Cell]) -> Mark | None:
    """Where three digits follow each mark, as in 1,234. None while no number has one."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    numerals = [found[0] for text in texts if (found := _LEADING_NUMBER.match(text))]
    if not (marked := [text for text in numerals if "." in text or "," in text]):
        return None
    if mark := decimal_mark(marked):  # A unit had hidden it.
        return mark
    sign: Mark = "." if "." in marked[0] else ","
    # Three decimals in every cell are usual. Thousands have smaller, whole numbers among them.
    usual, has_wholes = decimal_mark(beside), len(marked) < len(numerals)
    if usual == sign or (usual and has_wholes):
        return usual
    if sign == "." and not (usual or has_wholes):
        return sign
    advice = 'Give decimal = "." or decimal = ",".'
    raise StudyError.at("decimal", f"'{marked[0]}' may have decimals or thousands. {advice}")
