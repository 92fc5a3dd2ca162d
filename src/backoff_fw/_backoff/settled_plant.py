"""Where a plant comes to rest under any disturbance, as the root of its equations."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array, finite
from backoff_fw._models.algebraic import Algebra
from backoff_fw._models.dependence import reaches
from backoff_fw._models.jacobian import Jacobian
from backoff_fw._models.layout import Variable, Variables
from backoff_fw._models.model import Model
from backoff_fw._models.steady import OperatingPoint, SteadyStates
from backoff_fw._models.symbols import Symbols, Values


class Settled(NamedTuple):
    """A `root` of the steady equations under `held`: the decisions, a disturbance and the rest."""

    root: Array
    held: Array


class SettledCopy(NamedTuple):
    """A settled state as more unknowns of a model, with their equations and what follows."""

    residuals: Any
    excess: Any
    objective: Any


class SettledPlant:
    """`steady` are the steady states of the model with all that `Algebra` holds as its decisions.

    A state with `initial` settles too, unless nothing reads it, as with a totaliser.
    """

    def __init__(self, model: Model, equations: Any) -> None:
        self._model, layout = model, model.layout
        is_read = reaches(model, "states", ("dynamics", "residuals", "excess", "objective"))
        states = Variables(
            evolve(x, pinned=x.pinned and not is_read[layout.states.spans[x.name]].any())
            for x in layout.states
        )
        rest = [
            Variable(f"(rest {index})", lower=value, upper=value, nominal=value)
            for index, value in enumerate(layout.guesses[-1])
        ]
        held = Variables([*layout.decisions, *layout.disturbances, *rest])
        own = evolve(layout, states=states, decisions=held, disturbances=Variables())
        s = Symbols.of(own)
        ends = np.cumsum([0, layout.decisions.size, layout.disturbances.size, len(rest)])
        u, w, at_rest = ca.vertsplit(s.decisions, ends.tolist())
        values = Values(*equations(*s._replace(decisions=u, disturbances=w, rest=at_rest)))
        self.steady = SteadyStates(own, s.equations(**values._asdict()))
        self._is_free = states.stack("pinned") == 0

    def at_rest(self, point: OperatingPoint) -> Settled:
        held = Algebra.hold(point, self._model.layout.disturbances.nominal)
        return Settled(self.steady.variables_of(point), held)

    def follow(self, start: Settled, held: Array, *, jump: bool = True) -> Settled | None:
        """On the same branch, and with `jump` past its end; or None, without a steady state."""
        roots = self.steady.roots
        root = roots.follow(start.root, start.held, held, jump=jump or roots.are_linear)
        return None if root is None else Settled(root, held)

    def objective(self, settled: Settled) -> float:
        return float(self.steady._scores(*settled)[0][0])

    def excess(self, settled: Settled) -> Array:
        return self.steady._scores(*settled)[1]

    def jacobians(self, settled: Settled) -> tuple[Array, Array]:
        """Those of the root and of the excess, by `held`."""
        total = finite(self._jacobian(*settled))
        return total[: settled.root.size], total[settled.root.size :]

    def growth_rate(self, settled: Settled, damping: float = 0.0) -> float:
        """That of the least stable mode. Conserved amounts and totalisers do not count.

        An oscillation counts as growing unless it has the `damping` ratio.
        """
        layout, free = self._model.layout, self._is_free
        states, unknowns, _ = np.split(settled.root, np.cumsum([free.size, layout.unknowns.size]))
        poles = self._algebra.poles(states, unknowns, settled.held)
        poles = poles[np.argsort(abs(poles))][self.steady.imbalances.numel() + np.sum(~free) :]
        return float(np.max(poles.real + damping * abs(poles.imag), initial=-np.inf))

    def copy(self, unknowns: Any, held: Any) -> SettledCopy:
        """For symbols of the root, and expressions for what is held."""
        return SettledCopy(*self._function(unknowns, held))

    @cached_property
    def _function(self) -> Any:
        steady = self.steady
        values = [steady.equations, steady.values.excess, steady.values.objective]
        return ca.Function("settled", [steady.variables, steady.decisions], values)

    @cached_property
    def _jacobian(self) -> Jacobian:
        steady = self.steady
        values = [ca.SX(0, 1), steady.equations, steady.values.excess]
        arguments = [steady.variables, steady.decisions]
        return Jacobian(arguments, values, steady.decisions, steady.variables)

    @cached_property
    def _algebra(self) -> Algebra:
        return Algebra._of(self._model)


def as_vector(name: str, values: Array) -> list[Variable]:
    """One variable with these guesses; or none, if there are none."""
    return [Variable(name, size=values.size, nominal=tuple(values))] if values.size else []
