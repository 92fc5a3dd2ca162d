"""Matrices, as a study gives them."""

from pathlib import Path
from typing import Any

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._errors import StudyError


def read_matrix(value: Any, folder: Path) -> Array:
    """A finite two-dimensional array from a list of rows."""
    try:
        matrix = np.asarray(value)
    except ValueError:
        raise StudyError.at("", "has rows of different lengths. Give each the same.") from None
    if matrix.ndim != 2 or matrix.dtype.kind not in "iuf":
        raise StudyError.at("", "must be a list of rows of numbers, such as [[1, 0], [0, 1]].")
    if not np.isfinite(matrix).all():
        raise StudyError.at("", "holds NaN or infinity. Give finite numbers.")
    return matrix.astype(float)
