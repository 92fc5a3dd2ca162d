"""The one signature that every model's equations have."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca

from backoff_fw._models.layout import Layout


class Values(NamedTuple):
    """What the equations give. `dynamics` are the rates, or a sampled model's next state."""

    dynamics: Any
    residuals: Any
    excess: Any
    objective: Any
    outputs: Any


class Symbols(NamedTuple):
    """What the equations take. `rest` is the states, then the unknowns, at the operating point."""

    states: Any
    unknowns: Any
    decisions: Any
    inputs: Any
    disturbances: Any
    rest: Any

    @classmethod
    def of(cls, layout: Layout) -> Symbols:
        """Fresh CasADi symbols of the layout's sizes."""
        sizes = (guess.size for guess in layout.guesses)
        return cls(*map(ca.SX.sym, cls._fields, sizes))

    def equations(
        self,
        *,
        dynamics: Any = (),
        residuals: Any = (),
        excess: Any = (),
        objective: Any = 0,
        outputs: Any = (),
    ) -> Any:
        """The CasADi function for `Model.equations`. Each value is a column or a list of them."""
        columns = [
            ca.densify(ca.vertcat(ca.SX(0, 1), *(v if isinstance(v, list | tuple) else [v])))
            for v in (dynamics, residuals, excess, objective, outputs)
        ]
        return ca.Function("equations", list(self), columns, self._fields, Values._fields)
