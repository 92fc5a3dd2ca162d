"""The plant's matrices around its rest."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from attrs import evolve, frozen

from backoff_fw.api import Array, Compiled, StudyError, finite


@frozen(eq=False, kw_only=True)
class LinearPlant:
    """A sampled plant, with every quantity measured from its value at rest.

    x+ = A x + B u + E d,    y = C x + D u + F d,    G x + H u + J d <= slack
    """

    A: Array
    B: Array
    E: Array
    C: Array
    D: Array
    F: Array
    G: Array
    H: Array
    J: Array
    slack: Array

    def transformed(self, into: Array, back: Array) -> LinearPlant:
        """The same plant in the states `into @ x`, from which `back` gives `x`."""
        A, B, E = into @ self.A @ back, into @ self.B, into @ self.E
        return evolve(self, A=A, B=B, E=E, C=self.C @ back, G=self.G @ back)

    def delayed(self, applied: Array, remembered: Array) -> LinearPlant:
        """With past inputs as more states. Both matrices act on past inputs, then new ones."""
        extra = len(remembered)
        past, new = np.hsplit(applied, [extra])
        kept, stored = np.hsplit(remembered, [extra])
        return evolve(
            self,
            A=np.block([[self.A, self.B @ past], [np.zeros((extra, len(self.A))), kept]]),
            B=np.vstack([self.B @ new, stored]),
            E=np.pad(self.E, ((0, extra), (0, 0))),
            C=np.hstack([self.C, self.D @ past]),
            D=self.D @ new,
            G=np.hstack([self.G, self.H @ past]),
            H=self.H @ new,
        )


def linearize(
    equations: Any, rest: list[Array], hold_time: float | None
) -> tuple[LinearPlant, bool]:
    """The matrices at rest, and whether they hold everywhere.

    `equations` is `Plant.equations`. Its dynamics are rates if a `hold_time` is given.
    """
    x, z, u, d = symbols = equations.sx_in()
    values = ca.vertcat(*equations(*symbols))
    jacobian = ca.jacobian(values, ca.vertcat(z, x, u, d))
    # Step functions have zero slope, so the slopes alone would call them linear.
    exact = bool(jacobian.is_constant() and values.is_smooth())
    slopes, at_rest = Compiled(symbols, [jacobian, values], matrices=(0,))(*rest)
    slopes = finite(slopes)
    ends = np.cumsum([equations.numel_out(place) for place in range(3)])
    by_unknowns, slopes = np.hsplit(slopes, [z.numel()])
    if z.numel():
        residuals = slice(ends[0], ends[1])
        try:
            slopes -= by_unknowns @ np.linalg.solve(by_unknowns[residuals], slopes[residuals])
        except np.linalg.LinAlgError:
            message = "are not fixed by their equations at rest. Check those equations."
            raise StudyError.at("model.unknowns", message) from None
    dynamics, _, excess, outputs = np.vsplit(slopes, ends)
    if hold_time is not None:
        from scipy import linalg

        square = np.pad(dynamics, ((0, u.numel() + d.numel()), (0, 0)))
        with np.errstate(all="ignore"):
            dynamics = linalg.expm(square * hold_time)[: x.numel()]
    if not abs(dynamics).max() < 1e100:
        raise StudyError.at("model.sample_time", "is too long: the plant runs away in one sample.")
    columns = np.cumsum([x.numel(), u.numel()])
    (A, B, E), (C, D, F), (G, H, J) = (np.hsplit(m, columns) for m in (dynamics, outputs, excess))
    slack = -at_rest[ends[1] : ends[2]]
    return LinearPlant(A=A, B=B, E=E, C=C, D=D, F=F, G=G, H=H, J=J, slack=slack), exact


def invariant_span(A: Array, B: Array, least: float = 1e-10) -> Array:
    """Orthonormal columns that span B, A B, A^2 B, ..., by Arnoldi's process."""
    basis, count = np.zeros_like(A), 0
    block = B
    while block.size and count < len(A):
        known = basis[:, :count]
        for _ in range(2):  # Once is not enough to stay orthogonal.
            block = block - known @ (known.T @ block)
        vectors, sizes, _ = np.linalg.svd(block, full_matrices=False)
        new = vectors[:, sizes > least][:, : len(A) - count]
        basis[:, count : count + new.shape[1]] = new
        count += new.shape[1]
        block = A @ new
    return basis[:, :count]


def split_modes(A: Array, radius: float) -> tuple[Array, int]:
    """Columns `V` that make `V^-1 A V` block diagonal, and how many modes lie within a radius."""
    from scipy import linalg

    T, V, inside = linalg.schur(A, sort=lambda real, imag: abs(complex(real, imag)) <= radius)
    if 0 < inside < len(A):
        first, last = slice(inside), slice(inside, None)
        coupling = linalg.solve_sylvester(T[first, first], -T[last, last], -T[first, last])
        V[:, last] += V[:, first] @ coupling
    return V, inside
