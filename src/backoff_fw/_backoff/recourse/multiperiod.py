"""The best design against a list of disturbances, each with a setting of its own."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array
from backoff_fw._backoff.infeasibility import least_violation
from backoff_fw._backoff.iterate import Iterate
from backoff_fw._backoff.recourse.problem import RecourseProblem, Setting
from backoff_fw._backoff.settled_plant import Settled, as_vector
from backoff_fw._backoff.steady_simulator import SteadySimulator
from backoff_fw._backoff.trust_region import TrustRegion
from backoff_fw._models.layout import Constraint, Variable, Variables
from backoff_fw._models.model import ExplicitModel, Model
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._models.symbols import Symbols, Values
from backoff_fw._plugins.context import Context

_BINDS = 1e-5  # Of a limit's scale. With more room, its dual is an interior-point solver's trace.


class MultiperiodDesign:
    """One model without disturbances (Halemane and Grossmann, 1983), and a trust region on it.

    Its first period is the plant at rest. Each setting adds a copy of the adjustable decisions, of
    the settled state and of the limits. With states, each period has one more limit, whose *rise*
    is the instability: an eigenvalue is no expression, and so comes to the master as cuts.
    """

    def __init__(
        self, problem: RecourseProblem, settings: Sequence[Setting], tightening: Array
    ) -> None:
        self._recourse = recourse = problem.recourse
        self._point, self._settings, self._periods = problem.point, settings, 1 + len(settings)
        self._limits = self._periods * tightening.size
        self._origin = self._stacked(self._point.decisions, (s.decisions for s in settings))
        self._widths = self._stacked(problem.steps, [problem.steps] * len(settings))
        model = self._model(recourse.context.model)
        context = self._context = Context(recourse.context._run, model, {})
        context.simulator = SteadySimulator(context, self._with_instability)
        extra = np.ones(self._periods * recourse.has_states)
        start = Iterate(
            context, model.layout.decisions.nominal, [np.zeros(0)] * recourse.has_states
        )
        self._tightening = np.append(np.tile(tightening, self._periods), 0 * extra)
        self.region = TrustRegion(
            start,
            np.append(np.tile(problem.scales, self._periods), extra),
            self._tightening,
        )

    def decisions(self) -> list[Array]:
        """The model's own, in each period."""
        ranges = self._recourse.context.model.layout.decisions
        periods = self._by_period(self.region.iterate.point.decisions)
        return [np.clip(period, ranges.lower, ranges.upper) for period in periods]

    def prices(self) -> Array:
        """Each limit's, over all periods."""
        region = self.region
        prices = region.prices * (
            region.iterate.excess + self._tightening > -_BINDS * region.scales
        )
        return np.asarray(prices[: self._limits].reshape(self._periods, -1).sum(axis=0))

    def is_held_by_stability(self) -> bool:
        return bool(self.region.prices[self._limits :].any())

    def is_proven_unsafe(self) -> bool:
        iterate, model = self.region.iterate, self._recourse.context.model
        if self._tightening.any() or not model.is_affine or model.steady_states.imbalances.numel():
            return False
        gradients = [iterate.gradient_at_rest(row) for row in range(self._limits)]
        rows = np.column_stack([gradients, iterate.at_rest[: self._limits]])
        rows /= self.region.scales[: self._limits, None]
        return least_violation(self._context, iterate.point.decisions, rows, rows[:0]).is_proven

    def _by_period(self, moves: Array) -> list[Array]:
        """The decisions of each, for the stacked ones: moves from the start, in natural steps."""
        count, columns = self._point.decisions.size, self._recourse.columns
        stacked = self._origin + self._widths * moves
        periods = np.tile(stacked[:count], (self._periods, 1))
        periods[1:, columns] = stacked[count:].reshape(-1, columns.size)
        return list(periods)

    def _stacked(self, first: Array, others: Iterable[Array]) -> Array:
        return np.concatenate([first, *(other[self._recourse.columns] for other in others)])

    def _model(self, model: Model) -> Model:
        layout, point, recourse = model.layout, self._point, self._recourse
        lower, upper = (
            tuple((self._stacked(end, [end] * len(self._settings)) - self._origin) / self._widths)
            for end in (layout.decisions.lower, layout.decisions.upper)
        )
        decisions = [Variable("(moves)", size=len(lower), lower=lower, upper=upper)]
        unknowns = [*layout.unknowns.with_nominal(point.unknowns)]
        for number, setting in enumerate(self._settings):
            unknowns += as_vector(f"(period {number})", setting.settled.root)
        stability = (Constraint("(stability)"),) * self._periods * recourse.has_states
        stacked = evolve(
            layout,
            states=layout.states.with_nominal(point.states),
            unknowns=Variables(unknowns),
            decisions=Variables(decisions),
            disturbances=Variables(),
            constraints=layout.constraints * self._periods + stability,
        )
        s = Symbols.of(stacked)
        symbols = np.fromiter(ca.vertsplit(s.decisions), dtype=object)
        first, *others = (ca.vertcat(*period) for period in self._by_period(symbols))
        own, *roots = ca.vertsplit(s.unknowns, [0, *self._ends()])
        rest = s.rest[: point.rest.size, 0]
        values = Values(
            *model.equations(s.states, own, first, s.inputs, layout.disturbances.nominal, rest)
        )
        copies = [
            recourse.plant.copy(root, ca.vertcat(u, setting.disturbance, rest))
            for root, u, setting in zip(roots, others, self._settings, strict=True)
        ]
        values = values._replace(
            residuals=[values.residuals, *(copy.residuals for copy in copies)],
            excess=[values.excess, *(copy.excess for copy in copies), -np.ones(len(stability))],
        )
        return ExplicitModel(stacked, s.equations(**values._asdict()))

    def _ends(self) -> list[int]:
        """Where each period's unknowns end."""
        sizes = [self._point.unknowns.size, *(s.settled.root.size for s in self._settings)]
        return np.cumsum(sizes).tolist()  # type: ignore[no-any-return]

    def _with_instability(self, point: OperatingPoint, none: Array) -> Array:
        excess = self._context.simulator.algebra.excess(point, none, point.states, point.unknowns)
        first, *others = self._by_period(point.decisions)
        own, *roots = np.split(point.unknowns, self._ends()[:-1])
        nominal = evolve(point, decisions=first, unknowns=own)
        periods = [self._recourse.plant.at_rest(nominal)] + [
            Settled(root, np.concatenate([u, setting.disturbance, nominal.rest]))
            for root, u, setting in zip(roots, others, self._settings, strict=True)
        ]
        excess[self._limits :] = [self._recourse.instability(settled) for settled in periods]
        return excess
