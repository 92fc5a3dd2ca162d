"""The keys that all built-in models share, and their variables."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from attrs import frozen

from backoff_fw.api import (
    Column,
    DataKeys,
    Expression,
    Figures,
    Mistake,
    Variable,
    Variables,
    option,
)

# Past these, a slip in a study file would exhaust the memory before it got a message.
MAX_VECTOR_SIZE = 2000
MAX_ELEMENTS = 5000


@frozen(slots=False)  # So that a table can have a second base.
class VariableTable:
    size: int | None = option(None, at_least=1, at_most=MAX_VECTOR_SIZE, doc="Makes it a vector.")
    unit: str = option("", doc="Shown beside its values.")


@frozen
class Bounded(VariableTable):
    min: Figures | None = option(None, doc="The lowest value.")
    max: Figures | None = option(None, doc="The highest value.")


@frozen
class Decision(Bounded):
    guess: Figures | None = option(None, doc="Where the search starts; by default the middle.")
    adjustable: bool = option(
        False, doc="It is set anew once the disturbances are known. Needs `transients = false`."
    )
    integer: bool = option(False, doc="It is a whole number: a count, or a choice of 0 or 1.")


@frozen
class Input(Bounded):
    max_move: Figures | None = option(None, above=0, doc="The largest change in one sample.")
    delay: Figures = option(0.0, at_least=0, doc="The time before it acts on the plant.")


@frozen
class Disturbance(DataKeys, VariableTable):
    min: Figures | None = option(None, doc="The low end of its range.")
    max: Figures | None = option(None, doc="The high end of its range.")
    nominal: Figures | None = option(None, doc="Its value at rest; by default the middle.")
    motion: Literal["step", "any", "constant", "random"] | None = option(
        None, doc="One step, any signal, a fixed value, or noise. By default step; mpc: any."
    )
    max_rate: Figures | None = option(
        None, above=0, doc="Under `any`: its fastest change, in one unit of time."
    )
    std: Figures | None = option(None, at_least=0, doc="Under `random`: its standard deviation.")
    correlation_time: Figures | None = option(
        None, above=0, doc="Under `random`: the time in which its autocorrelation falls to 1/e."
    )


@frozen
class Output(Bounded):
    measured: bool = option(True, doc="Whether a controller sees it.")
    measurement_delay: Figures = option(0.0, at_least=0, doc="How late a controller sees it.")


@frozen
class Objective:
    minimize: Expression | None = option(None, doc="The cost, in a steady state.")
    maximize: Expression | None = option(None, doc="The profit, in a steady state.")
    case: Literal["nominal", "worst"] = option(
        "nominal", doc="Under the nominal disturbance, or under the one that is worst for it."
    )
    unit: str = option("", doc='Shown beside the objective and each cost, such as "$/h".')


@frozen
class ModelTable:
    time_unit: str = option("", doc="The unit of every time in the study.")
    parameters: dict[str, Figures | Column] = option(
        {}, doc='Constants by name. A list may come from a file: "valve.csv:lift".'
    )
    decisions: dict[str, Decision] = option({}, doc="What sets the operating point.")
    inputs: dict[str, Input] = option({}, doc="What a controller moves; zero at rest.")
    disturbances: dict[str, Disturbance] = option({}, doc="What upsets the plant.")
    definitions: dict[str, Expression] = option({}, doc="Named expressions, in any order.")
    constraints: dict[str, Expression] = option({}, doc="Inequalities that must always hold.")
    uncertainty: dict[str, Expression] = option(
        {}, doc="Inequalities on the disturbances alone: only values that meet them can occur."
    )
    objective: Objective | None = option(None, doc="What a back-off optimises.")


_FIGURES = (
    *("min", "max", "nominal", "guess", "initial"),
    *("max_move", "max_rate", "delay", "measurement_delay", "std", "correlation_time"),
)


def read_variables(role: str, entries: Mapping[str, Any], mistakes: list[Mistake]) -> Variables:
    """The variables of one table. What does not fit is added to `mistakes`."""
    if sum(entry.size or 1 for entry in entries.values()) > MAX_ELEMENTS:
        message = f"has more elements than the limit of {MAX_ELEMENTS}. Reduce the model."
        mistakes.append(Mistake(f"model.{role}", message))
        return Variables(Variable(name) for name in entries)
    return Variables(
        _variable(f"model.{role}.{name}", name, entry, mistakes) for name, entry in entries.items()
    )


def _variable(key: str, name: str, entry: Any, mistakes: list[Mistake]) -> Variable:
    given = {k: getattr(entry, k) for k in _FIGURES if getattr(entry, k, None) is not None}
    lists = {k: len(figure) for k, figure in given.items() if isinstance(figure, tuple)}
    size = entry.size or max(lists.values(), default=0) or None
    for figure, length in lists.items():
        if length != size or length > MAX_VECTOR_SIZE:
            wanted = f"{size}" if length != size else f"at most {MAX_VECTOR_SIZE}"
            message = f"has {length} figures where {wanted} are needed. Check `size`."
            mistakes.append(Mistake(f"{key}.{figure}", message))
            del given[figure]
    lower, upper = np.asarray(given.get("min", -math.inf)), np.asarray(given.get("max", math.inf))
    nominal = given.get("nominal", given.get("initial", given.get("guess")))
    if np.any(lower > upper):
        message = f"has min ({given['min']}) above max ({given['max']}). Swap or mend them."
        mistakes.append(Mistake(key, message))
    elif "nominal" in given and np.any((nominal < lower) | (nominal > upper)):
        message = f"{nominal} is outside the range {lower} to {upper}. Widen that, or move it."
        mistakes.append(Mistake(f"{key}.nominal", message))
    elif isinstance(entry, Input) and np.any((lower > 0) | (upper < 0)):
        message = "is zero at the operating point, so its range must hold zero. Shift the range."
        mistakes.append(Mistake(key, message))
    if nominal is None:
        has_middle = isinstance(entry, Decision | Disturbance) and {"min", "max"} <= given.keys()
        nominal = (lower + upper) / 2 if has_middle else 0.0
    if isinstance(entry, Decision):
        nominal = np.clip(nominal, lower, upper)
    if isinstance(entry, Disturbance):
        mistakes += _lacking(key, entry)
    if is_random := getattr(entry, "motion", None) == "random":
        lower, upper = given.get("min", nominal), given.get("max", nominal)
    return Variable(
        name,
        size=size if size is None else min(size, MAX_VECTOR_SIZE),
        unit=entry.unit,
        lower=_figures(lower),
        upper=_figures(upper),
        nominal=_figures(nominal),
        has_nominal=bool(given.keys() & {"nominal", "initial", "guess"}),
        max_move=given.get("max_move", math.inf),
        delay=given.get("delay", given.get("measurement_delay", 0.0)),
        pinned="initial" in given,
        measured=getattr(entry, "measured", True),
        motion=getattr(entry, "motion", None),
        max_rate=given.get("max_rate", math.inf),
        adjustable=getattr(entry, "adjustable", False),
        integer=getattr(entry, "integer", False),
        std=given.get("std", 0.0) if is_random else 0.0,
        correlation_time=given.get("correlation_time", 0.0) if is_random else 0.0,
    )


def _lacking(key: str, entry: Disturbance) -> list[Mistake]:
    wanted, what = ["min", "max"], "the range"
    if entry.motion == "random":  # A range, which it does not need, would give it a middle.
        wanted = ["std", "correlation_time", *["nominal"] * (None in (entry.min, entry.max))]
        what = "it"
    message = f"is missing. Add it, or take {what} from plant `data`."
    if entry.std is not None and entry.motion != "random":
        message += ' Noise needs no range, but motion = "random".'
    return [Mistake(f"{key}.{name}", message) for name in wanted if getattr(entry, name) is None]


def _figures(values: Any) -> Figures:
    array = np.asarray(values, dtype=float)
    return tuple(array.tolist()) if array.ndim else float(array)
