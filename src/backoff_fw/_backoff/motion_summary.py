"""A result's worst signals, and its costs of safety under each motion, in words and figures."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._plugins.disturbances import Signal
from backoff_fw._summary import Chart, Series, Table, show, with_unit

_MAX_LANES = 7  # More would dwarf the response below them.
_LANE = 0.6  # The share of its height that a disturbance fills.


def costs(result: Mapping[str, Any]) -> Table:
    """Without rows, where the result knows of one motion only."""
    rows: list[list[Any]] = []
    is_solved = result["status"] == "solved" and result.get("cost") is not None
    if steps := result.get("against_steps"):
        rows.append(["one step", show(steps["objective"]), show(steps["cost"], 4)])
        if is_solved:
            objective, cost = result["backoff"]["objective"], result["cost"]
            rows.append(["any signal", show(objective), show(cost, 4)])
        else:
            rows.append(["any signal", "no safe point", "-"])
    elif is_solved and (extra := (result.get("moving") or {}).get("extra_cost")):
        objective, cost = result["backoff"]["objective"], result["cost"]
        moved = objective - extra if result["maximize"] else objective + extra
        rows.append(["one step", show(objective), show(cost, 4)])
        guess = "any signal (an estimate, from the prices)"
        rows.append([guess, f"about {show(moved, 3)}", f"about {show(cost + extra, 2)}"])
    columns = [with_unit(name, result.get("objective_unit")) for name in ("objective", "cost")]
    return Table("What safety costs", ["against", *columns], rows)


def signal_in_words(entry: Mapping[str, Any]) -> str:
    """For a constraint's entry that has a `signal_time`."""
    parts = []
    for label, values in _columns(entry):
        ways = np.sign(np.diff(values))
        changes = int(np.count_nonzero(np.diff(ways[ways != 0], prepend=0)))
        how = f"moves {'once' if changes == 1 else f'{changes} times'} within" if changes else "is"
        parts.append(f"{label} {how} {_ends(values)}")
    more = ", ..." * (len(parts) > _MAX_LANES)
    return f"a signal in which {', '.join(parts[:_MAX_LANES])}{more}"


def signal_strip(entry: Mapping[str, Any], since: float, until: float) -> Chart:
    """A lane for each disturbance, those that move first, with time counted from the peak."""
    time = np.asarray(entry["signal_time"], dtype=float)
    inside = (since < time) & (time < until)
    times = np.r_[since, time[inside], until] - entry["time"]
    series, names = list[Series](), []
    for label, values in sorted(_columns(entry), key=lambda c: not np.ptp(c[1]))[:_MAX_LANES]:
        signal = Signal(time, values[:, None])
        first, last = signal.at(np.array([since]))[0], signal.at(np.array([until]), "left")[0]
        shown = np.r_[first, values[inside], last]
        shares = (shown - values.min()) / np.ptp(values) if np.ptp(values) else 0 * shown + 0.5
        series.append(Series("", times.tolist(), (len(series) + _LANE * (0.5 - shares)).tolist()))
        names.append(f"{label}: {_ends(values)}")
    return Chart("", "", "", series, y_names=names)


def _columns(entry: Mapping[str, Any]) -> Iterator[tuple[str, Array]]:
    for name, values in entry["disturbance"].items():
        rows = np.reshape(values, (len(values), -1))
        for index, column in enumerate(rows.T):
            yield f"{name}[{index}]" if np.ndim(values) > 1 else name, column


def _ends(values: Array) -> str:
    return " to ".join(dict.fromkeys(show(float(end), 4) for end in (values.min(), values.max())))
