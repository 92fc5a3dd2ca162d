"""The canonical piecewise-linear form, as the paper writes it and as the parts keep it."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from backoff_fw.api import Array
from backoff_fw_cpwl.broken_line import BrokenLine

Sector: TypeAlias = NDArray[np.intp]
_MANY_CURVES = 32  # With fewer, a path crosses few boundaries, and each costs little.
_DENSE_LINES = 100  # Up to here, SciPy's cost for each sparse product outweighs a dense one.


def _floats(values: ArrayLike) -> Array:
    return np.array(values, dtype=float)


@frozen(eq=False, kw_only=True)
class CanonicalForm:
    """`f(v) = a + B v + c |alpha v - beta|`: equations 10 to 12 of Figueroa and Desages (2003).

    For m values, n variables and k absolute values, `a` has m elements and `beta` has k. `B` is
    m by n, `c` is m by k, and `alpha` is k by n. Other shapes raise `ValueError`.
    """

    a: Array = field(converter=_floats)
    B: Array = field(converter=_floats)
    c: Array = field(converter=_floats)
    alpha: Array = field(converter=_floats)
    beta: Array = field(converter=_floats)

    def __attrs_post_init__(self) -> None:
        m, n, k = self.a.size, np.atleast_2d(self.B).shape[1], self.beta.size
        shapes = {"a": (m,), "beta": (k,), "B": (m, n), "c": (m, k), "alpha": (k, n)}
        for name, shape in shapes.items():
            if (given := getattr(self, name).shape) != shape:
                raise ValueError(f"{name} must have the shape {shape}, and has {given}.")

    def at(self, v: Any) -> Any:
        """`f(v)` as a CasADi column, for a column of symbols or of numbers."""
        terms = ca.fabs(ca.mtimes(_as_casadi(self.alpha), v) - self.beta)
        return ca.mtimes(_as_casadi(self.B), v) + ca.mtimes(_as_casadi(self.c), terms) + self.a


class NestedForm:
    """Broken lines whose arguments may hold earlier ones: `N` is strictly lower triangular.

        arguments = A v + N y + a      y[k] = line[k](arguments[k])      values = B v + C y + b

    Each knot of a line is one of the paper's absolute values. Their signs say which of the line's
    segments holds, and so a *sector* is kept as one segment number for each line.

    `direct` holds the weights on the variables and the constant, `nested` those on the lines.
    Both are sparse, with a row for each line's argument and then one for each value. `widths`
    are the ranges over which the arguments move. Lines that no value needs are dropped.
    """

    def __init__(
        self, direct: Any, nested: Any, lines: Sequence[BrokenLine], widths: Array
    ) -> None:
        direct, nested = sparse.csr_array(direct), sparse.csr_array(nested)
        nested.eliminate_zeros()
        values = np.arange(len(lines), direct.shape[0])
        # A line's stage is its longest way to a value. Each stage feeds only later ones.
        distance, feeding, depth = np.zeros(len(lines), dtype=int), values, 0
        while (feeding := np.unique(nested[feeding].indices)).size:
            depth += 1
            distance[feeding] = depth
        kept = np.argsort(-distance, kind="stable")[: np.count_nonzero(distance)]
        rows = np.concatenate([kept, values])
        self.direct, self.nested = direct[rows], nested[rows][:, kept]
        self.lines, self.widths = [lines[k] for k in kept.tolist()], widths[kept]
        self.size = kept.size
        self.sectors_set_up = 0
        nested = self.nested.toarray() if self.size <= _DENSE_LINES else self.nested
        ends = [0, *np.cumsum(np.bincount(distance)[:0:-1]).tolist(), rows.size]
        self._stages = [
            (slice(first, last), slice(last, end), nested[last:end, :last].copy())
            for (first, last), end in zip(pairwise(ends), ends[2:], strict=False)
        ]
        # The segments of all lines stand in one row.
        counts = np.array([line.slopes.size for line in self.lines], dtype=np.intp)
        self.is_kink, self.is_large = counts == 2, bool(np.sum(counts > 2) >= _MANY_CURVES)
        self._lasts = np.cumsum(counts) - 1
        self._firsts = self._lasts + 1 - counts
        self._slopes = np.concatenate([[], *(line.slopes for line in self.lines)])
        self._intercepts = np.concatenate([[], *(line.intercepts for line in self.lines)])
        self._starts = np.concatenate([[], *(np.append(-np.inf, k.knots) for k in self.lines)])
        # Complex numbers sort by their real part first, so one search serves every line.
        self._ends = np.repeat(np.arange(self.size), counts).astype(complex)
        self._ends.imag = np.concatenate([[], *(np.append(k.knots, np.inf) for k in self.lines)])

    @property
    def terms(self) -> int:
        """The number of absolute values."""
        return sum(line.knots.size for line in self.lines)

    def derived(self, pick: Any, variables: Any = None, added: Any = None) -> NestedForm:
        """The values `pick @ rows + added @ (v, 1)`, in new variables with `variables @ (v, 1)`."""
        mix = sparse.block_diag([sparse.eye_array(self.size), pick], format="csr")
        direct = mix @ (self.direct if variables is None else self.direct @ variables)
        if added is not None:
            direct += sparse.vstack([sparse.csr_array((self.size, direct.shape[1])), added])
        return NestedForm(direct, mix @ self.nested, self.lines, self.widths)

    def offset(self, point: Array) -> Array:
        """What a point of the variables gives each row directly, without the lines."""
        return np.asarray(self.direct @ np.append(point, 1.0))

    def affine(self, sector: Sector, columns: Array) -> Array:
        """The arguments and then the values in a sector, as a matrix on `(t, 1)`.

        These are the paper's equations 13, and 7 to 9. `columns` holds the `direct` weights of each
        element of `t`, and then an `offset`.
        """
        self.sectors_set_up += 1
        slopes = self._slopes[self._firsts + sector][:, None]
        intercepts, stacked = self._intercepts[self._firsts + sector], columns.copy()
        outputs = np.empty((self.size, columns.shape[1]))
        for lines, fed, weights in self._stages:
            np.multiply(slopes[lines], stacked[lines], out=outputs[lines])
            outputs[lines, -1] += intercepts[lines]
            stacked[fed] += weights.dot(outputs[: lines.stop])
        return stacked

    def bends(self, sector: Sector, sides: Sector, weights: Array) -> Array:
        """What a weighted sum of the rows gains for each unit that an argument is past a boundary.

        `sides` say which boundary of the sector that is, and are zero for none.
        """
        slopes, by_rows = self._slopes[self._firsts + sector], weights.copy()
        by_outputs = np.zeros(self.size)
        for lines, fed, nested in reversed(self._stages):
            by_outputs[: lines.stop] += nested.T.dot(by_rows[fed])
            by_rows[lines] += slopes[lines] * by_outputs[lines]
        return np.asarray(
            by_outputs * sides * (self._slopes[self._firsts + sector + sides] - slopes)
        )

    def locate(self, offsets: Array) -> tuple[Sector, Array]:
        """The sector of a point, and its arguments and values; or a column for each of many.

        An `offset` stands for the point.
        """
        stacked = offsets.reshape(len(offsets), -1).copy()
        places = np.empty((self.size, stacked.shape[1]), dtype=np.intp)
        outputs, keys = np.empty(places.shape), np.empty(places.shape, dtype=complex)
        keys.real = np.arange(self.size)[:, None]
        for lines, fed, weights in self._stages:
            keys.imag[lines] = stacked[lines]
            found = self._ends.searchsorted(keys[lines])  # Past all lines, if it is not a number.
            found = places[lines] = np.minimum(found, self._lasts[lines, None])
            outputs[lines] = self._slopes[found] * stacked[lines] + self._intercepts[found]
            stacked[fed] += weights.dot(outputs[: lines.stop])
        sectors = places - self._firsts[:, None]
        return (sectors, stacked) if offsets.ndim > 1 else (sectors[:, 0], stacked[:, 0])

    def evaluate(self, points: Array) -> Array:
        """The values, with a column for each column of variables."""
        offsets = self.direct @ np.vstack([points, np.ones(points.shape[1])])
        return self.locate(offsets)[1][self.size :]

    def bounds(self, sector: Sector) -> tuple[Array, Array]:
        """The least and the most that each argument is within a sector."""
        return self._starts[self._firsts + sector], self._ends.imag[self._firsts + sector]

    def symbolic(self, variables: Any) -> Any:
        """The values as CasADi expressions."""
        linear = ca.mtimes(_as_casadi(self.direct), ca.vertcat(variables, 1))
        nested, outputs = _as_casadi(self.nested), ca.SX.zeros(self.size)
        for k, line in enumerate(self.lines):
            argument = linear[k] + ca.mtimes(nested[k, :], outputs)
            # (|d| + d) / 2 away from the home segment: far terms then add no rounding error.
            outward = np.where(np.arange(line.knots.size) < line.home, -1.0, 1.0)
            value = line.slopes[line.home] * argument + line.intercepts[line.home]
            if line.knots.size:
                hinges = ca.fmax(ca.DM(outward) * (argument - ca.DM(line.knots)), 0)
                value += ca.dot(ca.DM(np.diff(line.slopes)), hinges)
            outputs[k] = value
        return (linear + ca.mtimes(nested, outputs))[self.size :, :]


def _as_casadi(matrix: Any) -> Any:
    entries = sparse.coo_array(matrix)
    rows, columns = entries.row.tolist(), entries.col.tolist()
    return ca.DM.triplet(rows, columns, ca.DM(entries.data), *matrix.shape)
