"""Errors that users and plugins meet."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import TYPE_CHECKING

from attrs import frozen

if TYPE_CHECKING:
    from backoff_fw._arrays import Array


@frozen
class Mistake:
    """One thing wrong in the input: the dotted key, the cause with its fix, and where it stands."""

    key: str
    message: str
    source: str = ""
    line: int | None = None

    def __str__(self) -> str:
        place = f"{self.source}:{self.line}" if self.line else self.source
        return ": ".join(part for part in (place, self.key, self.message) if part)


class StudyError(Exception):
    """Bad input, or a part or solver that cannot run. The command exits with 2."""

    def __init__(self, *mistakes: Mistake) -> None:
        super().__init__(*mistakes)
        self.mistakes = mistakes

    @classmethod
    def at(cls, key: str, message: str) -> StudyError:
        """One mistake at a dotted key. The file and the line are added on the way out."""
        return cls(Mistake(key, message))

    def __str__(self) -> str:
        return "\n".join(map(str, self.mistakes))


class SimulationError(Exception):
    """The plant could not be followed, so the scenario is unsafe.

    `left_domain` is true where an equation gave no number, as the root of a negative level does.
    `key` is that equation's key in the study, where it is known.
    """

    def __init__(
        self,
        message: str,
        disturbance: Array | None = None,
        *,
        left_domain: bool = False,
        key: str = "",
    ) -> None:
        super().__init__(message)
        self.disturbance = disturbance
        self.left_domain = left_domain
        self.key = key


class SolverError(Exception):
    """A solver gave no answer to a problem that has one. That says nothing about the plant.

    Let it pass: the run then ends as `failed` with its message, which should quote the solver.
    """


class TimeLimitError(Exception):
    """`study.time_limit` has passed. Catch it to return the best point so far."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence with the nearest right word, or with the choices where none is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(word.casefold()[:100], by_folded, n=1, cutoff=0.5)
    if near:
        return f"Did you mean '{by_folded[near[0]]}'?"
    if not by_folded:
        return "Remove it."
    names = list(by_folded.values())
    return f"Choose from: {', '.join(names[:15])}{', ...' if len(names) > 15 else ''}."
