"""An FMU, written into the tables of an `ode` model as calls of its function."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw.api import StudyError
from backoff_fw_fmu.archive import Archive
from backoff_fw_fmu.description import FmuVariable, refusal
from backoff_fw_fmu.instance import CallError, initialized
from backoff_fw_fmu.names import Names, table
from backoff_fw_fmu.signature import Signature
from backoff_fw_fmu.trials import TriedFunction

_MOST_STATES = 200  # A Jacobian may take a call for each state, and a Hessian their square.
_STARTS = ("guess", "initial", "nominal")
_FIXED = ("constant", "fixed")


class TableWriter:
    """Loads and tries the FMU. `calls` are the definitions that call it. Keep this alive."""

    def __init__(
        self,
        archive: Archive,
        mapping: Mapping[str, str | tuple[str, ...]],
        tables: Mapping[str, Any],
    ) -> None:
        described = archive.description
        if len(described.states) > _MOST_STATES:
            raise refusal(f"has more states than the limit of {_MOST_STATES}. Reduce the model.")
        self._tables, self._names = tables, Names(described, mapping, tables)
        names = self._names
        self._parameters = {n: v for n, v in names.sets.items() if names.homes[n] == "parameters"}
        moving = {n: v for n, v in names.sets.items() if n not in self._parameters}
        self._moving = names.states | moving
        inputs = [self._placed(n, i, v) for n, own in moving.items() for i, v in enumerate(own)]
        read = {v.reference: v for own in names.reads.values() for v in own}
        fixed = [r for r, v in read.items() if v.can_be_set or v.variability in _FIXED]
        constants = self._constants()
        try:
            with initialized(archive, constants | {v.reference: v.start for v in inputs}) as fmu:
                self._fixed = dict(zip(fixed, fmu.get(fixed).tolist(), strict=True))
                started = fmu.get([x.reference for x in described.states]).tolist()
        except CallError as error:
            advice = "Check its parameters, and the guesses and nominal values of its inputs."
            raise refusal(f"reports an error in {error} as it starts. {advice}") from None
        places = {x.reference: (n, i) for n, own in names.states.items() for i, x in enumerate(own)}
        arguments = [
            self._placed(*places[x.reference], evolve(x, start=start))
            for x, start in zip(described.states, started, strict=True)
        ] + inputs
        for variable in [*arguments, *described.rates]:
            read.pop(variable.reference, None)
        results = [*described.rates, *(v for r, v in read.items() if r not in self._fixed)]
        if not (arguments and results):
            raise refusal("has no state, and the study does not both set and read it. Name these.")
        self._signature = Signature(archive, constants, arguments, results)
        self._tried = TriedFunction(self._signature)
        self.calls: dict[str, Any] = {}

    def tables(self) -> dict[str, Any]:
        """The study's own, with the FMU's states and what the study reads."""
        in_order = sorted(self._names.states.items(), key=lambda state: self._places(state[1]))
        states = {name: self._state(name, own) for name, own in in_order}
        reads = {name: self._text(name, own) for name, own in self._names.reads.items()}
        tables = dict(self._tables)
        for key, entries in (("states", states), ("definitions", reads | self.calls)):
            if isinstance(own := tables.get(key, {}), Mapping):
                tables[key] = {**own, **entries}
        return tables

    def _state(self, name: str, variables: list[FmuVariable]) -> Any:
        own = table(self._tables, "states").get(name, {})
        if not isinstance(own, Mapping):
            return own  # For the reader to report.
        signature, places = self._signature, self._places(variables)
        state: dict[str, Any] = {"rate": self._text(name, [signature.results[i] for i in places])}
        if len(units := {variable.unit for variable in variables}) == 1:
            state["unit"] = units.pop()
        start = signature.start[places].tolist()
        if name in self._names.vectors:
            state["size"] = len(places)
        if "initial" not in own:
            state["guess"] = start if name in self._names.vectors else start[0]
        return {**state, **own}

    def _placed(self, name: str, index: int, variable: FmuVariable) -> FmuVariable:
        """With the study's start and size for it. Many tools start every input at zero."""
        entry = table(table(self._tables, self._names.homes.get(name, "states")), name)
        with suppress(TypeError, ValueError):  # The reader reports a bad figure.
            size = len(self._moving[name])
            own = {
                key: float(np.broadcast_to(np.array(entry[key], float), size)[index])
                for key in (*_STARTS, "min", "max")
                if key in entry
            }
            starts = [own[key] for key in _STARTS if key in own]
            if {"min", "max"} <= own.keys() and name not in self._names.states:
                starts.append((own["min"] + own["max"]) / 2)
                variable = evolve(variable, nominal=abs(own["max"] - own["min"]))
            variable = evolve(variable, start=next(filter(math.isfinite, starts), variable.start))
        return variable

    def _constants(self) -> dict[int, float]:
        constants: dict[int, float] = {}
        for name, variables in self._parameters.items():
            try:
                figures = np.broadcast_to(
                    np.array(self._tables["parameters"][name], float), len(variables)
                )
            except (TypeError, ValueError):
                message = f"needs a figure for each of its {len(variables)} variables in the FMU."
                raise StudyError.at(f"model.parameters.{name}", message) from None
            constants |= dict(zip((v.reference for v in variables), figures.tolist(), strict=True))
        return constants

    def _places(self, variables: list[FmuVariable]) -> list[int]:
        references = [argument.reference for argument in self._signature.arguments]
        return [references.index(variable.reference) for variable in variables]

    def _text(self, name: str, variables: list[FmuVariable]) -> str:
        elements = ", ".join(map(self._element, variables))
        return f"[{elements}]" if name in self._names.vectors else elements

    def _element(self, variable: FmuVariable) -> str:
        for name, variables in self._moving.items():
            for index, other in enumerate(variables):
                if other.reference == variable.reference:
                    return f"{name}[{index}]" if name in self._names.vectors else name
        if variable.reference in self._fixed:
            return repr(self._fixed[variable.reference])
        row = [result.reference for result in self._signature.results].index(variable.reference)
        return f"{self._call(row)}[{row}]"

    def _call(self, row: int) -> str:
        """The name of a call that gives this result.

        A loop computes an input from an output, so that output must come from a call without it.
        """
        is_rate = row < len(self._signature.archive.description.states)
        taken = [
            name
            for name, variables in self._moving.items()
            if is_rate
            or self._names.homes.get(name) not in ("definitions", "loops", "outputs")
            or self._tried.pattern[row, self._places(variables)].any()
        ]
        left_out = [name for name in self._moving if name not in taken]
        call = "_without_".join(["fmu_call", *left_out])
        if call not in self.calls:
            at, symbols = ca.SX(self._signature.start), {}
            for name in taken:
                symbols[name] = ca.SX.sym(name, len(self._moving[name]))
                at[self._places(self._moving[name])] = symbols[name]
            # These are in the FMU already. As arguments they count as used.
            sizes = {name: np.size(self._tables["parameters"][name]) for name in self._parameters}
            symbols |= {name: ca.SX.sym(name, size) for name, size in sizes.items()}
            self.calls[call] = ca.Function(
                "call", list(symbols.values()), [self._tried.function(at)], list(symbols), ["_"]
            )
        return call
