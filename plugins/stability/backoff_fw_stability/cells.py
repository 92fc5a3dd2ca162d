"""A certificate that follows every start at once, for a plant without gain errors.

While one set is active the state is affine in the start, so a polytope of starts stays in the set's
region if its vertices do. A polytope that straddles a facet is cut there. It is done with once a
Lyapunov function of its piece shows that it converges without ever leaving the region.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import scipy
from attrs import frozen

from backoff_fw.api import Array
from backoff_fw_stability.locator import Locator
from backoff_fw_stability.polytope import TOLERANCE, Polytope
from backoff_fw_stability.program import Active, Program

ACCURACY = 1e-7
"""The share of a limit by which a piece may miss the QP's conditions, as a solver's answer may."""

_WORK = 12_000
_STRIDE = 32


@frozen(eq=False)
class _Cell:
    starts: Polytope
    state: Array
    """As a map of the start."""
    active: Active = ()


class _Motion:
    """The loop while one set stays active: `z+ = A z + forcing start`."""

    def __init__(self, program: Program, active: Active) -> None:
        piece = program.piece(active)
        assert piece is not None
        self.A = program.loop.A + program.B @ program.law(piece)
        self.forcing = program.starts.forcing.copy()
        offset = program.free_offset + piece.moves @ program.offset[piece.indices]
        self.forcing[:, -1:] += program.B @ offset
        self._slopes = program.margins(piece, program.by_state)
        self._margins = program.margins(piece, program.offset)
        # Poles at 1 that nothing drives only leave the place of rest open.
        gap = np.eye(len(self.A)) - self.A
        right, left = (scipy.linalg.null_space(side, rcond=1e-12) for side in (gap, gap.T))
        self._drift = right @ np.linalg.pinv(left.T @ right, rcond=1e-9) @ left.T
        self._energy = _energy(self.A - self._drift, self._slopes)
        self._to_rest = None if self._energy is None else np.linalg.inv(gap + self._drift)

    def margins(self, state: Array) -> Array:
        margins = self._slopes @ state
        margins[:, -1:] += self._margins
        return np.asarray(margins)

    def converges_inside(self, cell: _Cell) -> bool:
        """Whether no margin can ever lose more than it has at rest."""
        if self._energy is None or self._to_rest is None:
            return False
        change, vertices = self.A @ cell.state + self.forcing - cell.state, cell.starts.vertices
        if abs(self._drift @ change).max() > 1e-12 * abs(cell.state).max():
            return False
        way = self._to_rest @ change
        loss = np.linalg.norm(self._energy @ way @ vertices, axis=0)
        return bool((self.margins(cell.state + way) @ vertices + ACCURACY >= loss).all())


def _energy(A: Array, C: Array) -> Array | None:
    """R with `|R z|^2 = sum of |C A^k z|^2` over all k, or None unless `A` is stable."""
    factor, power = C, A
    for _ in range(20):
        if (size := abs(power).max()) < 1e-18:
            return factor
        if size > 1e12:
            break
        factor, power = np.linalg.qr(np.vstack([factor, factor @ power])).R, power @ power
    return None


class Cells:
    """After `follow`: the sets that were met, and a start whose QP became infeasible, if any."""

    def __init__(self, program: Program) -> None:
        self._program, self._locator = program, Locator(program)
        self._motion = lru_cache(maxsize=32)(lambda active: _Motion(program, active))
        self.met: set[Active] = set()
        self.lost: Array | None = None
        self.count = 0

    def follow(self) -> bool:
        """Whether every start keeps a feasible QP and settles. False also if that is too costly."""
        program = self._program
        cells = [_Cell(Polytope.cube(program.starts.dimension), program.starts.first)]
        while cells:
            program.context.check_time()
            cell = cells.pop()
            center = cell.starts.center
            excess = program.excess(cell.state @ center[:, None])
            (active,), _, lost = self._locator.locate(excess, [cell.active])
            if lost:
                self.lost = center
            built = self._motion.cache_info().misses * (1 + len(program.B) ** 2 // 400)
            if lost or self._locator.work + built > _WORK:
                return False
            self.met.add(active)
            cells += self._advance(_Cell(cell.starts, cell.state, active))
        return True

    def _advance(self, cell: _Cell) -> list[_Cell]:
        """What is left to follow after a stride in the cell's piece."""
        motion, starts, state = self._motion(cell.active), cell.starts, cell.state
        for step in range(_STRIDE):
            margins = motion.margins(state) @ starts.vertices
            if margins.min(initial=0) >= -ACCURACY:
                state = motion.A @ state + motion.forcing
                continue
            values = margins[margins.min(axis=1).argmin()]
            if step or values.max() <= TOLERANCE:
                return [_Cell(starts, state, cell.active)]
            return [_Cell(starts.cut(sign * values), state, cell.active) for sign in (-1, 1)]
        later = _Cell(starts, state, cell.active)
        if not abs(state).max() < 1e100:
            self._locator.work += _WORK
        elif motion.converges_inside(later):
            self.count += 1
            return []
        return [later]
