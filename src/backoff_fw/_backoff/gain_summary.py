"""What to fix first, and amounts by the year, in words."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from backoff_fw._summary import Note, Table, show

EASING = 0.01  # Of a limit. A whole unit could be far more than a price holds for.
_MOST_NAMED = 2  # Disturbances that fit a line.
_SAME = 5e-3  # Gains that differ by less are told as one.


def amount(result: Mapping[str, Any], value: float | None, digits: int) -> str:
    """An objective, or a change of it, with its unit."""
    unit = result.get("objective_unit") if value is not None else ""
    return f"{show(value, digits)} {unit or ''}".strip()


def by_the_year(year: Mapping[str, Any], value: float) -> str:
    """To three digits, as the hours are no better known."""
    rounded = float(f"{value * year['factor']:.3g}")
    figure = f"{rounded:,.0f}".replace(",", "\u00a0") if 1e4 <= rounded < 1e15 else show(rounded)
    return f"{figure} {year['unit']}"


def blocks(
    result: Mapping[str, Any], limits: Sequence[Mapping[str, Any]]
) -> Iterator[Table | Note]:
    """A line on the best disturbances to narrow; and for a report, a table with the limits too."""
    if not (narrowing := result.get("narrowing")):
        return
    share, gains = f"{100 * narrowing['share']:g}\u00a0%", narrowing["gains"] or []
    changes = [(f"narrow {entry['disturbance']} by {share}", entry["gain"]) for entry in gains]
    priced = [entry for entry in limits if entry["price"]]
    for entry in sorted(priced, key=lambda entry: -entry["price"] * entry["scale"]):
        step = EASING * entry["scale"]
        how = f"by {show(step, 3)}"
        if entry["limit"] is not None:
            eased = entry["limit"] + (step if entry["is_upper"] else -step)
            how = f"from {show(entry['limit'])} to {show(eased, 4)}"
        changes.append(
            (f"ease {entry['name']} {how} {entry['unit']}".strip(), entry["price"] * step)
        )
    if narrowing["reason"]:
        yield Note("Fix first", f"No disturbance was ranked, as {narrowing['reason']}.")
    elif any(entry["gain"] for entry in gains):
        yield Note("Fix first", _best(result, gains, share))
    elif gains and any(gain for _, gain in changes):
        yield Note("Fix first", "To first order, narrowing no single disturbance gains anything.")
    if any(gain for _, gain in changes):
        yield _table(result, changes)


def _best(result: Mapping[str, Any], gains: Sequence[Mapping[str, Any]], share: str) -> str:
    first, *others = (entry for entry in gains if entry["gain"])
    text = f"{share} less swing in {first['disturbance']} gains about "
    text += amount(result, first["gain"], 2)
    if year := result.get("year"):
        text += f", or {by_the_year(year, first['gain'])} a year"
    for entry in others[: _MOST_NAMED - 1]:
        is_same = entry["gain"] > (1 - _SAME) * first["gain"]
        text += f"; in {entry['disturbance']}, {'as much' if is_same else show(entry['gain'], 2)}"
    return f"{text} (a first-order estimate)."


def _table(result: Mapping[str, Any], changes: list[tuple[str, float]]) -> Table:
    year = result.get("year")
    rows = [
        [what, amount(result, gain, 3), *([by_the_year(year, gain)] if year else [])]
        for what, gain in changes
    ]
    caption = (
        "First-order estimates from the prices, for one change at a time and with the operating "
        "point moved to suit. A disturbance is narrowed about its nominal value, and a limit is "
        f"eased by {100 * EASING:g} % of its size. Run the study again before you pay for one."
    )
    if year:
        caption += f" A year has {show(year['hours'])} hours of running."
    columns = ["change", "gain", *["gain in a year"] * bool(year)]
    return Table("What to fix first", columns, rows, brief=0, caption=caption)
