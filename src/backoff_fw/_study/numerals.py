"""Numbers in a table's cells, as each country writes them."""

import re
from collections.abc import Iterable
from typing import Literal, TypeAlias
from unicodedata import normalize

Mark: TypeAlias = Literal[".", ","]
Cell: TypeAlias = str | float

_PLAIN = str.maketrans("\u2212\u2013\u2019", "--'")
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")  # As accountants write it, and some business systems.


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+|[0-9]+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?")


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_FOR_PYTHON = {
    ".": str.maketrans("", "", ", '"),
    ",": str.maketrans(",", ".", ". '"),
}


def to_number(cell: Cell, mark: Mark) -> float | None:
    """With that decimal mark. Thousands may be grouped. None for anything else."""
    if not isinstance(cell, str):
        return cell
    text = cell.strip() if cell.isascii() else normalize("NFKC", cell).translate(_PLAIN).strip()
    if not _NUMBERS[mark].fullmatch(text):
        if not (negative := _NEGATIVE.fullmatch(text)):
            return None
        if not _NUMBERS[mark].fullmatch(text := f"-{negative[1] or negative[2]}"):
            return None
    return float(text.translate(_FOR_PYTHON[mark]))


def is_numeral(cell: Cell) -> bool:
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def decimal_mark(cells: Iterable[Cell]) -> Mark | None:
    """That of the first number which only one mark can explain, as 1,5 does and 1,500 does not."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            by_point, by_comma = to_number(cell, "."), to_number(cell, ",")
            if (by_point is None) != (by_comma is None):
                return "." if by_comma is None else ","
    return None
