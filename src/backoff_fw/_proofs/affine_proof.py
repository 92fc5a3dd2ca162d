"""The worst case of an affine plant: by superposition, the sum of that of each kind of motion."""

from __future__ import annotations

import math

import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array
from backoff_fw._errors import TimeLimitError
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.disturbances import Signal
from backoff_fw._proofs.affine_plant import AffinePlant, Channel
from backoff_fw._proofs.contributions import AnySignal, Contribution, LimitedRate, Steps
from backoff_fw._proofs.global_search import GlobalSearch
from backoff_fw._proofs.proof import OUT_OF_TIME, NoProofError, Proof
from backoff_fw._proofs.step_curve import DEGREE, Modes, StepCurve, step_curve
from backoff_fw._proofs.support import Support
from backoff_fw._study.settings import BackoffSettings

_MOST_ROUNDS = 400  # Most halve the pieces, and need twenty. In a set, each may be one search.
_GAIN_ROUNDING = 1e-15  # Of the terms that a steady gain is solved from.
_MOTIONS = {
    "step": "every step",
    "constant": "every constant value",
    "any": "every signal",
}


class AffineProof:
    """`enough` is the share of its scale below which a limit's bound is not made tighter."""

    def __init__(self, context: Context, plant: AffinePlant, scales: Array, enough: float) -> None:
        self._context, self._box, self._enough = context, context.box, enough
        scales = scales[plant.limits]
        self._plant = evolve(
            plant,
            C=plant.C / scales[:, None],
            D=plant.D / scales[:, None],
            at_rest=plant.at_rest / scales,
        )
        settings = context.settings_as(BackoffSettings)
        self._is_steady = not (settings.transients and plant.A.size)
        self._end = (
            math.inf if self._is_steady or settings.beyond_horizon else settings.horizon or 0
        )
        self._search = GlobalSearch(context)
        self._support = Support(context, self._search)
        self._modes: dict[bytes, Modes] = {}
        self._drifts = False

    def run(self) -> Proof:
        constraints, obstacle = self._context.model.layout.constraints, ""
        bounds, scenarios = np.full(len(constraints), -np.inf), list[Array]()
        for row, limit in enumerate(self._plant.limits):
            try:
                bound, found = self._bound(row, constraints[limit].name)
            except (NoProofError, TimeLimitError) as error:  # Another limit may be seen to break.
                obstacle = obstacle or (
                    str(error) if isinstance(error, NoProofError) else OUT_OF_TIME
                )
                bound, found = np.inf, []
            bounds[limit] = np.maximum(bounds[limit], bound)
            scenarios += found
        grounds = "The plant is affine at these decisions, so its worst case is known exactly"
        if not self._is_steady:
            grounds += ", also between samples"
        if self._support.is_searched:
            grounds += (
                f". The set was bounded by the solver {self._search.name}, within its tolerances"
            )
        grounds += ". The arithmetic is floating point, with an allowance for its rounding."
        return Proof(
            bounds=bounds,
            scope=self._scope(),
            grounds=grounds,
            scenarios=scenarios,
            obstacle=obstacle,
        )

    def _bound(self, row: int, name: str) -> tuple[float, list[Array]]:
        self._context.check_time()
        self._context.progress(f"Proving: {name}")
        parts, fixed = self._contributions(row, name)
        for _ in range(_MOST_ROUNDS):
            self._context.check_time()
            if fixed + sum(part.bound for part in parts) <= self._enough:
                break
            if not sum(part.refine() for part in parts):
                break
        is_broken = self._plant.at_rest[row] + sum(part.reached for part in parts) > self._enough
        return fixed + sum(part.bound for part in parts), self._scenarios(
            parts
        ) if is_broken else []

    def _scope(self) -> str:
        box = self._box
        where = "the ranges" if box.uncertainty is None else "the uncertainty set"
        if self._is_steady:
            return f"in the steady state, for every value of the disturbances in {where}"
        kinds = [words for motion, words in _MOTIONS.items() if box.having(motion).any()]  # type: ignore[arg-type]
        text = "at any time" if self._end == math.inf else "up to the horizon"
        text += f", for {' and '.join(kinds) or 'the nominal disturbance'} in {where}"
        text += ", at up to its max_rate" * bool(np.isfinite(box.max_rate).any())
        return text + ", where steps come as the plant starts" * self._drifts

    def _contributions(self, row: int, name: str) -> tuple[list[Contribution], float]:
        """Those of one limit, with that of the steps first; and what comes on top of them."""
        box, channel = self._box, self._plant.channel(row)
        drifts = channel.columns == box.nominal.size
        columns, self._drifts = channel.columns[~drifts], self._drifts or bool(drifts.any())
        is_constant = box.having("constant")[columns] | self._is_steady
        moves = box.having("any")[columns] & ~is_constant
        if (self._end == math.inf or is_constant.any()) and not channel.decays:
            raise NoProofError(
                f"a mode that does not decay gets to {name}, as an integrator or a clock does."
            )
        if drifts.any() and is_constant.any() and not self._is_steady:
            raise NoProofError("the plant does not start at rest, yet has constant disturbances.")
        curve, error = self._curve(channel)
        drift = curve.points[..., drifts].sum(axis=-1, keepdims=True)
        held = np.concatenate([curve.points[..., np.flatnonzero(~drifts)[~moves]], drift], axis=-1)
        if is_constant.any():
            held[..., np.flatnonzero(is_constant[~moves])] = channel.gain()[~drifts][is_constant]
            error += self._gain_rounding(channel)
        if not self._is_steady:  # Before the step.
            held[0, :, np.flatnonzero(~is_constant[~moves])] = 0
        parts: list[Contribution] = [
            Steps(evolve(curve, points=held), columns[~moves], self._support)
        ]
        is_limited = np.isfinite(box.max_rate[columns])
        if (free := np.flatnonzero(moves & ~is_limited)).size:
            parts.append(AnySignal(curve.taken(columns=free), columns[free], self._support))
        for one in np.flatnonzero(moves & is_limited):
            parts.append(LimitedRate(curve.taken(columns=[one]), columns[[one]], self._support))
        return parts, self._plant.at_rest[row] + error

    def _curve(self, channel: Channel) -> tuple[StepCurve, float]:
        if self._is_steady or not channel.A.size:
            level = np.tile(channel.gain(), (2, DEGREE + 1, 1))
            return StepCurve(np.zeros(2), np.zeros(2), level), self._gain_rounding(channel)
        if (key := channel.A.tobytes()) not in self._modes:
            self._modes = {key: Modes(channel.A)}
        reach, check_time = self._reach(channel), self._context.check_time
        return step_curve(channel, self._modes[key], reach, self._end, check_time)

    def _reach(self, channel: Channel) -> Array:
        box = self._box
        reach = np.maximum(box.upper - box.nominal, box.nominal - box.lower)
        return np.asarray(np.append(reach, 1)[channel.columns])

    def _gain_rounding(self, channel: Channel) -> float:
        """Skeel's bound: the most that rounding each entry of the matrices can change the gains."""
        inverse = np.linalg.inv(channel.A)
        terms = abs(channel.C @ inverse) @ abs(channel.A) @ abs(inverse @ channel.B)
        return float(_GAIN_ROUNDING * len(inverse) * terms @ self._reach(channel))

    def _scenarios(self, parts: list[Contribution]) -> list[Array]:
        """Each part's worst, all timed for one peak. None, if together they leave the set."""
        box, (steps, *others) = self._box, parts
        assert isinstance(steps, Steps)
        if not others:
            return [steps.disturbance]
        courses = [part.worst() for part in parts]
        ages = np.unique(np.concatenate([[0], *(course.time for course in courses)]))[::-1]
        rows = np.tile(box.nominal, (ages.size, 2, 1))
        for part, course in zip(parts, courses, strict=True):
            rows[:, 0, part.columns] = course.at(ages, "right")
            rows[:, 1, part.columns] = course.at(ages, "left")
        table = Signal(np.repeat(ages[0] - ages, 2), rows.reshape(-1, box.nominal.size)).table
        table = table[np.append(True, np.diff(table, axis=0).any(axis=1))]
        return [table] if box.contains(table[:, 1:]).all() else []
