"""The best setting of the adjustable decisions under one disturbance.

Its *level*, the largest scaled excess that it leaves, is the feasibility function of Halemane and
Grossmann (1983). A disturbance is bad only where that is positive.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
from attrs import evolve, field, frozen

from backoff_fw._arrays import Array, distinct
from backoff_fw._backoff.recourse.minimax import Minimax
from backoff_fw._backoff.settled_plant import Settled, SettledPlant
from backoff_fw._backoff.verification import excess_scales
from backoff_fw._errors import SimulationError, StudyError
from backoff_fw._models.algebraic import Algebra
from backoff_fw._models.layout import Variables
from backoff_fw._models.steady import OperatingPoint, equation_key
from backoff_fw._plugins.context import Context
from backoff_fw._summary import show

MET = 2e-7  # A level that is a solver's error, and a fifth of what verification lets pass.
_LEAST_SCALE = 1e-4  # Of a limit. A finer scale would ask for digits that no solver has.
_LEAST_SWING = 1e-2  # Of what the decisions can do to a limit, whose terms may all be zero at rest.
_LEAST_DECAY = 1e-4  # Of a usual rate of decay: a setting stays clear of the edge of stability.
_LEAST_DAMPING = 5e-3  # With less, a simulator could not follow an oscillation until it settles.
_RATE_SAMPLES = 8  # Operating points at which that usual rate is looked for.
_DIFFERENCE = 1e-6  # Of a range, for the gradient of an eigenvalue.
_FLAT = 1e-7  # A level that changes less over the disturbances' ranges does not depend on them.
_DEEP = 0.05  # A plateau that lies lower hides little of the limits below it.
_SLACK = 2e-8  # Opposite limits that just meet must leave a solver some room.
_SCREENED, _RESTARTS = 16, 2  # Other settings that are tried, and those that are optimised.
_SAME = 12  # Digits of a range within which two disturbances are one.


class Recourse:
    """What the problems at all operating points of a model share."""

    def __init__(self, context: Context) -> None:
        model, self.context = context.model, context
        self.plant, self.algebra = SettledPlant(model, model._guarded), Algebra._of(model)
        self.columns = np.flatnonzero(model.layout.decisions.stack("adjustable"))
        self.ranges = Variables(u for u in model.layout.decisions if u.adjustable)
        self.has_states = model.layout.states.size > 0
        self.hints: dict[bytes, Array] = {}
        """By disturbance, decisions with a setting that has served it before."""

    def instability(self, settled: Settled) -> float:
        """A row like a scaled excess: -1 where the plant is as stable as usual, or more so."""
        rate = self.plant.growth_rate(settled, _LEAST_DAMPING)
        return max(rate / self._usual_decay + _LEAST_DECAY, -1)

    @cached_property
    def _usual_decay(self) -> float:
        steady, ranges = self.context.model.steady_states, self.context.model.layout.decisions
        rates = []
        for decisions in (steady.start, *ranges.spread(self.context.rng("decay"), _RATE_SAMPLES)):
            with suppress(SimulationError):
                point = steady.at(steady.balanced(decisions))
                rates.append(abs(self.plant.growth_rate(self.plant.at_rest(point))))
        usable = [rate for rate in rates if 0 < rate < np.inf]
        return float(np.quantile(usable, 0.25)) / 2 if usable else 1.0


@frozen(eq=False, slots=False)
class Setting:
    """The plant, settled with the adjustable decisions at `x`, in natural steps from the point's.

    `rows` are the scaled limits, then the instability if there are states, and then the bounds.
    """

    problem: RecourseProblem
    x: Array
    settled: Settled
    excess: Array
    rows: Array
    level: float = np.inf
    weights: Array = field(factory=lambda: np.zeros(0))

    @property
    def decisions(self) -> Array:
        return self.settled.held[: self.problem.point.decisions.size]

    @property
    def disturbance(self) -> Array:
        return self.settled.held[self.problem.of_disturbances]

    @cached_property
    def by_held(self) -> Array:
        return self.problem.jacobian(self)

    @property
    def by_x(self) -> Array:
        return self.by_held[:, self.problem.recourse.columns] * self.problem.widths

    @property
    def by_disturbances(self) -> Array:
        return self.by_held[:, self.problem.of_disturbances]

    @property
    def gradient(self) -> Array:
        """That of the level by the disturbances, by the envelope theorem."""
        return np.asarray(self.weights @ self.by_disturbances)


class RecourseProblem:
    """The settings at one operating point. `tried` holds those found so far, by disturbance.

    A violation is a share of `scales`. The rows have finer ones, by what can move them.
    """

    def __init__(self, recourse: Recourse, point: OperatingPoint, tightening: Array) -> None:
        self.recourse, self.point, self._tightening = recourse, point, tightening
        self._box, ranges, count = recourse.context.box, recourse.ranges, point.decisions.size
        self.of_disturbances = slice(count, count + self._box.nominal.size)
        self._origin = point.decisions[recourse.columns]
        design = recourse.algebra.layout.decisions
        self.steps = np.maximum(*map(design.natural_steps, (point.decisions, design.nominal)))
        self.widths = self.steps[recourse.columns]
        ends = (np.array([ranges.lower, ranges.upper]) - self._origin) / self.widths
        self._bounds = list(zip(*ends, strict=True))
        is_closed = np.isfinite(ends).ravel()
        self._walls = np.vstack([-np.eye(ranges.size), np.eye(ranges.size)])[is_closed]
        self._wall_ends = np.r_[-ends[0], ends[1]][is_closed]
        rest = recourse.plant.at_rest(point)
        self._held_steps = np.zeros(rest.held.size)
        self._held_steps[recourse.columns], self._held_steps[self.of_disturbances] = (
            self.widths,
            self._box.width,
        )
        effects = abs(recourse.plant.jacobians(rest)[1])
        moves = effects * self._held_steps
        reach = effects[:, :count] @ self.steps
        swing = moves[:, self.of_disturbances].sum(axis=1) + _LEAST_SWING * reach
        self.scales = excess_scales(recourse.algebra, point, swing)
        self._units = np.clip(moves.sum(axis=1), _LEAST_SCALE * self.scales, self.scales)
        self.is_limit = np.arange(self.scales.size + recourse.has_states + len(self._walls)) < (
            self.scales.size + recourse.has_states
        )
        self.at_rest = self._setting(0 * self._origin, rest)
        self.tried: dict[bytes, Setting] = {}
        self._highest_sure = 0.0

    def solve(self, disturbance: Array) -> Setting:
        """Raises `SimulationError` where no setting is found that has a steady state."""
        if (key := self._key(disturbance)) not in self.tried:
            self.recourse.context.check_time()
            start = next(self._near_starts(disturbance), None)
            found = start and self._from(start)
            # A local search may be wrong about "no setting". That matters for the worst ones.
            if found is None or found.level > max(2 * self._highest_sure, MET):
                found = self._from_elsewhere(disturbance, found)
                self._highest_sure = max(self._highest_sure, found.level)
            self.tried[key] = found
        return self.tried[key]

    def with_room(self, setting: Setting) -> Setting:
        """The setting that also keeps the limits which do not bind as far away as it can."""
        return evolve(self._from(setting, every_stage=True), level=setting.level)

    def unadjusted(self, disturbance: Array) -> Setting:
        """The point's own setting."""
        if found := self._move(self.at_rest, self.at_rest.x, disturbance):
            return found
        raise self.failure("has a steady state", disturbance)

    def failure(self, lack: str, disturbance: Array) -> SimulationError:
        under = show(self.recourse.algebra.layout.disturbances.by_name(disturbance))
        message = f"no setting of the adjustable decisions was found that {lack}, under {under}"
        return SimulationError(message, disturbance)

    def jacobian(self, setting: Setting) -> Array:
        """That of its rows, by all that is held."""
        recourse, (root, held), count = self.recourse, setting.settled, self.scales.size
        of_root, of_excess = recourse.plant.jacobians(setting.settled)
        jacobian = np.zeros((setting.rows.size, held.size))
        jacobian[:count] = of_excess / self._units[:, None]
        jacobian[np.ix_(~self.is_limit, recourse.columns)] = self._walls / self.widths
        if recourse.has_states and setting.rows[count] > -1:
            for column in np.flatnonzero(self._held_steps):
                step = _DIFFERENCE * self._held_steps * (np.arange(held.size) == column)
                near = recourse.instability(Settled(root + of_root @ step, held + step))
                jacobian[count, column] = (near - setting.rows[count]) / step[column]
        return jacobian

    def _from(self, start: Setting, every_stage: bool = False) -> Setting:
        """A level that no disturbance moves, as that of a narrow band, would hide all below it.

        So the rows that set it are held, and the level is that of the others, in a next stage. The
        room left to the bounds then counts too, since the held rows break once that is gone.
        """
        soft, found = self.is_limit, start
        offsets: Array = np.zeros(soft.size)
        while True:
            stage = Minimax(self._move, self._bounds, soft, offsets)
            best = stage.solve(found)
            found = evolve(best, level=stage.level(best), weights=stage.multipliers(best))
            vars(found)["by_held"] = best.by_held
            is_flat = abs(found.gradient) @ self._box.width < _FLAT
            is_held = found.weights > _FLAT
            if not (-_DEEP < found.level <= MET and (is_flat or every_stage)):
                return found
            if not (every_stage or offsets.any()):
                soft, offsets = soft | ~self.is_limit, np.where(self.is_limit, 0, found.level)
            share = 1 if every_stage else 0.5  # Half of their room is lent to the other rows.
            end = np.where(self.is_limit, max(share * found.level, found.level) + _SLACK, 0)
            soft, offsets = soft & ~is_held, np.where(soft & is_held, -end, offsets)
            if not soft.any():
                return found

    def _from_elsewhere(self, disturbance: Array, found: Setting | None) -> Setting:
        recourse = self.recourse
        if found and recourse.context.model.is_affine:
            return found
        spread = recourse.ranges.spread(recourse.context.rng("settings"), _SCREENED)
        hinted = [hint[recourse.columns] for hint in recourse.hints.values()]
        places = distinct([self._origin, recourse.ranges.nominal, *hinted, *spread])
        trials = (
            self._move(self.at_rest, (z - self._origin) / self.widths, disturbance) for z in places
        )
        starts = sorted(filter(None, trials), key=lambda trial: trial.rows[self.is_limit].max())
        for start in starts[:_RESTARTS]:
            if found and found.level <= MET:
                break
            other = self._from(start)
            found = found if found and found.level <= other.level + MET else other
        if found is None:
            raise self.failure("has a steady state", disturbance)
        return found

    def _near_starts(self, disturbance: Array) -> Iterator[Setting]:
        """What has served this disturbance, and what serves the nearest one."""
        known, places = [self.at_rest, *self.tried.values()], []
        distances = abs(np.array([s.disturbance for s in known]) - disturbance) / self._ranges
        nearest = known[int(distances.sum(axis=1).argmin())]
        if (hint := self.recourse.hints.get(disturbance.tobytes())) is not None:
            places.append(
                (self.at_rest, (hint[self.recourse.columns] - self._origin) / self.widths)
            )
        for start, x in (*places, (nearest, nearest.x)):
            if found := self._move(start, x, disturbance):
                yield found

    def _move(self, start: Setting, x: Array, disturbance: Array | None = None) -> Setting | None:
        recourse, held = self.recourse, start.settled.held.copy()
        values = self._origin + self.widths * x
        held[recourse.columns] = values.clip(recourse.ranges.lower, recourse.ranges.upper)
        if disturbance is not None:
            held[self.of_disturbances] = disturbance
        if not np.isfinite(held).all():
            return None
        # A solver's step past the end of a branch is only too long. To settle there would be slow.
        settled = recourse.plant.follow(start.settled, held, jump=disturbance is not None)
        found = settled and self._setting(x, settled)
        return found if found and np.isfinite(found.rows).all() else None

    def _setting(self, x: Array, settled: Settled) -> Setting:
        recourse, steady = self.recourse, self.recourse.plant.steady
        if steady.imbalances.numel() and (drifts := steady._drifts(*settled)).any():
            key, label = equation_key(recourse.algebra.layout, int(np.argmax(abs(drifts))))
            raise StudyError.at(
                key,
                f"has no settled value for adjustable decisions to be set by, as {label} does not "
                "depend on it. Put its controller into the equations, or make its balance the "
                "equation of an unknown.",
            )
        excess = recourse.plant.excess(settled)
        instability = [recourse.instability(settled)] if recourse.has_states else []
        walls = np.minimum(self._walls @ x - self._wall_ends, 0)
        rows = np.concatenate([(excess + self._tightening) / self._units, instability, walls])
        return Setting(self, x, settled, excess, rows)

    def _key(self, disturbance: Array) -> bytes:
        shares = (disturbance - self._box.nominal) / self._ranges
        return (shares.round(_SAME) + 0.0).tobytes()

    @cached_property
    def _ranges(self) -> Array:
        return np.where(self._box.width > 0, self._box.width, 1)
