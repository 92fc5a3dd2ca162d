"""The back-off on a piecewise-linear model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Self

from attrs import evolve, frozen

from backoff_fw.api import (
    Algebra,
    Array,
    BackoffProblem,
    Candidate,
    Context,
    CuttingPlaneOptimizer,
    Iterate,
    TimeLimitError,
    TrustRegion,
    excess_scales,
    option,
)
from backoff_fw_cpwl.balance import Balance
from backoff_fw_cpwl.budget import is_spent
from backoff_fw_cpwl.model import PIECEWISE_LINEAR, PiecewiseLinearModel
from backoff_fw_cpwl.sector_walk import SectorWalk

_AIM = 1e-8  # Exact responses have no noise. Ten times this is what LP solvers resolve.
_AIM_OF_ERROR = 1e-3  # Of a large fit: closer to a limit, its steps only chase the fit's ripples.


@frozen
class WalkOptions:
    tolerance: float = option(
        1e-5,
        above=0,
        at_most=0.1,
        doc="The gain at which it stops, as a share of what one decision does to the objective.",
    )
    iterations: int = option(
        300, at_least=1, doc="The most searches, and the most walks between two of them."
    )


class SectorWalkOptimizer(CuttingPlaneOptimizer):
    """Solves an LP in each sector of the steady state, against the linearised worst cases.

    This is algorithm 4 of Figueroa and Desages (2003). The paper repeats its LP until D and E
    hold; the trust region makes that converge.
    """

    name = "sector_walk"
    Options = WalkOptions
    needs = frozenset({PIECEWISE_LINEAR})
    exact_gradients = True

    def optimize(self, problem: BackoffProblem) -> Candidate:
        self.max_rounds = self.max_steps = self.options.iterations
        self._walks: list[SectorWalk] = []
        found = super().optimize(problem)
        if found.status == "limit" and is_spent(self.context):
            raise TimeLimitError(found.message)  # As a mere `limit`, it would get a finer fit.
        if found.status == "limit" and self.context.seconds_left() > 0:
            message = "The walk did not converge. Raise plugins.optimizer.iterations."
            found = evolve(found, message=message)
        sectors = {sector for walk in self._walks for sector in walk.visited}
        lps = sum(walk.lps for walk in self._walks)
        return evolve(found, details={"sectors": len(sectors), "lps": lps})

    def iterate(self, decisions: Array, scenarios: list[Array]) -> Iterate:
        return _SectorIterate(self.context, decisions, scenarios, self._model.balance)

    def scales(self, start: Iterate, swing: Array) -> Array:
        return excess_scales(Algebra(self._model.source), start.point, swing)

    def trust_region(
        self, start: Iterate, scales: Array, tightening: Array
    ) -> TrustRegion[Iterate]:
        self._walks.append(walk := SectorWalk(self.context, self._model.balance, start.point))
        aim = max(_AIM, _AIM_OF_ERROR * self._model.error * self._model.form.is_large)
        optimality = self.options.tolerance
        return TrustRegion(start, scales, tightening, walk, aim=aim, optimality=optimality)

    @cached_property
    def _model(self) -> PiecewiseLinearModel:
        return PiecewiseLinearModel.of(self.model)


class _SectorIterate(Iterate):
    """Takes the excess at rest from the balance, since a fit's symbolic form is slow to build."""

    whole_peaks = True  # As in the paper. A cut on a rise would give a peak each kink of the rest.

    def __init__(
        self, context: Context, decisions: Array, scenarios: Sequence[Array], balance: Balance
    ) -> None:
        self._balance = balance
        super().__init__(context, decisions, scenarios)

    def moved(self, decisions: Array) -> Self:
        return type(self)(self.context, decisions, self.scenarios, self._balance)

    def excess_at_rest(self) -> Array:
        # A simulator refuses a rest that is unstable, however calm it looks.
        self.context.simulator.respond(self.point, self._balance.layout.disturbances.nominal)
        return self._balance.excess(self.point)
