"""The Model interface."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Set
from functools import cached_property
from types import MappingProxyType
from typing import Any

import casadi as ca
from attrs import field, frozen

from backoff_fw._arrays import Array
from backoff_fw._component import Component
from backoff_fw._models.conditions import has_switches, with_mixing
from backoff_fw._models.guards import guarded
from backoff_fw._models.layout import Layout
from backoff_fw._models.steady import SteadyStates
from backoff_fw._models.symbols import Symbols, Values


@frozen(eq=False, kw_only=True)
class StateSpace:
    """`x+ = A x + B inputs + S decisions + E disturbances`, with outputs `C x`.

    Where there is a `D`, the outputs also have `D` times the inputs, decisions and disturbances.
    Each gain error `e` in [-1, 1] adds `e * gain_errors[name]` to `C`.
    """

    A: Array
    B: Array
    S: Array
    E: Array
    C: Array
    D: Array | None = None
    gain_errors: Mapping[str, Array] = field(factory=dict)


class Model(Component):
    """Names a plant's variables, and gives its equations.

    A subclass is built from `[model]`, read into its `Options`. It raises `StudyError` from
    `__init__` for what types alone cannot catch.
    """

    unused_parameters: frozenset[str] = frozenset()
    """Parameters that no equation reads, so that a misspelt `--set` can be refused."""

    keys_read: Mapping[str, Set[str]] = MappingProxyType({})
    """`Scope.keys_read`, so that a parameter or definition that serves nothing gets a warning."""

    files: Mapping[str, str] = MappingProxyType({})
    """The SHA-256 of each file that the result cannot hold, by the study's name for it."""

    def __init__(self, options: Any = None) -> None:
        self.options = options

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """The variables and the constraints."""

    @property
    @abstractmethod
    def equations(self) -> Any:
        """A CasADi function from `Symbols` to `Values`, which also gives every derivative."""

    @property
    def matrices(self) -> StateSpace | None:
        """The matrices of a sampled linear model."""
        return None

    def with_gain_errors(self) -> Model:
        """The model with each of its `matrices.gain_errors` as one more, constant disturbance."""
        return self

    @cached_property
    def capabilities(self) -> frozenset[str]:
        """What the class provides, and what follows from the equations."""
        own = {"sampled_model" if self.layout.sampled else "continuous_model"}
        if self.matrices is not None:
            own.add("linear_model")
        if "native_code" not in self.provides:
            own.add("equations")
        return self.provides | own

    @cached_property
    def steady_states(self) -> SteadyStates:
        """The operating point for any decisions."""
        return SteadyStates(self.layout, self._guarded)

    @cached_property
    def _guarded(self) -> Any:
        """The equations as solvers and integrators take them."""
        return guarded(self.layout, with_mixing(self.layout, self.equations))

    @cached_property
    def _has_switches(self) -> bool:
        return has_switches(self.equations)

    def symbolic(self) -> tuple[Symbols, Values]:
        """Fresh symbols, and the equations' values in them."""
        symbols = Symbols.of(self.layout)
        return symbols, Values(*self.equations(*symbols))

    @cached_property
    def is_affine(self) -> bool:
        """Whether the dynamics, residuals and constraints are affine in all variables at once."""
        symbols, values = self.symbolic()
        everything = ca.vertcat(*symbols)
        jacobian = ca.jacobian(ca.vertcat(*values[:3]), everything)
        # Step functions have a zero derivative, so the Jacobian alone would call them affine.
        return bool(jacobian.is_constant() and ca.vertcat(*values[:3]).is_smooth())


class ExplicitModel(Model):
    """A model from a ready layout and ready equations, such as an approximator makes."""

    name = "explicit"

    def __init__(self, layout: Layout, equations: Any, matrices: StateSpace | None = None) -> None:
        super().__init__()
        self._layout, self._equations, self._matrices = layout, equations, matrices

    @property
    def layout(self) -> Layout:
        return self._layout

    @property
    def equations(self) -> Any:
        return self._equations

    @property
    def matrices(self) -> StateSpace | None:
        return self._matrices
