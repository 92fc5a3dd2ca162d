"""A column's readings, apart from the words that historians put among them."""

from __future__ import annotations

import math
import re
from array import array
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._study.numerals import Cell, Mark, to_number

_WITH_A_UNIT = re.compile(r"(.*[0-9])\s*(%|°?[^\W\d][\w/°]*|°)")
_LIKE_A_NUMBER = re.compile(r"[-+(<>.,\u2212\s]*[0-9]")
_BAD_QUALITY = re.compile(r"bad|uncertain|questionable|suspect|invalid|error|fail", re.IGNORECASE)


class ValueColumn:
    """Takes the cells a few at a time. A row without a good reading is NaN, and has a `word`."""

    def __init__(self) -> None:
        self._values, self.words = array("d"), dict[int, str]()
        self._unit: str | None = None

    @property
    def values(self) -> Array:
        return np.array(self._values)

    def add(self, cells: Sequence[Cell], qualities: Sequence[Cell], mark: Mark) -> None:
        first, numbers = len(self._values), None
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
