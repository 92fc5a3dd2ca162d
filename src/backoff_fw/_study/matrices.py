"""Matrices, as a study gives them: a list of rows, or a CSV, NPY or MAT file beside it."""

import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._errors import StudyError, suggest
from backoff_fw._files import file_error, read_text

MAX_MATRIX_BYTES = 200_000_000  # A matrix is held dense, and copied into each result.
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_COLUMN = re.compile(r"(.+\.(csv|tsv|txt|npy|mat))(?::(.+))?", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_MIGHT_GROUP_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")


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
    if suffix in _TEXT_SUFFIXES:
        return _read_table(path)
    if suffix not in (".npy", ".mat"):
        raise StudyError.at("", "must be a list of rows, or a .csv, .npy or .mat file's name.")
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
    from scipy.io import loadmat
    from scipy.sparse import issparse

    variables = {key: value for key, value in loadmat(path).items() if not key.startswith("__")}
    if name is None and len(variables) == 1:
        name = next(iter(variables))
    if name is None:
        raise file_error(path, f'holds {", ".join(variables)}. Pick one: "{path.name}:NAME".')
    if name not in variables:
        raise file_error(path, f"holds no '{name}'. {suggest(name, variables)}")
    return variables[name].toarray() if issparse(variables[name]) else variables[name]


def _read_table(path: Path) -> Array:
    """Rows of numbers. Lines of words above them, and a column of words before them, are labels."""
    text = read_text(path, MAX_MATRIX_BYTES).replace("\u2212", "-").replace("\u00a0", " ")
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip(' \t,;|"\x1a') and not re.match(r"\s*(#(\s|$)|%|sep=)", line)
    ]
    if not lines:
        raise file_error(path, "is empty. Give a row of numbers on each line.")
    separator = _separator([line for _, line in lines])
    rows = [(number, _cells(line, separator, path)) for number, line in lines]
    header: list[str] = []
    while rows and not any(map(_looks_numeric, rows[0][1])):
        header = rows.pop(0)[1]
    if not rows:
        raise file_error(path, "holds no numbers. Give a row of numbers on each line.")
    if not header and not rows[0][1][0] and len(rows) > 1:
        header = rows.pop(0)[1]  # Numbered columns, as a data frame writes them.
    names: list[str] = []
    if (header and not header[0]) or not any(_looks_numeric(cells[0]) for _, cells in rows):
        names = [cells[0] for _, cells in rows]
        rows = [(number, cells[1:]) for number, cells in rows]
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise file_error(
                f"{path}:{number}",
                f"has {len(cells)} cells, and the first row of numbers {len(rows[0][1])}. "
                "Give each row the same; with decimal commas, separate cells by semicolons.",
            )
    # One comma that cannot group thousands shows that all of them are decimal commas.
    commas = [cell for _, cells in rows for cell in cells if "," in cell]
    is_decimal = not all(map(_MIGHT_GROUP_THOUSANDS.fullmatch, commas))
    numbers = [[_number(cell, is_decimal, f"{path}:{n}") for cell in cells] for n, cells in rows]
    return _labelled(np.array(numbers), names, header[len(header) - len(numbers[0]) :])


def _separator(lines: list[str]) -> str | None:
    """That of the lines without words, as a title may hold any sign."""
    plain = [line for line in lines if not re.search(r"[^\W\d_eE]", line)] or lines[-1:]
    unquoted = re.sub(r'"[^"]*"', "", "\n".join(plain))
    return next((sign for sign in "\t;|," if sign in unquoted), None)


def _cells(line: str, separator: str | None, path: Path) -> list[str]:
    try:
        (cells,) = csv.reader([line.strip(" ")], delimiter=separator or " ", skipinitialspace=True)
    except csv.Error as error:
        raise file_error(path, f"is no table ({error}). Save it as CSV.") from None
    cells = [cell.strip() for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _looks_numeric(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace(",", "."))) or cell.lower() in ("nan", "inf", "-inf")


def _number(cell: str, comma_is_decimal: bool, place: str) -> float:
    plain = cell.replace(",", ".") if comma_is_decimal else cell
    if _NUMBER.fullmatch(plain):
        return float(plain)
    if "," in cell:
        raise file_error(place, f"has {cell!r}: a decimal comma or thousands? Write 1234.5.")
    raise file_error(place, f"has {cell[:40]!r}, which is no finite number. Mend that cell.")
