"""The geometry of an uncertainty set, for one group of disturbances that its inequalities join."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from attrs import frozen

from backoff_fw._arrays import Array, Indices, Mask, finite, latin_hypercube, or_one
from backoff_fw._models.compiled import Compiled
from backoff_fw._models.sets.program import SetProgram
from backoff_fw._models.uncertainty import UncertaintySet, joined

_ROUNDING = 1e-13  # Of a disturbance's size: a point that so short a move brings in is inside.
_MOST_ROUNDING = 1e-9  # Of an excess's spread, which caps that where its gradient is infinite.
_SAMPLES, _ON_AN_AXIS = 512, 33  # They show the parts of a set that is not convex.
_MAX_FRAMES, _ROUND = 6, 0.1  # A frame is kept once the set fills so much of it in each direction.
_FLAT = 1e-9  # Of a frame: a set that is thinner has no thickness.
_SNAP = 1e-8  # Of the set's extent: so near its nominal value or a bound, a disturbance is there.
_DEPTH = 0.2  # The nominal point is the centre, if it lies this share as deep as the mean.
# Shares of the way to the centre. The first leave the edge, the others mend a solver's failure.
_NUDGES, _RETREATS = (0, *np.geomspace(1e-13, 1e-6, 8)), (0, *np.geomspace(1e-12, 1, 25))
_CLEARANCE = 0.05  # Of the rounding allowed: some twenty times what a few operations add.
_BISECTIONS = 34  # To 1e-10 of the way.
_STARTS, _APART = 3, 0.2  # In a set that is not convex, and how far apart, of its extent.
_SCOUTS = 48  # Solves that look for the tips of such a set, from random points.
_MENDED = 1e-6  # Of a range: a solution that has to go farther to get inside is none.
_FEW_ROWS = 16  # A call for each is then quicker than CasADi's conversion of all.
_WINDOW = 256  # The most directions that are tried on the face of one solution.


def factors(
    uncertainty: UncertaintySet, lower: Array, upper: Array, nominal: Array
) -> list[tuple[Indices, SetFactor]]:
    """The set is the product of these, each with its disturbances, and of the other ranges."""
    found = []
    for rows, columns in joined(uncertainty.reads & (upper > lower)):
        point, every = ca.SX.sym("point", columns.size), ca.SX(nominal)
        every[columns.tolist()] = point
        excess = uncertainty.excess(every)[rows.tolist()]
        ranges = (side[columns] for side in (lower, upper, nominal))
        found.append((columns, SetFactor(point, ca.densify(excess), *ranges)))
    return found


def box_samples(lower: Array, upper: Array, nominal: Array) -> Array:
    """All over a box, at its corners, and on the axes through its nominal point."""
    rng, size = np.random.default_rng(0), nominal.size
    corners = rng.integers(0, 2, (_SCOUTS, size))
    shares = np.vstack([latin_hypercube(rng, _SAMPLES, size), corners])
    line = np.linspace(lower, upper, _ON_AN_AXIS)
    axes = [np.where(own, line, nominal) for own in np.eye(size, dtype=bool)]
    return np.vstack([lower * (1 - shares) + upper * shares, *axes])


@frozen(eq=False)
class _Shape:
    """`points` are known to be inside. `hull` projects onto the plane of a flat set."""

    centre: Array
    points: Array
    hull: Array | None
    is_convex: bool


class SetFactor:
    """Every point that it returns is in the set, and clear of its edge by rounding where it can be.

    So a plant whose domain ends at that edge stays within it. Arguments have a row for each point.
    """

    def __init__(self, point: Any, excess: Any, lower: Array, upper: Array, nominal: Array) -> None:
        self._lower, self._upper, self._nominal, self._width = lower, upper, nominal, upper - lower
        sizes = np.maximum(abs(lower), abs(upper))
        rounding = ca.densify(ca.fabs(ca.jacobian(excess, point)) @ (_ROUNDING * sizes))
        self._excess = Compiled([point], [excess, rounding])
        self._symbols, self.samples = (point, excess), box_samples(lower, upper, nominal)
        values = finite(self._excess.function(self.samples.T)[0].full())
        self._most_rounding = _MOST_ROUNDING * np.ptp(values, axis=1)

    @cached_property
    def program(self) -> SetProgram:
        return SetProgram(*self._symbols, self._lower, self._upper, self.samples)

    def contains(self, rows: Array) -> Mask:
        excess, rounding = self._measure(rows)
        return np.asarray(np.all(excess <= rounding, axis=1))

    def is_empty(self) -> bool:
        """Whether no sample is in the set, and no solve reaches it. Nothing else need be known."""
        starts = self.samples[:_SCOUTS]
        ends = [self.program.nearest(start, self._width, start) for start in starts]
        excess = self._measure(np.vstack([self.samples, ends]))[0]
        return not np.all(excess <= self._most_rounding, axis=1).any()

    def nearest(self, rows: Array, exactly: bool) -> Array:
        """Straight toward the centre; or `exactly`, by the distance in shares of the ranges."""
        found = rows.clip(self._lower, self._upper)
        outside = np.flatnonzero(~self.contains(found))
        if not outside.size:
            return found
        if exactly:
            found[outside] = [self._projection(row) for row in rows[outside]]
            return found
        targets, known = found[outside], self._shape.points
        found[outside] = ends = self._toward_centre(targets)
        if not self._shape.is_convex:
            # Such a set may meet that line in its centre alone.
            from scipy.spatial import KDTree

            distances, places = KDTree(known / self._width).query(targets / self._width)
            is_nearer = distances < np.linalg.norm((ends - targets) / self._width, axis=1)
            found[outside[is_nearer]] = known[places[is_nearer]]
        return found

    def scattered(self, rows: Array, rng: np.random.Generator) -> Array:
        """Rows of the box. One outside goes to a random place between the centre and the edge."""
        found, outside, shape = rows.copy(), ~self.contains(rows), self._shape
        turned = self.program.stretched(2 * (rows[outside] - self._lower) / self._width - 1)
        edge = self.nearest(shape.centre + turned if shape.is_convex else rows[outside], False)
        # An even filling has most of its points near the edge.
        shares = rng.random((len(edge), 1)) ** (1 / self._width.size)
        within = shape.centre + shares * (edge - shape.centre)
        found[outside] = np.where(self.contains(within)[:, None], within, edge)
        return found

    def farthest(self, directions: Array) -> Array:
        """Beyond ellipsoids and polytopes, one solve serves all the directions near it."""
        shape, found = self._shape, np.tile(self._nominal, (len(directions), 1))
        directions = directions / or_one(abs(directions).max(axis=1, keepdims=True))
        left, angles = np.flatnonzero(directions.any(axis=1)), self.program.angles(directions)
        points, solved = self._mended(*self.program.at_once(directions[left]))
        found[left[solved]], left = points[solved], left[~solved]
        while left.size:
            first, left = left[0], left[1:]
            top = found[first] = self._top(directions[first], shape)
            likeness = angles[left] @ angles[first]
            near = np.argsort(-likeness)[:_WINDOW]
            near = near[likeness[near] > (0 if shape.is_convex else 1 - _APART**2)]
            if near.size:
                points, solved = self._beside(top, directions[first], directions[left[near]])
                found[left[near[solved]]] = points[solved]
                left = np.delete(left, near[solved])
        return found

    def _beside(self, top: Array, direction: Array, others: Array) -> tuple[Array, Mask]:
        others = np.vstack([direction, others])
        points, solved = self._mended(*self.program.beside(top, direction, others))
        if self._shape.is_convex:
            return points[1:], solved[1:]
        if not solved[0]:  # A cusp, where no optimality conditions hold.
            points[:], solved[:] = top, True
        # A local maximum counts only if no other part of the set is known to beat it.
        gaps = (others @ self._shape.points.T).max(axis=1) - np.vecdot(others, points)
        return points[1:], (solved & (gaps <= _FLAT * abs(others) @ self._width))[1:]

    def _mended(self, points: Array, solved: Mask) -> tuple[Array, Mask]:
        """Solutions moved into the set, and which of them had not far to go."""
        shape, ways = self._shape, points[solved] - self._shape.centre
        onto = points[solved] if shape.hull is None else shape.centre + ways @ shape.hull.T
        inside = self._inside(onto, shape.centre)
        is_near = np.all(abs(inside - points[solved]) < _MENDED * self._width, axis=1)
        points[solved], solved[solved] = inside, is_near
        return points, solved

    def _top(self, direction: Array, shape: _Shape) -> Array:
        starts = self._starts(shape, shape.points @ direction)
        tops = np.array([self.program.farthest(direction, start) for start in starts])
        tops = self._inside(np.vstack([tops, starts]), shape.centre)
        return np.asarray(tops[np.argmax(tops @ direction)])

    def _projection(self, target: Array) -> Array:
        def distances(rows: Array) -> Array:
            return np.asarray(np.linalg.norm((rows - target) / self._width, axis=1))

        shape = self._shape
        starts = self._starts(shape, -distances(shape.points))
        tried = starts if shape.is_convex else [target, starts[0]]
        ends = np.array([self.program.nearest(target, self._width, start) for start in tried])
        ends = self._inside(np.vstack([ends, starts]), shape.centre)
        return np.asarray(ends[np.argmin(distances(ends))])

    def _starts(self, shape: _Shape, merits: Array) -> list[Array]:
        """The best points that are known, apart from each other. One will do in a convex set."""
        points, starts = shape.points[np.argsort(-merits, kind="stable")], list[Array]()
        apart = _APART * np.ptp(points, axis=0)
        while len(points) and len(starts) < (1 if shape.is_convex else _STARTS):
            starts.append(points[0])
            points = points[np.any(abs(points - points[0]) > apart, axis=1)]
        return starts

    @cached_property
    def _shape(self) -> _Shape:
        """Fit the programme's frame to the set, which may be thin, or tiny in its box."""
        points = np.vstack([self._nominal, self.samples[self.contains(self.samples)]])
        shape = _Shape(self._nominal, points, None, is_convex=True)
        axes, is_round = np.diag(self._width / 2), False
        for _ in range(_MAX_FRAMES):
            across = np.linalg.inv(axes)
            tops = np.array([self._top(d, shape) for d in np.vstack([across, -across])])
            points = np.vstack([tops, shape.points])
            mean = tops.mean(axis=0)
            turn = np.linalg.svd(across @ (points - mean).T, full_matrices=False).U
            lengths = abs(turn.T @ across @ (points - mean).T).max(axis=1)
            is_flat = lengths < _FLAT
            # Extreme points can lie in a plane by chance, so it takes a look across it.
            is_round, was_round = bool(np.all(is_flat | (lengths > _ROUND))), is_round
            flat = axes @ turn[:, is_flat] @ turn[:, is_flat].T @ across
            hull = np.eye(mean.size) - flat if is_flat.any() else None
            shape = _Shape(self._centre(mean), points, hull, self._looks_convex(points))
            axes = axes @ turn * np.where(is_flat, 1, lengths)
            self.program.set_frame(mean, axes)
            if is_round and (was_round or hull is None):
                break
        return shape if shape.is_convex else self._scouted(shape)

    def _scouted(self, shape: _Shape) -> _Shape:
        rng, solve = np.random.default_rng(0), self.program
        starts = self.samples[:_SCOUTS]
        near = [solve.nearest(start, self._width, start) for start in starts]
        directions = rng.normal(size=starts.shape) / self._width
        found = np.vstack([near, list(map(solve.farthest, directions, near))])
        points = np.vstack([shape.points, self._inside(found, shape.centre)])
        return _Shape(shape.centre, points, None, is_convex=False)

    def _looks_convex(self, points: Array) -> bool:
        pairs = np.random.default_rng(0).integers(len(points), size=(2, _SAMPLES))
        return bool(self.contains(points[pairs].mean(axis=0)).all())

    def _centre(self, mean: Array) -> Array:
        (at_nominal, at_mean), (rounding, _) = self._measure(np.array([self._nominal, mean]))
        is_deep = np.all(at_nominal <= _DEPTH * at_mean + rounding)
        return self._nominal if is_deep or not self.contains(mean[None])[0] else mean

    def _toward_centre(self, rows: Array) -> Array:
        centre, hull = self._shape.centre, self._shape.hull
        ways = rows - centre if hull is None else (rows - centre) @ hull.T
        room = np.where(ways > 0, self._upper, self._lower) - centre
        ways /= np.maximum(np.nan_to_num(abs(ways / room)).max(axis=1, keepdims=True), 1)
        shares = np.zeros((len(rows), 1))
        for step in 0.5 ** np.arange(1, _BISECTIONS + 1):
            shares[self.contains(centre + (shares + step) * ways)] += step
        return self._inside(centre + shares * ways, centre)

    def _inside(self, rows: Array, centre: Array) -> Array:
        """Points that a solver left on the edge, or beyond it, moved in as little as will do."""
        rows = rows.clip(self._lower, self._upper)
        snapped, reach = rows, abs((rows - centre) / self._width).max(axis=1, keepdims=True)
        for value in (self._nominal, self._lower, self._upper):
            snapped = np.where(abs(rows - value) < _SNAP * reach * self._width, value, snapped)
        found, left = np.tile(centre, (len(rows), 1)), np.arange(len(rows))
        depth, rounding = self._measure(centre[None])
        clear = np.where(depth < -rounding / _NUDGES[-1] ** 0.5, -_CLEARANCE, 1)
        tries = (snapped, _NUDGES[:-1], clear), (rows, _NUDGES, clear), (rows, _RETREATS, 1)
        for start, shares, allowed in tries:
            for share in shares:
                if not left.size:
                    return found
                tried = start[left] + share * (centre - start[left])
                excess, rounding = self._measure(tried)
                is_in = np.all(excess <= allowed * rounding, axis=1)
                found[left[is_in]], left = tried[is_in], left[~is_in]
        return found

    def _measure(self, rows: Array) -> tuple[Array, Array]:
        """Each inequality's excess, and how much of that may be rounding."""
        if len(rows) > _FEW_ROWS:
            excess, rounding = (part.full().T for part in self._excess.function(rows.T))
        else:
            both = np.array([self._excess(row) for row in rows])
            excess, rounding = both.reshape(-1, 2, self._most_rounding.size).swapaxes(0, 1)
        return excess, np.minimum(finite(rounding), self._most_rounding)
