"""What a method has to say about a result, free of any medium. All text is plain, never markup."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from attrs import field, frozen


@frozen
class Table:
    """Rows, the most important first: the terminal shows the first `brief`, a report all.

    Only a report shows the `caption`, which explains the columns.
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str | float | None]]
    brief: int = 8
    caption: str = field(default="", kw_only=True)


@frozen
class Note:
    """A titled paragraph."""

    title: str
    text: str


@frozen
class Summary:
    """The answer in a sentence, and what supports it."""

    headline: str
    blocks: Sequence[Table | Note] = ()


@frozen
class Series:
    """Values to draw. One without a label stays out of the legend.

    `joined` is points on a line, `steps` holds each value until the next, `bars` run from zero to
    `x` at the height `y`, and `cells` fills a tile around each point of a grid.
    """

    label: str
    x: Sequence[float]
    y: Sequence[float]
    style: Literal["line", "dashed", "steps", "points", "joined", "bars", "cells"] = "line"


@frozen
class Chart:
    """One figure. `x_marks` and `y_marks` are labelled lines, such as events and limits.

    `y_names` name the heights 0, 1, 2, ... from the top down, for a ranking. The chart `above` is
    drawn as a strip on the same x axis: a cause over its effect. `x_names` stand in place of the
    numbers on the x axis, as dates do.
    """

    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    x_marks: Mapping[str, float] = field(factory=dict, kw_only=True)
    y_marks: Mapping[str, float] = field(factory=dict, kw_only=True)
    y_names: Sequence[str] = field(default=(), kw_only=True)
    caption: str = field(default="", kw_only=True)
    log_x: bool = field(default=False, kw_only=True)
    equal_axes: bool = field(default=False, kw_only=True)
    above: Chart | None = field(default=None, kw_only=True)
    x_names: Mapping[str, float] = field(factory=dict, kw_only=True)


def show(value: Any, digits: int = 6) -> str:
    """A number, a list or values by name, as a summary words them."""
    if value is None:
        return "-"
    if isinstance(value, Mapping):
        return ", ".join(f"{name} = {show(member, digits)}" for name, member in value.items())
    if isinstance(value, list | tuple):
        texts = [show(member, digits) for member in value]
        if len(texts) > 1 and len(set(texts)) == 1:
            return f"{texts[0]} (all {len(texts)})"
        return f"[{', '.join(texts[:6])}{f', ... {len(texts)} in all' if len(texts) > 6 else ''}]"
    return f"{value + 0.0:.{digits}g}" if isinstance(value, float) else str(value)


def with_unit(label: str, unit: str | None) -> str:
    """For a column or an axis."""
    return f"{label} ({unit})" if unit else label
