"""Changes of tuning that may remove what the analysis found, tried from the smallest up."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from attrs import evolve

from backoff_fw.api import (
    ClosedLoop,
    Context,
    SolverError,
    Stability,
    StudyError,
    TimeLimitError,
    Variables,
)
from backoff_fw_stability.modes import faulty_sets, is_mu_fault
from backoff_fw_stability.qdmc import QdmcProblem, steady_states
from backoff_fw_stability.tuning import Qdmc

Change = dict[str, Any]
"""New values for keys of `[controller]`."""

_MAX_ANALYSES = 6  # Each is slow. Twice as many while there is neither a faulty set nor a remedy.
# The sizes of each kind of change grow geometrically, from slight to drastic.
_SHIFTS = (1, 2, 4, 8, 16)  # Of a window, in samples.
# A weight times the first, but at least the input's weighted gain times the second.
_WEIGHTS = ((1.5, 0.03), (2, 0.1), (3, 0.3), (5, 1), (10, 3))
# The output's weight times the first, but at most the present soft weight over the second.
_SOFT_WEIGHTS = ((30, 2), (10, 4), (3, 10), (1, 30))


class Retuner:
    """Makes each kind of change larger until the study's analyzer finds that the fault is gone."""

    def __init__(
        self, context: Context, problem: QdmcProblem, tuning: Qdmc, first: Stability
    ) -> None:
        self._context, self._problem, self._tuning, self._first = context, problem, tuning, first
        self._faulty = faulty_sets(first.evidence.get("active_sets"))
        involved = self._faulty or faulty_sets(first.evidence.get("later_sets"))
        self._limits = {name.rpartition("(k")[0] for entry in involved for name in entry["active"]}
        self._analyses = 0

    def trials(self) -> list[dict[str, Any]]:
        """Every change that was tried, the smallest first."""
        kinds = [*self._windows(), *self._weights(), self._horizon(), self._softer()]
        trials, solved = [], set[int]()
        for size, kind in itertools.product(range(len(_SHIFTS)), range(len(kinds))):
            if kind in solved or size >= len(kinds[kind]):
                continue
            if self._analyses >= _MAX_ANALYSES * (1 if solved or self._faulty else 2):
                break
            change = kinds[kind][size]
            try:
                loop = self._problem.loop(evolve(self._tuning, **change))
            except StudyError:  # That tuning has no single best plan.
                continue
            try:
                trial = self._judge(ClosedLoop(predictive=loop, previous=self._first))
            except TimeLimitError:
                self._context.warn("The time limit passed before all changes of tuning were tried.")
                break
            except SolverError as error:
                self._context.warn(f"A change of tuning could not be judged. {error}")
                continue
            trials.append({"change": change, **trial})
            if trial["removes"]:
                solved.add(kind)
        return trials

    def _judge(self, loop: ClosedLoop) -> dict[str, Any]:
        """By the relevant sets where the analyzer lists them, and otherwise by its verdict."""
        found = self._context.analyzer.analyze(loop)
        self._context.check_time()
        sets, share = found.evidence.get("active_sets"), found.evidence.get("infeasible_share")
        is_complete = found.evidence.get("complete", True)
        # An analyzer that ended before it knew even that share has cost next to nothing.
        self._analyses += is_complete or share is not None
        left = faulty_sets(sets)
        # Where unstable sets were the fault, a mu above 1 is progress, and shows in the verdict.
        is_progress = is_mu_fault(left) and not is_mu_fault(self._faulty)
        if sets == [] or (left and not is_progress):
            return {"removes": False, "verdict": None, "infeasible_share": share}
        is_gone = bool(sets and self._faulty) or found.verdict in ("stable", "no_instability_found")
        removes = is_gone and is_complete
        return {"removes": removes, "verdict": found.verdict, "infeasible_share": share}

    def _outputs(self) -> list[int]:
        """The limited outputs that the faulty sets hold, or else all."""
        outputs = self._problem.layout.outputs
        limited = np.flatnonzero(np.isfinite(outputs.lower) | np.isfinite(outputs.upper)).tolist()
        return [i for i in limited if outputs.labels[i] in self._limits] or limited

    def _windows(self) -> Iterator[list[Change]]:
        """Windows that start later, and windows that end later."""
        tuning, layout = self._tuning, self._problem.layout
        spans = {layout.outputs.labels[i]: tuning.steps(layout)[i] for i in self._outputs()}
        horizon = tuning.prediction_horizon
        for first, last in ((1, 0), (0, 1)):
            changes, before = [], {name: (span[0], span[-1]) for name, span in spans.items()}
            for shift in _SHIFTS:
                windows = {}
                for name, span in spans.items():
                    start = min(span[0] + first * shift, horizon)
                    windows[name] = (start, max(start, min(span[-1] + last * shift, horizon)))
                if windows != before:
                    changes.append({"windows": tuning.windows | windows})
                before = windows
            yield changes

    def _weights(self) -> Iterator[list[Change]]:
        """More weight, in steps of each input's weighted gain, so that units do not matter."""
        layout, model = self._problem.layout, self._problem.model
        weights = self._tuning.weights("output_weight", layout)
        gains = np.linalg.norm(weights[:, None] * (model.C @ steady_states(model)), axis=0)
        for key in ("move_weight", "input_weight"):
            now = self._tuning.weights(key, layout)
            yield [
                {key: _figures(layout.inputs, np.maximum(factor * now, share * gains))}
                for factor, share in _WEIGHTS
            ]

    def _horizon(self) -> list[Change]:
        moves = self._tuning.control_horizon
        return [{"control_horizon": fewer} for fewer in range(moves - 1, 0, -1)]

    def _softer(self) -> list[Change]:
        """Soft limits on all outputs, ever softer."""
        layout, tuning = self._problem.layout, self._tuning
        weights, now = (tuning.weights(key, layout) for key in ("output_weight", "soft_weight"))
        weights = np.where(weights > 0, weights, weights.max() or 1)
        return [
            {"soft_weight": _figures(layout.outputs, np.minimum(share * weights, now / divisor))}
            for share, divisor in _SOFT_WEIGHTS
            if self._outputs()
        ]


def _figures(variables: Variables, values: Any) -> float | dict[str, float]:
    """Rounded as a user would write them."""
    figures = [float(f"{value:.2g}") for value in values]
    return (
        figures[0] if len(set(figures)) == 1 else dict(zip(variables.labels, figures, strict=True))
    )
