"""Charts as SVG that can stand inside a page."""

from __future__ import annotations

import io
import re
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from backoff_fw._arrays import Array
from backoff_fw._summary import Chart, Series

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
_PALE_COLOURS = ("#bfe3d0", "#f6cfb5", "#e3c3d6", "#bcd9ee", "#f5e9a9", "#d9d9d9", "#c9c3ec")
_CAUSE = "#475467"
_MARKERS = "osD^vPX"
_DASHES = ((5, 2), (1.5, 1.5), (6, 2, 1.5, 2))
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#667085",
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "axes.axisbelow": True,
    "grid.color": "#e7eaee",
}
_INCHES = (4.7, 2.9)
_INCHES_FOR_A_LINE, _INCHES_FOR_A_LANE = 0.19, 0.42
_LEGEND_CHARACTERS = 66
_KEY_CHARACTERS = 9
_MOST_LEGEND_ENTRIES = 12
_NOISE, _LEAST_AXIS = 1e-6, 0.01  # Of a value: a solver's tolerance, and what is shown around it.


def svg_text(chart: Chart, name: str) -> str:
    """The chart's drawing. `name` keeps its ids apart from those of the page's other charts."""
    style = {**matplotlib.rcParamsDefault, **_STYLE, "svg.hashsalt": name}
    del style["backend"]
    with matplotlib.rc_context(style), warnings.catch_warnings():
        # The browser draws the text, and has the letters that matplotlib's font lacks.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently|.*(constrained|tight).layout")
        text = io.StringIO()
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        _figure(chart).savefig(text, format="svg", metadata=blank)
    svg = text.getvalue()
    svg = re.sub(r"<style.*?</style>", "", svg[svg.index("<svg") :], count=1, flags=re.DOTALL)
    return re.sub(r'<g id="[^"]*"', "<g", svg)


def _figure(chart: Chart) -> Figure:
    figure = Figure(figsize=_INCHES, layout="constrained")
    axes, strip_height = _add_axes(figure, chart.above)
    along = np.concatenate([[], *(_numbers(series)[0] for series in chart.series)])
    if chart.log_x and (along > 0).any() and not (along <= 0).any():
        axes.set_xscale("log")
    tiles = [series for series in chart.series if series.style == "cells"]
    others = [series for series in chart.series if series.style != "cells"]
    keys = _draw_tiles(axes, tiles)
    for series, colour, marker in zip(others, cycle(_COLOURS), cycle(_MARKERS)):
        drawn = _draw_series(axes, series, colour, marker)
        if tiles and series.style == "line":  # A border, which must not hide a narrow zone.
            drawn.set(color="#475467", linewidth=0.5)
        keys.append((drawn, series.label))
    keys += _draw_marks(axes.axhline, chart.y_marks, "#b42318")
    keys += _draw_marks(axes.axvline, chart.x_marks, "#475467")
    _label_axes(axes, chart)
    _hide_noise(axes)
    name_lines = _name_rows(axes, chart.y_names)
    axes.grid(not tiles)
    lines = _add_legend(figure, keys)
    plot_height = max(_INCHES[1], 0.6 + _INCHES_FOR_A_LINE * name_lines)
    figure.set_figheight(plot_height + strip_height + _INCHES_FOR_A_LINE * lines)
    return figure


def _add_axes(figure: Figure, above: Chart | None) -> tuple[Axes, float]:
    """The chart's own, and the inches that the strip above them adds."""
    if above is None:
        return figure.add_subplot(), 0.0
    height = _INCHES_FOR_A_LANE * max(len(above.y_names), 2)
    strip, axes = figure.subplots(2, sharex=True, height_ratios=[height, _INCHES[1]])
    for series in above.series:
        _draw_series(strip, series, _CAUSE, "").set_linewidth(1.2)
    strip.set_ylabel(_short(above.y_label, 14))
    _name_rows(strip, above.y_names)
    strip.grid(axis="x")
    return axes, height


def _draw_series(axes: Axes, series: Series, colour: str, marker: str) -> Any:
    x, y = _numbers(series)
    if series.style == "bars":
        return axes.barh(y, x, height=0.6, color=colour)
    if series.style == "points" or x.size == 1:
        size = 7 if x.size < 30 else 4
        look: dict[str, Any] = {"color": colour, "ms": size, "mec": "white", "mew": 0.6}
        return axes.plot(x, y, marker, zorder=3, clip_on=False, in_layout=False, **look)[0]
    return axes.plot(
        x,
        y,
        color=colour,
        linewidth=1.6,
        linestyle="--" if series.style == "dashed" else "-",
        drawstyle="steps-post" if series.style == "steps" else "default",
        marker=marker if series.style == "joined" else "",
        markersize=5,
    )[0]


def _draw_tiles(axes: Axes, tiles: list[Series]) -> list[tuple[Any, str]]:
    """All the tiles share one grid, so that a series of a single point has the right size too."""
    points = [np.array(_numbers(series)) for series in tiles]
    points = [pair[:, np.isfinite(pair).all(axis=0)] for pair in points]
    if not any(pair.size for pair in points):
        return []
    x_edges, y_edges = (_edges(values) for values in np.hstack(points))
    grid = np.full((y_edges.size - 1, x_edges.size - 1), np.nan)
    for index, (x, y) in enumerate(points):
        grid[np.searchsorted(y_edges, y) - 1, np.searchsorted(x_edges, x) - 1] = index
    keys = []
    for index, (series, colour) in enumerate(zip(tiles, cycle(_PALE_COLOURS))):
        if (grid == index).any():
            shape = PathPatch(_outline(grid == index, x_edges, y_edges), color=colour, linewidth=0)
            keys.append((axes.add_patch(shape), series.label))
            shape.sticky_edges.x[:], shape.sticky_edges.y[:] = x_edges[[0, -1]], y_edges[[0, -1]]
    axes.autoscale_view()
    return keys


def _outline(filled: Any, x_edges: Array, y_edges: Array) -> Path:
    """One rectangle for each run of tiles in a row: a shape for each tile would be huge."""
    rows, columns = np.nonzero(np.diff(filled, axis=1, prepend=False, append=False))
    left, right = x_edges[columns[::2]], x_edges[columns[1::2]]
    low, high = y_edges[rows[::2]], y_edges[rows[::2] + 1]
    corners = np.array([(left, low), (right, low), (right, high), (left, high)])
    return Path.make_compound_path_from_polys(corners.transpose(2, 0, 1))


def _edges(values: Array) -> Array:
    centres = np.unique(values)
    if centres.size == 1:
        return np.asarray(centres + np.array([-0.5, 0.5]) * (abs(centres) or 1))
    middles = (centres[1:] + centres[:-1]) / 2
    return np.array([2 * centres[0] - middles[0], *middles, 2 * centres[-1] - middles[-1]])


def _draw_marks(draw: Any, marks: Mapping[str, float], colour: str) -> list[tuple[Any, str]]:
    return [
        (draw(value, color=colour, linewidth=1.1, dashes=dashes), label)
        for (label, value), dashes in zip(marks.items(), cycle(_DASHES))
        if value is not None and np.isfinite(value)
    ]


def _label_axes(axes: Axes, chart: Chart) -> None:
    axes.set_xlabel(_short(chart.x_label, 70))
    axes.set_ylabel(_short(chart.y_label, 40))
    if axes.get_xscale() == "log":
        # matplotlib's own labels for powers of ten are mathtext, which is switched off.
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        low, high = axes.get_xlim()
        if high > 10 * low:
            axes.xaxis.set_minor_formatter(NullFormatter())
        else:
            axes.xaxis.set_minor_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
    elif chart.x_names:
        names = [_wrapped(name, 14) for name in chart.x_names]
        axes.set_xticks(list(chart.x_names.values()), names)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    if chart.equal_axes:
        axes.set_aspect("equal", adjustable="datalim")


def _hide_noise(axes: Axes) -> None:
    """Values that differ by a solver's tolerance alone must not fill an axis."""
    for (low, high), set_limits in (
        (axes.get_xlim(), axes.set_xlim),
        (axes.get_ylim(), axes.set_ylim),
    ):
        if high - low < _NOISE * abs(high):
            set_limits(low - _LEAST_AXIS * abs(high), high + _LEAST_AXIS * abs(high))


def _name_rows(axes: Axes, names: Sequence[str]) -> float:
    """Returns the height that the names need, in lines of text."""
    if not names:
        return 0
    labels = [_wrapped(name, 28, lines=4) for name in names]
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    return len(labels) * (max(label.count("\n") for label in labels) + 1.2)


def _add_legend(figure: Figure, keys: list[tuple[Any, str]]) -> int:
    """Below the plot, where it hides nothing. Returns its lines of text."""
    keys = [
        (handle, _wrapped(label, _LEGEND_CHARACTERS - _KEY_CHARACTERS))
        for handle, label in keys
        if label
    ]
    if len(keys) > _MOST_LEGEND_ENTRIES:
        more = len(keys) - _MOST_LEGEND_ENTRIES + 1
        keys[_MOST_LEGEND_ENTRIES - 1 :] = [(Patch(alpha=0), f"and {more} more")]
    if not keys:
        return 0
    handles, labels = zip(*keys, strict=True)
    columns = max(n for n in range(1, len(keys) + 1) if n == 1 or _fits(labels, n))
    legend = figure.legend(
        handles, ["-"] * len(keys), loc="outside lower center", ncols=columns, frameon=False
    )
    # Set afterwards, as some versions drop a label that starts with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
    return -(-sum(label.count("\n") + 1 for label in labels) // columns)


def _fits(labels: Sequence[str], columns: int) -> bool:
    lengths = np.array_split([len(label) + _KEY_CHARACTERS for label in labels], columns)
    return bool(sum(column.max() for column in lengths) <= _LEGEND_CHARACTERS)


def _numbers(series: Series) -> tuple[Array, Array]:
    """A saved result has null where there was no number."""
    length = min(len(series.x), len(series.y))
    return np.array(series.x[:length], dtype=float), np.array(series.y[:length], dtype=float)


def _short(text: str, width: int) -> str:
    text = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    return text if len(text) <= width else f"{text[: width - 1]}\N{HORIZONTAL ELLIPSIS}"


def _wrapped(text: str, width: int, lines: int = 2) -> str:
    return "\n".join(textwrap.wrap(_short(text, lines * (width - 4)), width))
