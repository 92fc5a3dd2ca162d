"""A minimum-time result in words and charts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from backoff_fw.api import Chart, Note, Series, Summary, Table, show

_CHARTED_EVENTS = 4  # Two charts each are as many as a reader takes in.
_OVERHANG = 1.1  # A chart goes a little past the end, to show that the last inputs are held.
_EVENTS = (
    "An event is a step in the set points or in a disturbance. The plant has recovered once its "
    "outputs are on target and it is at rest. The limit that holds it back is the one to ease."
)
_TIMES = (
    " An event is detected when a measurement first shows it, and identified once no other fits."
)
_MEANWHILE = {
    "minimax": "plans for all that fit",
    "worst_guess": "acts on the slowest that fits",
    "wait": "waits",
    "estimate": "acts on its estimate",
}


def summarize(result: Mapping[str, Any]) -> Summary:
    events, unit = result.get("events"), result.get("time_unit", "")
    if not events:
        return Summary(result.get("message") or "No recovery time was found.")
    ranked = sorted(
        events, key=lambda event: (event.get("time") is not None, -(event.get("time") or 0))
    )
    timed = any("disturbance" in event for event in events)
    keys = ["name", "time", *["detection_time", "identification_time"] * timed]
    columns = ["event", "recovered", *["detected", "identified"] * timed]
    rows = [[*(_cell(event, key) for key in keys), _held_back(event)] for event in ranked]
    title = "Events, slowest first" + (f" (times in {unit})" if unit else "")
    meaning = _EVENTS + _TIMES * timed
    blocks: list[Table | Note] = [Table(title, [*columns, "held back by"], rows, caption=meaning)]
    worst = events[result.get("worst_event", 0)]
    if reasons := [
        [e["name"], e["message"]] for e in ranked if e.get("message") and e is not worst
    ]:
        blocks.append(Table("Also without a plan", ["event", "why"], reasons, brief=3))
    if timed and "rest" in result:
        start = show(result["rest"]["disturbances"])
        meanwhile = _MEANWHILE[result["controller"]]
        text = f"Steps start from {start}. Until it knows the event, the controller {meanwhile}."
        blocks.append(Note("Assumed", text))
    checked = result.get("verification", {})
    if result.get("status") != "failed" and checked.get("plans"):
        text = (
            f"Plans simulated on the model: {checked['plans']}. They miss rest on target by at "
            f"most {show(checked['miss'], 2)} of the motion. "
        ) + (
            f"The largest excess over a limit is {show(checked['violation'], 2)} of that limit."
            if checked["violation"]
            else "They break no limit."
        )
        if result.get("proven") and result.get("status") == "solved":
            text += " One sample fewer is proven too few."
        blocks.append(Note("Checked", text))
    return Summary(_headline(result, worst), blocks)


def charts(result: Mapping[str, Any]) -> list[Chart]:
    """The inputs and the outputs of the slowest events."""
    events = {event["name"]: event for event in result.get("events", ())}
    limits, unit = result.get("input_limits", {}), result.get("time_unit")
    time_label = f"time ({unit})" if unit else "time"
    figures = []
    for trajectory in result.get("trajectories", ())[:_CHARTED_EVENTS]:
        name, series, event = trajectory["name"], trajectory["series"], events[trajectory["name"]]
        time = [*trajectory["time"], _OVERHANG * trajectory["time"][-1]]
        marks = _marks(event)
        inputs, outputs = [], []
        for label, values in series.items():
            if label in limits:
                size = max((abs(end) for end in limits[label] if end), default=None)
                legend = f"{label} / {show(size)}" if size and size != 1 else label
                shares = [value / (size or 1) for value in (*values, values[-1])]
                inputs.append(Series(legend, time, shares, "steps"))
            else:
                changes = [value - values[0] for value in (*values, values[-1])]
                outputs.append(Series(label, time, changes))
        caption = f"Held back by {_held_back(event)}."
        for title, y_label, lines, words in (
            ("Inputs", "share of its largest limit", inputs, caption),
            ("Outputs", "change since time zero", outputs, ""),
        ):
            heading = f"{title} for {name}"
            figures.append(Chart(heading, time_label, y_label, lines, x_marks=marks, caption=words))
    return figures


def _headline(result: Mapping[str, Any], worst: Mapping[str, Any]) -> str:
    if result.get("index") is None:
        return f"There is no index. {result.get('message', '')}".strip()
    time = f"{show(result['index'])} {result.get('time_unit', '')}".strip()
    bound = "" if result.get("proven") else "at most "
    if not result["index"]:
        return "No event moves the plant, so the index is 0."
    return (
        f"Recovery takes {bound}{time} for the worst event, {worst['name']}. "
        f"It is held back by {_held_back(worst)}."
    )


def _cell(event: Mapping[str, Any], key: str) -> Any:
    if event.get(key) is not None:
        return event[key]
    if key != "time":
        return "never"
    return "unknown" if event.get("reason") in ("limit", "failed") else "out of reach"


def _held_back(event: Mapping[str, Any]) -> str:
    return str(event.get("limit") or ("the plant's delays and lags" if event.get("time") else "-"))


def _marks(event: Mapping[str, Any]) -> dict[str, float]:
    times = {"recovered": event["time"]}
    if "disturbance" in event:
        times = {
            "detected": event["detection_time"],
            "identified": event["identification_time"],
            **times,
        }
    words: dict[float, list[str]] = {}
    for word, time in times.items():
        if time is not None:
            words.setdefault(time, []).append(word)
    return {", ".join(together): time for time, together in words.items()}
