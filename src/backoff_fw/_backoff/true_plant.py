"""The true plant, looked over for a place at which an approximation of it is worth making."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from attrs import evolve, frozen

from backoff_fw._arrays import Array, distinct, or_one
from backoff_fw._backoff.iterate import require_stable
from backoff_fw._backoff.verification import excess_scales
from backoff_fw._errors import SimulationError
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.records import Trajectory
from backoff_fw._study.settings import BackoffSettings, Settings

_STEP_SHARES = (1, 0.8, 0.5, 0.2)  # A fit covers as much of each step as the plant survives.
_PLACES = 16  # Beside the guess. Each may cost a few rough simulations.
_RETREATS = (1 / 4, 1 / 2)  # Of the way from a wild start to a calm place.
# A response is in proportion if half the step gives between these shares of it. A jump, as at an
# ignition, gives next to none or nearly all.
_IN_PROPORTION = 0.2, 0.8
_NEW_GROUND = 0.05  # Of a value's swing: a response that goes less far out has nothing new to show.
_HORIZON_MARGIN = 2  # On the time that the responses need, as other decisions may be slower.
_LEAST_JUMP = 0.05  # Of a constraint's scale. A lesser surprise is mended by moving the limit.


@frozen(eq=False)
class Site:
    """A point with its responses to a few `steps`. A step that the plant `fails` was cut short."""

    point: OperatingPoint
    steps: list[Array]
    paths: list[Trajectory]
    fails: bool

    @property
    def peaks(self) -> Array:
        """A row for each step."""
        return np.array([path.peak for path in self.paths])


class TruePlant:
    """Simulates the true model, but never optimises on it."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.simulator = context.with_part("simulator", "cvodes").simulator
        box = self._box = context.box
        corners = context.rng("fit").integers(0, 2, (2, box.nominal.size))
        signs = np.vstack(
            [np.outer([-1, 1], np.ones(box.width.size)), 2 * corners - 1, 1 - 2 * corners]
        )
        self._probes = box.farthest(signs / or_one(box.width))

    def point(self, decisions: Array) -> OperatingPoint:
        """The steady state, at decisions moved just enough that no integrator drifts."""
        steady = self._context.model.steady_states
        return steady.at(steady.balanced(decisions))

    def stable_point(self, decisions: Array) -> OperatingPoint:
        point = self.point(decisions)
        require_stable(self._context, point)
        return point

    def site(self, point: OperatingPoint, known: Sequence[Array]) -> Site:
        nominal, steps, paths, fails = self._box.nominal, [], [], False
        whole = distinct([*self._probes, *known])
        with contextlib.suppress(SimulationError):
            batch = list(map(self._within_set, whole))
            found = list(self.simulator.rough.respond_to_each(point, batch))
            return Site(point, batch, found, fails=False)
        for disturbance in whole:
            for share in _STEP_SHARES:
                step = self._within_set(nominal + share * (disturbance - nominal))
                with contextlib.suppress(SimulationError):
                    paths.append(self.simulator.rough.respond(point, step))
                    steps.append(step)
                    break
                fails = True
        return Site(point, steps, paths, fails)

    def calm_site(self, start: OperatingPoint, known: Sequence[Array]) -> Site:
        """The start if the plant is calm there, or a calm place toward the nearest safe one.

        A nominal optimum is often unstable, or about to ignite. A fit made there spends its pieces
        on states that no safe point visits, and its responses cross thousands of sectors.
        """
        model, centre, wild = self._context.model, start.decisions, []
        with contextlib.suppress(SimulationError):
            require_stable(self._context, start)
            wild = [self.site(start, known)]
        if wild and (model.is_affine or self._is_calm(wild[0])):
            return wild[0]
        ranges = model.layout.decisions
        places = np.vstack([ranges.nominal, ranges.spread(self._context.rng("sites"), _PLACES)])
        distances = np.linalg.norm((places - centre) / ranges.natural_steps(centre), axis=1)
        calm: dict[Site, float] = {}
        for site in self._sites(places[np.argsort(distances)], known):
            if not self._is_calm(site):
                wild.append(site)
                continue
            calm[site] = float(np.max(site.peaks / self._scales(site)))
            if calm[site] <= 0:
                break
        if calm:
            best = min(calm, key=calm.__getitem__)
            nearer = [centre + share * (best.point.decisions - centre) for share in _RETREATS]
            return next(filter(self._is_calm, self._sites(nearer, known)), best)
        if not wild:
            require_stable(self._context, start)  # Raises, with the reason.
        return min(wild, key=lambda site: site.fails)

    def settings_near(self, site: Site) -> Settings:
        """The study's, with a horizon that ends once the responses only go over old ground.

        An oscillation crosses every boundary twice in each period, long after its peak.
        """
        settings = self._context.settings
        if isinstance(settings, BackoffSettings) and settings.transients and settings.horizon:
            needed = _HORIZON_MARGIN * max(map(_time_of_last_extreme, site.paths), default=0)
            if 0 < needed < settings.horizon:
                return evolve(settings, horizon=needed)
        return settings

    def ceiling(self, site: Site) -> Array:
        """The excess above which a point near the site has jumped, as at an ignition."""
        if not site.paths:
            return np.full(len(self._context.model.layout.constraints), np.inf)
        least = np.maximum(self._rises(site).max(axis=0), _LEAST_JUMP * self._scales(site))
        return np.asarray(site.peaks.max(axis=0).clip(0) + least)

    def peaks(
        self, decisions: Array, scenarios: Sequence[Array], ceiling: Array
    ) -> tuple[OperatingPoint, Array, Array]:
        """The point with its peaks and their times. A jump raises, as any other failure does."""
        point = self.stable_point(decisions)
        peaks, times = self.simulator.peaks(point, scenarios)
        for scenario, row in np.argwhere(peaks > ceiling)[:1]:
            name = self._context.model.layout.constraints[row]
            raise SimulationError(
                f"the response jumps, and breaks {name.name}", scenarios[scenario]
            )
        return point, peaks, times

    def _within_set(self, step: Array) -> Array:
        """A part of a step can lie outside a set that is not convex."""
        return self._box.nearest(step) if self._box.uncertainty else step

    def _sites(self, places: Iterable[Array], known: Sequence[Array]) -> Iterator[Site]:
        for place in places:
            with contextlib.suppress(SimulationError):
                yield self.site(self.stable_point(place), known)

    def _is_calm(self, site: Site) -> bool:
        """Whether the response that breaks a limit by most is in proportion to its step."""
        if site.fails or any(path.ending == "oscillating" for path in site.paths):
            return False
        rises, (least, most) = self._rises(site), _IN_PROPORTION
        shares = np.where(site.peaks > 0, rises / self._scales(site), 0)
        if shares.max() < _LEAST_JUMP:
            return True
        probe, row = np.unravel_index(shares.argmax(), shares.shape)
        half_step = self._within_set((self._box.nominal + site.steps[probe]) / 2)
        try:
            milder = self.simulator.rough.respond(site.point, half_step).peak[row]
        except SimulationError:
            return False
        return bool(least < 1 - (site.peaks[probe, row] - milder) / rises[probe, row] < most)

    def _rises(self, site: Site) -> Array:
        point, algebra = site.point, self.simulator.algebra
        return site.peaks - algebra.excess(point, self._box.nominal, point.states, point.unknowns)

    def _scales(self, site: Site) -> Array:
        return excess_scales(self.simulator.algebra, site.point, self._rises(site).max(axis=0))


def _time_of_last_extreme(path: Trajectory) -> float:
    values = np.hstack([path.states, path.excess])
    near = _NEW_GROUND * np.ptp(values, axis=0)
    rows = [(side >= side.max(axis=0) - near).argmax(axis=0).max() for side in (values, -values)]
    return float(path.time[max(rows)])
