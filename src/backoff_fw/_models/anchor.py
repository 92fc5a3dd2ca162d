"""The first steady state, from which all others are followed. A guess is only a hint to it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from backoff_fw._arrays import Array, Mask, or_one
from backoff_fw._models.layout import Layout
from backoff_fw._models.roots import Roots

_OTHER_DECISIONS = (
    12  # Where those guessed give no steady state. Each may cost a tenth of a second.
)
_OTHER_GUESSES = 6  # At the guessed decisions. At others, only the first two are tried.
_REDRAWS = 200  # Of the guesses for which an equation gives no number. Each is one evaluation.
_MOST_DECADES = 9  # By which the last of those differ: from a default of zero to a duty in watts.
_FAR = 0.5  # The distance of a root that a guess does not describe: a factor of three.
_VANISHED = 1 - 1e-6  # The distance of a root that is zero, or has the other sign.


class Anchor(NamedTuple):
    """`passed_over` says that the guessed decisions have a steady state, on another branch."""

    decisions: Array
    root: Array
    passed_over: bool = False


class AnchorSearch:
    """`guess` is by variable of the `roots`, whose parameters are the decisions."""

    def __init__(self, roots: Roots, layout: Layout, guess: Array) -> None:
        self._roots, self._guess = roots, guess
        self._ranges = layout.decisions
        # A guess of zero says nothing, and nor does one that a delayed signal or a loop is given.
        self._is_meant = guess != 0
        self._is_meant[layout.states.size + np.flatnonzero(layout.dead_times)] = False
        is_given = np.r_[layout.states.stack("has_nominal"), layout.unknowns.stack("has_nominal")]
        self._is_meant[np.flatnonzero(is_given == 0)] = False
        # Not the study's seed: a model has the same steady states in every study.
        self._rng = np.random.default_rng(0)

    def find(self, meets_limits: Callable[[Array, Array], bool]) -> Anchor | None:
        """At the guessed decisions if it can be, and on the branch nearest to the guesses."""
        guessed = self._ranges.nominal
        root = self._root(guessed, _OTHER_GUESSES)
        if root is None:
            found = ((u, self._root(u, 2)) for u in self._other_decisions())
            return next((Anchor(u, root) for u, root in found if root is not None), None)
        distance = 0 if self._roots.are_linear else self._distance(root)
        if distance < _FAR or (distance < _VANISHED and meets_limits(root, guessed)):
            return Anchor(guessed, root)
        return self._guessed_branch(Anchor(guessed, root))

    def _root(self, decisions: Array, tries: int) -> Array | None:
        """From afar Newton's method can land anywhere, so the plant is left to settle as well."""
        if self._roots.are_linear:
            return self._roots.solve(self._guess, decisions)
        found: list[Array] = []
        for start in self._starts(decisions, tries):
            root = self._roots.solve(start, decisions)
            if root is not None and self._distance(root) < _FAR:
                return root
            settled = self._roots.settle(start, decisions)
            found += [one for one in (settled, root) if one is not None]
            # A root of the wrong sign, which the plant does not go to, is a last resort.
            if settled is not None or any(self._distance(one) < _VANISHED for one in found):
                break
        return min(found, key=self._distance, default=None)

    def _guessed_branch(self, far: Anchor) -> Anchor:
        """A decision's guess can lie past an ignition or a washout, off the branch meant."""
        for decisions in self._other_decisions():
            followed = self._roots.follow(far.root, far.decisions, decisions, jump=False)
            if followed is not None and self._distance(followed) < _FAR:
                continue
            near = self._roots.polish(self._guess, decisions)
            if near is not None and self._distance(near) < _FAR:
                settled = self._roots.settle(self._guess, decisions)
                if settled is not None and self._distance(settled) < _FAR:
                    return Anchor(decisions, settled, passed_over=True)
        return far

    def _distance(self, root: Array) -> float:
        """From 0 to 1, in the variable furthest from its guess."""
        guess = self._guess
        shares = abs(root - guess) / or_one(abs(root) + abs(guess))
        return float(shares[self._is_meant].max(initial=0))

    def _other_decisions(self) -> list[Array]:
        """The nearest to the guess come first."""
        ranges = self._ranges
        if np.all(ranges.lower == ranges.upper):
            return []
        rows, widths = (
            ranges.spread(self._rng, _OTHER_DECISIONS),
            ranges.natural_steps(ranges.nominal),
        )
        return sorted(rows, key=lambda row: float(abs((row - ranges.nominal) / widths).sum()))

    def _starts(self, decisions: Array, count: int) -> Iterator[Array]:
        """The guess, the same without zeros, and others up to ten times off; all in the domain."""
        start, plain = self._guess, np.where(self._guess == 0, 1.0, self._guess)
        for number in range(count):
            if (inside := self._inside_domain(start, decisions)) is None:
                return
            yield inside
            is_new = number == 0 and not self._guess.all()
            start = plain if is_new else plain * 10 ** self._rng.uniform(-1, 1, plain.size)

    def _inside_domain(self, start: Array, decisions: Array) -> Array | None:
        """Redraws the variables of the equations that give no number, ever further from `start`."""
        rng, best, broken = self._rng, start, self._broken(start, decisions)
        for number in range(_REDRAWS):
            if not broken.any():
                return best
            suspects = self._roots.held_by(broken)
            decades = 1 + (_MOST_DECADES - 1) * (number / _REDRAWS) ** 2
            drawn = np.where(start == 0, 1, start) * 10 ** rng.uniform(
                -decades, decades, start.size
            )
            drawn *= np.where(rng.random(start.size) < number / _REDRAWS / 2, -1, 1)
            trial = np.where(suspects & (rng.random(start.size) < 0.5), drawn, best)
            if (left := self._broken(trial, decisions)).sum() < broken.sum():
                best, broken = trial, left
        return None if broken.any() else best

    def _broken(self, start: Array, decisions: Array) -> Mask:
        return np.asarray(~np.isfinite(self._roots._linearized(start, decisions)[0]))
