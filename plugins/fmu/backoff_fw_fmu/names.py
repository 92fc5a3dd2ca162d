"""Which of a study's names stand for which of an FMU's variables."""

from __future__ import annotations

import inspect
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from backoff_fw.api import Mistake, StudyError, suggest
from backoff_fw_fmu.description import Description, FmuVariable, require_real

# The tables whose names have a value of their own, which may set an input.
_SETTERS = ("parameters", "decisions", "inputs", "disturbances", "unknowns")
_FORMULAS = ("definitions", "loops")
_LABELS = ("unit", "time_unit", "motion", "case")
_WORD = re.compile(r"\b[A-Za-z_]\w*\b(?!\s*\()")


def table(tables: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    """Empty if it is no table, which the reader of the study reports."""
    found = tables.get(name)
    return found if isinstance(found, Mapping) else {}


def spelling(name: str) -> str:
    """`tank.T` is `tank_T` in a study, and `x[1]` is `x_1`."""
    return re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")


class Names:
    """Each name in use is one of the FMU's `states`, or `sets` its variables, or `reads` them.

    `homes` has the table in which the study gives a name a value.
    """

    def __init__(
        self,
        described: Description,
        mapping: Mapping[str, str | tuple[str, ...]],
        tables: Mapping[str, Any],
    ) -> None:
        self._described, self._mistakes = described, list[Mistake]()
        self.homes = _homes(tables)
        self.vectors = {name for name, named in mapping.items() if isinstance(named, tuple)}
        self.states: dict[str, list[FmuVariable]] = {}
        self.sets: dict[str, list[FmuVariable]] = {}
        self.reads: dict[str, list[FmuVariable]] = {}
        self._owners: dict[int, str] = {}
        self._state_references = {state.reference for state in described.states}
        words = {*_words(tables), *table(tables, "outputs")}
        known = self._mapped(mapping)
        self._finish()
        spelt = _spelt(described, {v.name for named in known.values() for v in named})
        wanted = [*table(tables, "states"), *self.homes, *sorted(words)]
        for name in dict.fromkeys(wanted):
            if name in spelt and name not in known:
                known[name] = self._only(name, spelt[name])
        for name, variables in known.items():
            self._sort(name, variables)
        for state in described.states:
            if state.reference not in self._owners:
                self._add_state(state, known, spelt)
        self._check_spelling(tables, words, spelt)
        self._finish()

    def _mapped(self, mapping: Mapping[str, str | tuple[str, ...]]) -> dict[str, list[FmuVariable]]:
        variables, found = self._described.variables, {}
        for name, named in mapping.items():
            listed = [named] if isinstance(named, str) else named
            if not listed:
                self._report(f"variables.{name}", "is empty. Name the FMU's variables.")
            for text in listed:
                if text not in variables:
                    advice = suggest(text, variables)
                    self._report(f"variables.{name}", f"the FMU has no '{text}'. {advice}")
            found[name] = [variables[text] for text in listed if text in variables]
        return found

    def _only(self, name: str, variables: list[FmuVariable]) -> list[FmuVariable]:
        if len(variables) > 1:
            both = " and ".join(variable.name for variable in variables)
            self._report("variables", f"the FMU's {both} are both spelt {name}. Name them here.")
        return variables[:1]

    def _sort(self, name: str, variables: list[FmuVariable]) -> None:
        for variable in variables:
            require_real(variable)
        references = {variable.reference for variable in variables}
        if name in self.homes:
            key = f"{self.homes[name]}.{name}"
            for variable in variables:
                self._check_setting(key, variable)
                self._owners[variable.reference] = name
            self.sets[name] = variables
        elif len(references & self._state_references - self._owners.keys()) == len(variables):
            self._owners |= dict.fromkeys(references, name)
            self.states[name] = variables
        else:
            self.reads[name] = variables

    def _check_setting(self, key: str, variable: FmuVariable) -> None:
        what = f"stands for the FMU's '{variable.name}', which"
        if not variable.can_be_set:
            self._report(key, f"{what} the FMU computes itself. Remove or rename it.")
        elif variable.reference in self._owners:
            self._report(key, f"{what} {self._owners[variable.reference]} sets too. Remove one.")
        elif variable.variability in ("fixed", "discrete") and not key.startswith("parameters."):
            advice = "Give it in [model.parameters], or export it as a continuous input."
            self._report(key, f"{what} cannot change while the FMU runs. {advice}")

    def _add_state(
        self, state: FmuVariable, known: Mapping[str, Any], spelt: Mapping[str, list[FmuVariable]]
    ) -> None:
        name = spelling(state.name)
        if name in known or name in self.homes or spelt.get(name, [state]) != [state]:
            message = f"the FMU's state '{state.name}' needs a name of its own. Give it one here."
            self._report("variables", message)
        self.states[name] = [state]

    def _check_spelling(
        self, tables: Mapping[str, Any], words: set[str], spelt: Mapping[str, list[FmuVariable]]
    ) -> None:
        """A slip would leave an input or a parameter at its start value."""
        for v in self._described.variables.values():
            if v.causality == "input" and v.is_real and v.reference not in self._owners:
                self._report(
                    "variables",
                    f"nothing sets the FMU's input '{v.name}', which starts at {v.start:g}. Add a "
                    "decision, a disturbance or a parameter of its name.",
                )
        free = [name for name, (v, *_) in spelt.items() if v.can_be_set and name not in self.sets]
        for name, home in self.homes.items():
            advice = suggest(name, free)
            if name not in words and name not in self.sets and advice.startswith("Did you"):
                self._report(f"{home}.{name}", f"is in no expression and not in the FMU. {advice}")
        for name in table(tables, "states").keys() - self.homes.keys() - self.states.keys():
            advice = suggest(name, self.states)
            self._report(f"states.{name}", f"has no rate, and is no state of the FMU. {advice}")

    def _report(self, key: str, message: str) -> None:
        self._mistakes.append(Mistake(f"model.{key}", message))

    def _finish(self) -> None:
        if self._mistakes:
            raise StudyError(*self._mistakes)


def _homes(tables: Mapping[str, Any]) -> dict[str, str]:
    homes = {str(name): home for home in _SETTERS + _FORMULAS for name in table(tables, home)}
    for home, key in (("states", "rate"), ("outputs", "value")):
        entries = table(tables, home)
        homes |= {name: home for name in entries if table(entries, name).get(key, name) != name}
    return homes


def _spelt(described: Description, mapped: set[str]) -> dict[str, list[FmuVariable]]:
    spelt = defaultdict(list)
    for name, variable in described.variables.items():
        if name not in mapped:
            spelt[spelling(name)].append(variable)
    return dict(spelt)


def _words(value: Any) -> Iterator[str]:
    """The names that a study's expressions use."""
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from () if key in _LABELS else _words(inner)
    elif isinstance(value, str):
        yield from _WORD.findall(value)
    elif callable(value):
        with suppress(ValueError):
            yield from (n.removeprefix("steady_") for n in inspect.signature(value).parameters)
