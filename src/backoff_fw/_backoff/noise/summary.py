"""The shares of the time in a result, in words and figures."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from backoff_fw._backoff.claim import percent
from backoff_fw._backoff.noise.shares import SURE
from backoff_fw._summary import Chart, Note, Series, Table, show

Entry = Mapping[str, Any]


def is_alone(result: Entry) -> bool:
    """Whether there is noise, and no disturbance with a range."""
    ranges = ((entry["min"], entry["max"]) for entry in result.get("disturbances", ()))
    return "confidence" in result and all(low == high for low, high in ranges)


def margins(result: Entry) -> str:
    """What they mean under noise; otherwise nothing."""
    if "confidence" not in result:
        return ""
    worst = "" if is_alone(result) else ", in a limit's worst case,"
    return (
        f"The margin is the room that is left{worst} for {percent(result['confidence'])} of the "
        "time, and below zero the limit is broken too often."
    )


def share_in_words(entry: Entry) -> str:
    """For a limit that has a `share`."""
    interval = f" ({_interval(entry)} in simulation)" if entry["share_interval"] else ""
    return f"{entry['name']} holds for {rounded(entry['share'])} of the time{interval}"


def blocks(result: Entry, tightest: Sequence[Entry]) -> Iterator[Table | Note]:
    entries = sorted((e for e in tightest if "share" in e), key=lambda entry: entry["share"])
    if not entries:
        return
    yield Table(
        f"Time inside each limit ({percent(result['confidence'])} is asked for)",
        ["limit", "inside", f"simulated, {percent(SURE)} sure", "deviation"],
        [
            [e["name"], rounded(e["share"]), _interval(e), f"{show(e['deviation'], 4)} {e['unit']}"]
            for e in entries
        ],
    )
    if len(entries) > 1 and (share := result["verification"].get("share_of_all")) is not None:
        yield Note("All limits at once", f"They hold for about {rounded(share)} of the time.")


def charts(result: Entry, tightest: Sequence[Entry]) -> Iterator[Chart]:
    time_unit = result.get("time_unit")
    paths = {path["name"]: path for path in result.get("trajectories", ())}
    for entry in tightest:
        name = entry["name"]
        if path := paths.get(f"{name} in one run"):
            quantity = name if entry["limit"] is not None else f"excess over {name}"
            yield Chart(
                f"One run under noise, for {name}",
                f"time ({time_unit})" if time_unit else "time",
                f"{quantity} ({entry['unit']})" if entry["unit"] else quantity,
                [Series("", path["time"], path["series"][name])],
                y_marks={"limit": entry["limit"] or 0.0},
                caption=f"In the long run, {share_in_words(entry)}.",
            )


def rounded(share: float, rounding: Any = round) -> str:
    """With three digits of the time beyond the limit."""
    digits = min(2 - math.floor(math.log10(max(1 - share, 1e-12))), 9)
    return percent(rounding(share * 10**digits) / 10**digits)


def _interval(entry: Entry) -> str:
    if not entry["share_interval"]:
        return "-"
    low, high = entry["share_interval"]
    return f"{rounded(low, math.floor)[:-2]} to {rounded(high, math.ceil)}"
