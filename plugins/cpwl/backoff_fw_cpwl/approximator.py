"""The automatic fit."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from attrs import frozen

from backoff_fw.api import Approximation, Approximator, Array, Context, Region, finite, option
from backoff_fw_cpwl.balance import decision_spans
from backoff_fw_cpwl.canonical_form import NestedForm
from backoff_fw_cpwl.fit import GraphFit
from backoff_fw_cpwl.graph import ExpressionGraph, as_matrix
from backoff_fw_cpwl.model import PIECEWISE_LINEAR, PiecewiseLinearModel

_SAMPLES = 200  # Enough to see an error to within a small factor.
_FINEST = 1e-6  # A finer tolerance would take thousands of terms for each curve.
_REFINEMENT = 4  # Each fit is this much finer than the last, and so has twice the terms.
# Where one nonlinearity feeds another their errors add up, and each gets a share of the tolerance.
_TOLERANCE_SHARES = (1, 1 / 2, 1 / 4, 1 / 16, 1 / 64)
_TRIAL_SHARE = 0.8  # Of the tolerance, so that it also holds on points that were not tried.
_EXACT = 1e-10  # A smaller error is rounding.
_LEAST_RANGE = 1e-8  # Of a term's value: that of a term that does not move.
# The shares of each decision's span, around the point, that the first fit and any fit covers.
_FIRST_REACH, _MAX_REACH = 0.05, 0.1
_NEXT_TRAVEL = 0.25  # Of the last move of the answer: how far it is likely to move again.


@frozen
class FitOptions:
    tolerance: float = option(
        0.05,
        at_least=_FINEST,
        at_most=0.5,
        doc="The first fit's error in each equation, as a share of the range of its terms.",
    )
    conservative: bool = option(
        False, doc="Fit each constraint from its safe side: never below its true excess."
    )


class CpwlApproximator(Approximator):
    """Fits a canonical piecewise-linear model to a tolerance. Kinks stay exact."""

    name = "cpwl"
    Options = FitOptions
    provides = frozenset({PIECEWISE_LINEAR})
    needs = frozenset({"continuous_model", "equations"})

    def __init__(self, context: Context, options: FitOptions) -> None:
        super().__init__(context, options)
        self._last_centre: Array | None = None

    def check_model(self) -> None:
        ExpressionGraph(self.model)  # Reading the equations refuses what cannot be fitted.

    @cached_property
    def _graph(self) -> ExpressionGraph:
        return ExpressionGraph(self.model)

    def approximate(self, region: Region) -> Approximation:
        rng = self.context.rng("cpwl")
        tolerance = max(self.options.tolerance / _REFINEMENT**region.refinement, _FINEST)
        reach = self._reach(region)
        values, trial, unseen = (
            self._finite(self._samples(region, reach, rng, fresh)) for fresh in (False, True, True)
        )
        weights = abs(as_matrix(self._graph.rows, len(values) - 1))
        scales = weights @ (np.ptp(values, axis=1) + _LEAST_RANGE * abs(values[:, 0])) + 1e-300
        for share in _TOLERANCE_SHARES:
            self.context.check_time()
            fit = GraphFit(self._graph, values, max(share * tolerance, _FINEST / _REFINEMENT))
            form = fit.form()
            if self._errors(fit, form, trial, scales).max() <= _TRIAL_SHARE * tolerance:
                break
        errors = self._errors(fit, form, unseen, scales)
        error = float(errors.max())
        poorest = self._graph.names[errors.argmax()] if error > _EXACT else ""
        point = region.point
        if self.options.conservative:
            place = np.arange(scales.size) - point.rest.size
            is_excess = (place >= 0) & (place < len(self.model.layout.constraints))
            form = fit.form(fit.errors * is_excess)
        return Approximation(
            model=PiecewiseLinearModel(self.model, form, point, values, error, poorest),
            region=region,
            error=error,
            details={"terms": form.terms, "tolerance": tolerance},
        )

    def _reach(self, region: Region) -> Array:
        """How far the decisions may move within the fit: less each time, unless they travel."""
        decisions = region.point.decisions
        spans = decision_spans(self.model.layout, decisions)
        travel = 0.0 if self._last_centre is None else abs(decisions - self._last_centre)
        self._last_centre = decisions
        least = _FIRST_REACH / 2**region.refinement * spans
        return np.clip(_NEXT_TRAVEL * travel, least, _MAX_REACH * spans)

    def _samples(
        self, region: Region, reach: Array, rng: np.random.Generator, fresh: bool
    ) -> Array:
        """Points of the region, as columns: states on the trajectories, near decisions, any step.

        The fit takes its ranges from the trajectories' own rows, and from corners. `fresh` points
        lie between the rows and inside the box.
        """
        point, layout, count = region.point, self.model.layout, _SAMPLES
        paths = [np.hstack([path.states, path.unknowns]) for path in region.trajectories]
        rows = np.vstack([point.rest, *(p for path in paths for p in (point.rest, path))])
        if fresh:
            first, share = rng.integers(len(rows), size=count), rng.random((count, 1))
            visited = rows[first] * share + rows[first - 1] * (1 - share)
        else:
            extremes = np.concatenate([rows.argmin(axis=0), rows.argmax(axis=0)])
            visited = rows[np.concatenate([extremes, rng.integers(len(rows), size=2 * count)])]
        shares = rng.random((len(visited), region.box.nominal.size))
        steps = rng.uniform(-1, 1, (len(visited), point.decisions.size))
        if not fresh:
            shares[::2], steps[::2] = shares[::2].round(), np.sign(steps[::2])
        steps *= reach
        decisions = np.clip(point.decisions + steps, layout.decisions.lower, layout.decisions.upper)
        moves = (decisions - point.decisions) @ finite(self.model.steady_states.slope(point)).T
        inputs = np.zeros((len(visited), layout.inputs.size))
        disturbances = region.box.at(shares)
        if region.box.uncertainty:
            disturbances = region.box.latin_hypercube(rng, len(shares))
            if not fresh:
                disturbances[::2] = region.box.random_corners(rng, len(shares[::2]))
        others = [visited + moves, decisions, inputs, disturbances, point.rest + moves]
        centre = [point.rest, point.decisions, inputs[0], region.box.nominal, point.rest]
        return np.vstack([np.concatenate(centre), np.hstack(others)]).T

    def _finite(self, samples: Array) -> Array:
        """The graph's values at those of the samples that lie in the model's domain."""
        values = self._graph.evaluate(samples)
        return values[:, np.isfinite(values).all(axis=0)]

    def _errors(self, fit: GraphFit, form: NestedForm, values: Array, scales: Array) -> Array:
        """The largest distance from each of the model's own equations, as a share of its scale."""
        samples = values[: self._graph.variables]
        true = self._graph.function(samples).full()
        distances = abs(form.evaluate(samples) - true).max(axis=1)
        # A product that stays at zero has no scale, and its two squares cancel only to rounding.
        return np.where(distances > _EXACT * fit.errors, distances, 0) / scales
