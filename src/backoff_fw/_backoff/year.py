"""The objective by the year, from its unit and the hours for which the plant runs."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from backoff_fw._plugins.context import Context
from backoff_fw._study.settings import BackoffSettings
from backoff_fw._study.units import seconds_in

_YEAR = re.compile(r"a|y|(?i:yr|year|annum)")
_RATE = re.compile(r"(.*\S)\s*(?:(?:/|\sper\s)\s*(\w+)|[\s·*.]([a-zA-Z]+)(?:\^?-1|⁻¹))")
_POWER = r"([kMGT]?W)(e|el|th|)"
_KEY = "study.hours_per_year"


def year_of(context: Context) -> dict[str, Any] | None:
    """The `hours`, and the `factor` that turns the objective into an amount of `unit` in a year.

    The model's time unit has no say: a plant in minutes often has its costs by the hour.
    """
    hours = context.settings_as(BackoffSettings).hours_per_year
    unit = context.model.layout.objective_unit.strip()
    if hours is None:
        return None
    if power := re.fullmatch(_POWER, unit):
        return {"hours": hours, "factor": hours, "unit": f"{power[1]}h {power[2]}".strip()}
    per = rate[2] or rate[3] if (rate := _RATE.fullmatch(unit)) else ""
    if rate and (seconds := seconds_in(per)):
        return {"hours": hours, "factor": 3600 * hours / seconds, "unit": rate[1]}
    if _YEAR.fullmatch(per):
        why = f"The objective, in {unit}, is by the year already."
    else:
        fault = f"'{unit}' is no rate that is known" if unit else "is not given"
        why = (
            f"model.objective.unit {fault}, and the model's time_unit is not taken for it. Write "
            'an amount per s, min, h, d or week, such as "$/h", or a power, such as "kW".'
        )
    context._run.leave_out([_KEY], why)
    return None


def yearly_values(context: Context, values: Mapping[str, Any]) -> dict[str, Any]:
    """The result's `year`, and its `narrowing` with the gains by the year."""
    if "cost" not in values or not (year := year_of(context)):
        return {}
    cost, narrowing = values["cost"], values.get("narrowing")
    found = {"year": year | {"cost": None if cost is None else cost * year["factor"]}}
    if narrowing and narrowing["gains"]:
        gains = [e | {"yearly_gain": e["gain"] * year["factor"]} for e in narrowing["gains"]]
        found["narrowing"] = narrowing | {"gains": gains}
    return found
