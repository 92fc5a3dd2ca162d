"""Matrices, as a study gives them: a list of rows, or a table, an NPY or a MAT file beside it."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._errors import StudyError, suggest
from backoff_fw._files import file_error
from backoff_fw._study.numerals import Cell, Mark, decimal_mark, is_numeral, to_number
from backoff_fw._study.rows import COMMENT, WORKBOOK_SUFFIXES, Row, read_rows, sheets_of

MAX_MATRIX_BYTES = 200_000_000  # A matrix is held dense, and copied into each result.
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", *WORKBOOK_SUFFIXES)
_SUFFIX = "|".join(suffix[1:] for suffix in (*_TABLE_SUFFIXES, ".npy", ".mat"))
_COLUMN = re.compile(rf"(.+\.({_SUFFIX}))(?::(.+))?", re.IGNORECASE)


class _Labelled(np.ndarray):
    """A matrix from a table, with the names that stood beside its rows and above its columns."""

    labels: tuple[Sequence[str], Sequence[str]] = ((), ())


def _labelled(values: Array, rows: Sequence[str], columns: Sequence[str]) -> Array:
    matrix = values.view(_Labelled)
    matrix.labels = rows, columns
    return matrix


def written_out(matrix: Array) -> Any:
    """What `read_matrix` reads as this matrix, with no need of its file."""
    rows, columns = getattr(matrix, "labels", ((), ()))
    if not rows and not columns:
        return matrix.tolist()
    return {"values": matrix.tolist(), "rows": list(rows), "columns": list(columns)}


def in_order(matrix: Array, rows: Sequence[str], columns: Sequence[str]) -> Array:
    """A `Matrix` of that many rows and columns, sorted by its file's labels if those name them."""
    found = getattr(matrix, "labels", ((), ()))
    matrix = np.asarray(matrix)
    for axis, (labels, names) in enumerate(zip(found, (rows, columns), strict=True)):
        given, wanted = ([word.casefold() for word in words] for words in (labels, names))
        if sorted(given) == sorted(wanted):
            matrix = matrix.take([given.index(name) for name in wanted], axis)
        elif any(a != b and a in wanted for a, b in zip(given, wanted, strict=False)):
            message = f"is labelled {', '.join(labels)}. Label it {', '.join(names)}, in any order."
            raise StudyError.at("", message)
    return matrix


def read_matrix(value: Any, folder: Path) -> Array:
    """A finite two-dimensional array. `"plant.mat:A"` picks a variable of a MAT file."""
    if isinstance(value, str):
        value = _read_file(value, folder)
    elif isinstance(value, Mapping):
        if value.keys() != {"values", "rows", "columns"} or not all(
            isinstance(value[key], list) for key in ("rows", "columns")
        ):
            raise StudyError.at("", "as a table, needs the lists values, rows and columns.")
        labels = [str(label) for label in value["rows"]], [str(label) for label in value["columns"]]
        return _labelled(read_matrix(value["values"], folder), *labels)
    try:
        matrix = np.asanyarray(value)
    except ValueError:
        raise StudyError.at("", "has rows of different lengths. Give each the same.") from None
    if matrix.ndim != 2 or matrix.dtype.kind not in "iuf":
        raise StudyError.at("", "must be rows of real numbers, such as [[1, 0], [0, 1]].")
    if not np.isfinite(matrix).all():
        raise StudyError.at("", "holds NaN or infinity. Give finite numbers.")
    return matrix if isinstance(matrix, _Labelled) else np.array(matrix, dtype=float)


def names_a_file(value: Any) -> bool:
    return isinstance(value, str) and bool(_COLUMN.fullmatch(value))


def read_column(reference: str, folder: Path) -> tuple[float, ...]:
    """A file's only row or column. `"valve.csv:lift"` picks the one with that label."""
    found = _COLUMN.fullmatch(reference)
    assert found
    file, label = (reference, None) if found[2].lower() == "mat" else (found[1], found[3])
    read = _read_file(file, folder)
    matrix = read_matrix(read if np.ndim(read) > 1 else np.atleast_2d(read), folder)
    rows, columns = getattr(matrix, "labels", ((), ()))
    labelled = [*zip(columns, matrix.T, strict=False), *zip(rows, matrix, strict=False)]
    if label is None and 1 in matrix.shape:
        return tuple(matrix.ravel().tolist())
    if len(chosen := [values for name, values in labelled if name == label]) == 1:
        return tuple(chosen[0].tolist())
    names = [name for name, _ in labelled]
    if label is None or not names:
        fix = f'Pick one: "{file}:{names[0]}".' if names else "Put a line of names above them."
        raise file_error(folder / file, f"has {matrix.shape[1]} columns. {fix}")
    fault = "twice. Rename one." if chosen else f"nowhere. {suggest(label, names)}"
    raise file_error(folder / file, f"has the name '{label}' {fault}")


def _read_file(reference: str, folder: Path) -> Any:
    named = re.fullmatch(r"(.*\.mat):(\w+)", reference, re.IGNORECASE)
    path = folder / (named[1] if named else reference).replace("\0", "")
    suffix = path.suffix.lower()
    if suffix in _TABLE_SUFFIXES:
        return _read_table(path)
    if suffix not in (".npy", ".mat"):
        raise StudyError.at("", "must be a list of rows, or a .csv, .xlsx, .npy or .mat file.")
    try:
        if path.stat().st_size > MAX_MATRIX_BYTES:
            raise file_error(path, f"is larger than the limit of {MAX_MATRIX_BYTES / 1e6:g} MB.")
        if suffix == ".mat":
            return _read_mat(path, named[2] if named else None)
        # Mapped, so that a damaged header cannot ask for all the memory; never unpickled.
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False))
    except StudyError:
        raise
    except FileNotFoundError:
        raise file_error(path, "does not exist. Put it beside the study.") from None
    except Exception as error:  # These readers raise many kinds on a damaged file.
        how = "save(..., '-v7')" if suffix == ".mat" else "numpy.save, as plain numbers"
        raise file_error(path, f"cannot be read ({error}). Save it with {how}.") from None


def _read_mat(path: Path, name: str | None) -> Any:
    from scipy.io import loadmat, whosmat
    from scipy.sparse import issparse

    shapes = {key: shape for key, shape, _ in whosmat(path)}
    if name is None and len(shapes) == 1:
        name = next(iter(shapes))
    if name is None:
        raise file_error(path, f'holds {", ".join(shapes)}. Pick one: "{path.name}:NAME".')
    if name not in shapes:
        raise file_error(path, f"holds no '{name}'. {suggest(name, shapes)}")
    # A sparse or packed matrix may be far larger than its file.
    if math.prod(map(int, shapes[name])) * np.dtype(float).itemsize > MAX_MATRIX_BYTES:
        size, limit = " by ".join(map(str, shapes[name])), f"{MAX_MATRIX_BYTES / 1e6:g} MB"
        raise file_error(path, f"holds {name}, whose {size} numbers are past the limit of {limit}.")
    matrix = loadmat(path, variable_names=[name])[name]
    return matrix.toarray() if issparse(matrix) else matrix


def _read_table(path: Path) -> Array:
    """Rows of numbers. Lines of words above them, and columns of words beside them, are labels."""
    if len(sheets := sheets_of(path)) > 1:
        sheets = [sheet for sheet in sheets if _filled_rows(path, sheet)] or sheets[:1]
    if len(sheets) > 1:
        raise file_error(path, f"has {len(sheets)} sheets. Save the one that is meant by itself.")
    if not (rows := _filled_rows(path, sheets[0])):
        raise file_error(path, "is empty. Give a row of numbers on each line.")
    header: list[Cell] = []
    while rows and not any(map(_looks_numeric, rows[0][1])):
        header = rows.pop(0)[1]
    if not rows:
        raise file_error(path, "holds no numbers. Give a row of numbers on each line.")
    if not header and rows[0][1][0] == "" and len(rows) > 1:
        header = rows.pop(0)[1]  # Numbered columns, as a data frame writes them.
    columns = list(zip_longest(*(cells for _, cells in rows), fillvalue=""))
    is_index = bool(header) and header[0] == ""
    numeric = [i for i, cells in enumerate(columns) if any(map(_looks_numeric, cells))]
    numeric = numeric[is_index and numeric[0] == 0 :]
    # A spreadsheet's errors are words too, but they stand for numbers.
    numeric += [i for i, cells in enumerate(columns) if str(cells[0]).startswith("#")]
    numeric = sorted(set(numeric))
    for line, cells in rows:
        if numeric and len(cells) <= numeric[-1]:
            raise file_error(
                f"{path}:{line}",
                f"has {len(cells)} cells, and another row {numeric[-1] + 1}. Give each row the "
                "same; with decimal commas, separate cells by semicolons.",
            )
    mark = decimal_mark(cell for index in numeric for cell in columns[index])
    numbers = [[_number(cells[i], mark, f"{path}:{line}") for i in numeric] for line, cells in rows]
    # A header may lack a cell above the labels, and a title is no header.
    missing = max(numeric, default=-1) + 1 - len(header)
    header = [""] * missing + header if 0 < missing <= min(numeric) else header * (missing <= 0)
    words = [cells for index, cells in enumerate(columns) if index not in numeric]
    above = [str(header[index]) for index in numeric if header]
    return _labelled(np.array(numbers), _row_labels(words), above)


def _filled_rows(path: Path, sheet: str | None) -> list[Row]:
    rows = []
    for line, cells in read_rows(path, MAX_MATRIX_BYTES, sheet):
        cells = [cell.strip(" \t\u00a0\x1a") if isinstance(cell, str) else cell for cell in cells]
        while cells and cells[-1] == "":
            cells.pop()
        if cells and not COMMENT.match(str(cells[0])):
            rows.append((line, cells))
    return rows


def _row_labels(columns: Sequence[Sequence[Cell]]) -> list[str]:
    """Of the columns of words, that which is most like names. The others are remarks."""

    def likeness(cells: Sequence[Cell]) -> tuple[bool, int]:
        return len({*cells} - {""}) == len(cells), sum(str(cell).isidentifier() for cell in cells)

    return [str(cell) for cell in max(columns, key=likeness, default=())]


def _looks_numeric(cell: Cell) -> bool:
    return is_numeral(cell) or str(cell).lower() in ("nan", "inf", "-inf")


def _number(cell: Cell, mark: Mark | None, place: str) -> float:
    number = to_number(cell, mark or ".")
    if "," in str(cell) and (number is None or mark is None):
        raise file_error(place, f"has {cell!r}: a decimal comma or thousands? Write 1234.5.")
    if number is None:
        message = f"has {str(cell)[:40]!r}, which is no finite number. Mend that cell."
        raise file_error(place, message)
    return number
