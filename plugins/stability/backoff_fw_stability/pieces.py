"""What each active set would do to the loop if it stayed active: its poles, and mu."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from attrs import define

from backoff_fw_stability.mu import Mu, Robustness
from backoff_fw_stability.program import Active, Piece, Program

# A double pole at 1 is computed only to the root of the machine's precision.
_ON_CIRCLE = 1e-6


@define(eq=False)
class Law:
    """A linear controller in the loop. Sets that differ only in the sides of limits share one."""

    piece: Piece
    poles: Any
    mu: Mu | None = None

    @property
    def radius(self) -> float:
        return float(abs(self.poles).max())

    @property
    def kind(self) -> Literal["stable", "marginal", "unstable"]:
        """A pole at 1 is an input that rests on a limit or ramps at one, and is a class apart."""
        outer = self.poles[abs(self.poles) > 1 - _ON_CIRCLE]
        if not outer.size:
            return "stable"
        return "marginal" if abs(outer - 1).max() < _ON_CIRCLE else "unstable"

    @property
    def is_fragile(self) -> bool:
        """Whether a gain error within its range makes it unstable."""
        return self.mu is not None and self.mu.lower > 1


class Laws:
    """The law of each set that was asked for, each worked out once."""

    def __init__(self, program: Program, *, above_one_only: bool) -> None:
        self._program, self._robustness = (
            program,
            Robustness(program, above_one_only=above_one_only),
        )
        self._by_slopes: dict[bytes, Law] = {}
        self.known: dict[Active, Law] = {}

    def of(self, active: Active) -> Law:
        program = self._program
        if active not in self.known:
            piece = program.piece(active)
            assert piece is not None
            slopes = program.law(piece)
            key = slopes.astype(np.float32).tobytes()
            if key not in self._by_slopes:
                program.context.check_time()
                poles = np.linalg.eigvals(program.loop.A + program.B @ slopes)
                self._by_slopes[key] = Law(piece, poles)
            self.known[active] = self._by_slopes[key]
        return self.known[active]

    def with_mu(self, active: Active) -> Law:
        law = self.of(active)
        if law.mu is None and law.kind != "unstable":
            self._program.context.check_time()
            law.mu = self._robustness.mu(law.piece, law.poles)
        return law
