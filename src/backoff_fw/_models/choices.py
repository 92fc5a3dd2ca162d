"""The whole numbers that integer decisions can take, and the model under one such choice."""

from __future__ import annotations

import itertools
import math
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array
from backoff_fw._models.layout import Variables
from backoff_fw._models.model import ExplicitModel, Model
from backoff_fw._models.symbols import Symbols, Values


def count_choices(decisions: Variables) -> float:
    """Infinite where an integer decision lacks a bound."""
    counts = np.floor(decisions.upper) - np.ceil(decisions.lower) + 1
    return float(math.prod(counts[decisions.stack("integer") > 0].tolist()))


def all_choices(decisions: Variables) -> list[Array]:
    """The guesses, with each choice in place of the integer ones. The nearest come first."""
    columns = zip(
        decisions.stack("integer"), decisions.lower, decisions.upper, decisions.nominal, strict=True
    )
    values = [
        range(math.ceil(low), math.floor(high) + 1) if is_integer else [guess]
        for is_integer, low, high, guess in columns
    ]
    choices = np.array(list(itertools.product(*values)), dtype=float)
    return sorted(choices, key=lambda choice: float(abs(choice - decisions.nominal).sum()))


def whole_numbers(decisions: Variables, choice: Array) -> dict[str, Any]:
    """The integer decisions by name, as results hold them."""
    values = decisions.by_name(choice)
    return {u.name: np.array(values[u.name], int).tolist() for u in decisions if u.integer}


def with_choice(model: Model, choice: Array) -> Model:
    """The model with its integer decisions held at their values in `choice`, if it has any."""
    return _Chosen(model, choice) if model.layout.has_integers else model


class _Chosen(ExplicitModel):
    """The numbers are written into the equations, so no fit or gradient ever sees a fraction."""

    def __init__(self, source: Model, choice: Array) -> None:
        self._source, self._choice, self.keys_read = source, choice, source.keys_read
        own = source.layout.decisions
        is_integer = own.stack("integer") > 0
        held = Variables(
            evolve(u, lower=u.nominal, upper=u.nominal) if u.integer else u
            for u in own.with_nominal(np.where(is_integer, choice, own.nominal))
        )
        s = Symbols.of(source.layout)
        given = ca.vertcat(
            *(choice[i] if is_integer[i] else s.decisions[i] for i in range(own.size))
        )
        values = Values(*source.equations(*s._replace(decisions=given)))
        layout = evolve(source.layout, decisions=held)
        super().__init__(layout, s.equations(**values._asdict()), source.matrices)

    @cached_property
    def capabilities(self) -> frozenset[str]:
        return self._source.capabilities

    def with_gain_errors(self) -> Model:
        model = self._source.with_gain_errors()
        return self if model is self._source else _Chosen(model, self._choice)
