"""A nonlinear python-control system as an `ode` table, whose rates call the system."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from backoff_fw._arrays import Array, flat
from backoff_fw._errors import StudyError
from backoff_fw._importers.names import unused
from backoff_fw._importers.notices import refusing

_POINTS = 20  # Around the guesses, to meet the branches that read the time or keep a memory.
_SAME = 1e-7  # Of a value: a function may solve equations of its own by iteration.

Entries = Mapping[str, Mapping[str, Any]]


class _NoTime:
    """Stands for the time. Arithmetic and comparisons with it raise a TypeError."""


class _SystemFunction:
    """Some rows of a system's `dynamics` or `output`, as a function of its signals by name."""

    def __init__(self, method: Callable[..., Any], names: Sequence[str], states: int, rows: Any):
        self._method, self._names, self._states, self._rows = method, names, states, rows
        # Python's keywords are names in a study, and only such parameters may have them.
        named = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in names]
        self.__signature__ = inspect.Signature(named)

    def __call__(self, **signals: Any) -> Any:
        return self.at(_NoTime(), [signals[name] for name in self._names])[self._rows]

    def at(self, time: Any, values: Any) -> Any:
        are_numbers = all(isinstance(value, float) for value in values)
        vector = np.fromiter(values, float if are_numbers else object)
        return self._method(time, vector[: self._states], vector[self._states :])


def ode_table(
    system: Any, sources: list[str], roles: Mapping[str, Entries], states: Entries, outputs: Entries
) -> dict[str, Any]:
    """`sources`, `states` and `outputs` name all the system's signals, in its own order."""
    for role, own, key in (("states", states, "rate"), ("outputs", outputs, "value")):
        for name in (name for name in own if key in own[name]):
            raise StudyError.at(f"{role}.{name}.{key}", "comes from the system. Leave it out.")
    with refusing("system"):
        system = copy.deepcopy(system)  # The table keeps the parameters as they are now.
    shows_states = system.outfcn is None and list(outputs) == list(states)
    taken = [*sources, *(() if shows_states else outputs)]
    names: list[str] = []
    for name in states:
        names.append(unused(f"{name}_state" if name in taken else name, [*taken, *names]))
    signals, rates = [*names, *sources], unused("rates", [*names, *taken])
    table: dict[str, Any] = {"kind": "ode", **{role: own for role, own in roles.items() if own}}
    table["states"] = {
        name: {**({} if "initial" in entry else {"guess": 0.0}), **entry, "rate": f"{rates}[{row}]"}
        for row, (name, entry) in enumerate(zip(names, states.values(), strict=True))
    }
    entries = {
        name: entry for own in (table["states"], *roles.values()) for name, entry in own.items()
    }
    with refusing("system", "has a guess or a range that is no number"):
        guess = np.array([_guess(entries[name]) for name in signals])
    if names:
        dynamics = _SystemFunction(system.dynamics, signals, len(names), slice(None))
        table["definitions"] = {rates: dynamics}
        _check(dynamics, "updfcn", guess, len(names))
    _check(_SystemFunction(system.output, signals, len(names), 0), "outfcn", guess, len(outputs))
    table["outputs"] = {name: dict(entry) for name, entry in outputs.items()}
    for row, entry in enumerate(() if shows_states else table["outputs"].values()):
        entry["value"] = _SystemFunction(system.output, signals, len(names), row)
    return table


def _guess(entry: Mapping[str, Any]) -> float:
    given = [entry[key] for key in ("guess", "initial", "nominal") if key in entry]
    return float(np.mean(given[:1] or [entry[key] for key in ("min", "max") if key in entry] or 0))


@np.errstate(all="ignore")
def _check(function: _SystemFunction, name: str, guess: Array, size: int) -> None:
    """Refuse a function that is not one of the states and the inputs alone."""
    spread = np.random.default_rng(0).normal(size=(_POINTS, guess.size)) * (
        abs(guess) + (guess == 0)
    )
    found = []
    with refusing("system", f"has an {name} that fails near the guesses"):
        for point in (guess, *(guess + spread * np.geomspace(0.01, 2, _POINTS)[:, None])):
            with suppress(ArithmeticError, ValueError):  # Outside its domain.
                found.append((point, flat(function.at(0.0, point))))
        if not found:
            function.at(0.0, guess)
    for point, values in found[::-1]:
        if values.size != size:
            cause = f"has an {name} that gives {values.size} values for {size} signals."
            raise StudyError.at("system", f"{cause} Mend it.")
        advice = "Make what varies an input, and name that among the disturbances."
        with refusing("system", f"has an {name} that depends on time", advice):
            again = flat(function.at(_NoTime(), point))
        if not np.allclose(again, values, _SAME, 0, equal_nan=True):
            cause = f"has an {name} with a memory or with noise: it gives two values at one point."
            raise StudyError.at("system", f"{cause} Write the memory as a state.")
