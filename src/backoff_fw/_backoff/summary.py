"""A back-off result in words and figures."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from attrs import evolve

from backoff_fw._backoff import actuators, design_summary, gain_summary, motion_summary
from backoff_fw._backoff.claim import percent, saved_claim
from backoff_fw._backoff.design_summary import some_names, some_values
from backoff_fw._backoff.gain_summary import amount, by_the_year
from backoff_fw._backoff.noise import summary as noise_summary
from backoff_fw._backoff.resting_loops import loop_table
from backoff_fw._backoff.result_keys import LONG_AFTER
from backoff_fw._backoff.verification import PASSING_VIOLATION
from backoff_fw._summary import Chart, Note, Series, Summary, Table, show, with_unit

LimitEntry = Mapping[str, Any]

_BINDING = 1e-5  # Of a limit: the optimizer ends well within this of one that holds it back.
_FREE = 1e-7  # Of the objective: a cost of safety that is a solver's tolerance.
_MAX_BARS = 15  # Limits that fit a figure.
_MAX_MOVES = 2  # Worst cases in which the loops' outputs and the inputs are drawn.
_MARGIN = (
    "The margin is the room that is left in a limit's worst case, and below zero the limit is "
    "broken."
)
_PRICE = "Its price is the objective gained for each unit by which its bound is eased."
_POINTS = {
    "at the flexibility index": "The flexibility index is the largest multiple of the "
    "disturbances' ranges that any point was found to bear.",
    "nominal optimum": "The nominal optimum is the best point if no disturbance ever came.",
}
_COST = "The cost of safety is the objective that is given up against it."


def summarize(result: Mapping[str, Any]) -> Summary:
    tightest = _tightest(result)
    blocks: list[Table | Note] = [_decisions(result), _limits(result, tightest)]
    blocks += noise_summary.blocks(result, tightest)
    blocks += [table for table in (loop_table(result), motion_summary.costs(result)) if table.rows]
    blocks += gain_summary.blocks(result, tightest)
    blocks += design_summary.blocks(result, [e for e in tightest if binds(e)] or tightest[:1])
    limits_by_case: dict[str, list[str]] = {}
    for entry in [e for e in tightest if binds(e) and e["time"] != 0] or tightest[:1]:
        if not noise_summary.is_alone(result):
            limits_by_case.setdefault(_disturbance(entry), []).append(entry["name"])
    blocks += [Note(f"Worst for {some_names(n)}", case) for case, n in limits_by_case.items()][:2]
    if check := result.get("verification"):
        blocks.append(Note("Checked", _checked(result, check)))
        if check.get("proven"):  # Where it is not, a warning says why.
            blocks.append(Note("Proven", check["proof"].removeprefix("Proven: ")))
    return Summary(_headline(result, tightest), blocks)


def charts(result: Mapping[str, Any]) -> list[Chart]:
    tightest = _tightest(result)
    figures, cases = list(noise_summary.charts(result, tightest)), list[Any]()
    for entry in tightest:
        if not (figure := _worst_case(result, entry)).series:
            continue
        figures.append(figure)
        is_new = entry["disturbance"] not in cases and len(cases) < _MAX_MOVES
        if is_new and (binds(entry) or not cases):
            cases.append(entry["disturbance"])
            figures += actuators.charts(result, _paths(result, entry)[0], figure)
    shown = tightest[:_MAX_BARS]
    if len(shown) > 1:
        shares = {entry["name"]: min(100 * _margin(entry) / entry["scale"], 100) for entry in shown}
        caption = "The room left in the worst case, up to 100 %. Below zero, the limit is broken."
        caption = noise_summary.margins(result) or caption
        figures.append(_bars("Margins, tightest first", "margin (% of the limit)", shares, caption))
    gains = {e["name"]: e["price"] * e["scale"] / 100 for e in shown if e["price"]}
    if len(gains) > 1:
        axis = with_unit("objective gained by easing the limit 1 %", result.get("objective_unit"))
        figures.append(_bars("Prices of the binding limits", axis, gains))
    return figures


def _tightest(result: Mapping[str, Any]) -> list[LimitEntry]:
    def tightness(entry: LimitEntry) -> tuple[float, float]:
        share = entry["margin"] / entry["scale"]
        return (0.0 if abs(share) <= _BINDING else share), -(entry["price"] or 0) * entry["scale"]

    return sorted(result.get("constraints") or (), key=tightness)


def binds(entry: LimitEntry) -> bool:
    return bool(entry["margin"] <= _BINDING * entry["scale"] or entry["price"])


def _margin(entry: LimitEntry) -> float:
    return (
        0.0
        if abs(entry["margin"]) <= PASSING_VIOLATION * entry["scale"]
        else float(entry["margin"])
    )


def _headline(result: Mapping[str, Any], tightest: list[LimitEntry]) -> str:
    status, message = result["status"], result.get("message", "")
    if "safe" in result:
        return _verdict(result, tightest)
    if result.get("maximize", False) is None and result.get("flexibility_index") is not None:
        return design_summary.index_headline(result)
    if status == "infeasible":
        return _infeasible(result)
    if status != "solved":
        caution = " The best point so far, below, is NOT verified." if result.get("backoff") else ""
        return f"No verified answer ({status}). {message}{caution}"
    nominal, safe = result["nominal"]["objective"], result["backoff"]["objective"]
    digits = 5 if abs(safe) < 1e3 else 7
    has_share = result["cost"] < 100 * abs(nominal)
    share = f" ({100 * result['cost'] / abs(nominal):.2f}\u00a0%)" if has_share else ""
    cost = result["cost"] if result["cost"] > _FREE * abs(nominal) else 0
    binding = [entry["name"] for entry in tightest if binds(entry)]
    kind = "a worst-case objective" if "worst_case" in result["backoff"] else "an objective"
    held = f"Binding: {some_names(binding)}." if binding else "No limit binds."
    if cost and (year := result.get("year")):
        share += f", or {by_the_year(year, cost)} in a year of {show(year['hours'])} hours"
    return (
        f"Verified safe against {saved_claim(result)}, at {kind} of {amount(result, safe, digits)} "
        f"({show(nominal, digits)} at the nominal optimum): "
        f"safety costs {amount(result, cost, 4)}{share}. "
        f"{held} {message}"
    ).strip()


def _verdict(result: Mapping[str, Any], tightest: list[LimitEntry]) -> str:
    against = f"against {saved_claim(result)}"
    if not tightest:
        opening = f"This point is NOT safe {against}." if result["safe"] is False else "No answer."
        return f"{opening} {result['message']}"
    first = tightest[0]
    if "share" in first:
        verdict = "verified safe" if result["safe"] else "NOT safe"
        least = noise_summary.share_in_words(min(tightest, key=lambda entry: entry["share"]))
        return f"This point is {verdict} {against}: {least}."
    size = f"{show(abs(_margin(first)), 4)} {first['unit']}".strip()
    if result["safe"]:
        room = f"The tightest limit is {first['name']}, {size} away."
        return f"This point is verified safe {against}. {room}"
    breach = f"it breaks {first['name']} by {size}, {_when(result, first)}"
    return f"This point is NOT safe {against}: {breach}."


def _infeasible(result: Mapping[str, Any]) -> str:
    against = f"against {saved_claim(result)}"
    sentences = [
        f"No operating point is safe {against} (proven)."
        if result.get("proven")
        else f"No safe operating point was found {against} (a local search, not a proof)."
    ]
    if (index := result.get("flexibility_index")) is not None:
        sentences.append(
            f"Flexibility index {show(round(index, 6), 4)}: "
            "that share of the disturbance ranges can be met."
        )
    if result.get("conflict"):
        sentences.append(f"In conflict: {some_names(result['conflict'])}.")
    return " ".join([*sentences, result.get("message", "")]).strip()


def _decisions(result: Mapping[str, Any]) -> Table:
    own = "run here" if result["status"] == "solved" else "best so far"
    points = {
        "your point" if "safe" in result else own: (result.get("backoff") or {}).get("decisions"),
        "at the flexibility index": result.get("flexibility_decisions"),
        "nominal optimum": (result.get("nominal") or {}).get("decisions"),
    }
    if points.get(own) == points["at the flexibility index"]:
        del points["at the flexibility index"]
    columns = {title: values for title, values in points.items() if values}
    units = result.get("units", {})
    rows = [
        [f"{name} ({units[name]})" if name in units else name]
        + [show(v[name], 5 if isinstance(v[name], list) else 7) for v in columns.values()]
        for name in next(iter(columns.values()), ())
    ]
    if "safe" in result and (objective := (result.get("backoff") or {}).get("objective")):
        rows.append(["objective", amount(result, objective, 7), *[None] * (len(columns) - 1)])
    meanings = [text for title, text in _POINTS.items() if title in columns]
    caption = " ".join([*meanings, *[_COST] * (result.get("cost") is not None)])
    return Table("Operating point", ["decision", *columns], rows, caption=caption)


def _limits(result: Mapping[str, Any], tightest: list[LimitEntry]) -> Table:
    rows = [
        [
            entry["name"],
            _bound(entry),
            f"{show(_margin(entry), 4)} {entry['unit']}".strip(),
            _when(result, entry),
            amount(result, entry["price"], 4) if entry["price"] else show(entry["price"]),
        ]
        for entry in tightest
    ]
    place = ", tightest first" if result.get("backoff") else " at the least unsafe point"
    brief = min(max(sum(map(binds, tightest)) + 1, 4), 8)
    columns = ["limit", "bound", "margin", "worst", "price per unit"]
    caption = f"{noise_summary.margins(result) or _MARGIN} A limit with none left is binding."
    if all(entry["price"] is None for entry in tightest):
        columns, rows = columns[:-1], [row[:-1] for row in rows]
    else:
        caption += f" {_PRICE}"
    return Table(f"Limits{place}", columns, rows, brief, caption=caption)


def _bound(entry: LimitEntry) -> str:
    if entry["limit"] is None:
        return "-"
    side = {True: "<=", False: ">=", None: ""}[entry.get("is_upper")]
    return f"{side} {show(entry['limit'])} {entry['unit']}".strip()


def _when(result: Mapping[str, Any], entry: LimitEntry) -> str:
    if noise_summary.is_alone(result):
        return "under noise"
    if entry.get("unbounded"):
        return "and ever more in time"
    if "signal_time" in entry:
        return "under a moving signal"
    if entry["settled"] or entry["time"] is None:
        return "when settled"
    if entry["time"] == 0:
        return "at once"
    horizon = result["provenance"]["study"].get("study", {}).get("horizon")
    if horizon and entry["time"] > LONG_AFTER * horizon:
        return "long after the horizon"
    return f"at time {show(entry['time'], 4)} {result.get('time_unit', '')}".strip()


def _disturbance(entry: LimitEntry) -> str:
    if "signal_time" in entry:
        return motion_summary.signal_in_words(entry)
    return some_values(entry["disturbance"])


def _checked(result: Mapping[str, Any], check: Mapping[str, Any]) -> str:
    if check["failure"]:
        return f"{check['failure']}."
    if noise_summary.is_alone(result):
        return f"On the true model: {'; '.join(check['checked'])}. This is evidence, not proof."
    return (
        f"{check['scenarios']} scenarios on the true model: {'; '.join(check['checked'])}. Largest "
        f"violation {check['violation']:.1g} ({PASSING_VIOLATION:g} passes)."
    ) + " This is evidence, not proof." * (not check.get("proven"))


def _paths(result: Mapping[str, Any], entry: LimitEntry) -> list[Mapping[str, Any]]:
    """The point's own comes first."""
    return [p for p in result.get("trajectories", ()) if p.get("constraint") == entry["name"]]


def _worst_case(result: Mapping[str, Any], entry: LimitEntry) -> Chart:
    name, time_unit = entry["name"], result.get("time_unit")
    own = "safe point" if result["status"] == "solved" else "this point"
    if share := result.get("confidence"):
        own = f"this point, plus what the noise stays below for {percent(share)} of the time"
    series = [
        Series(own, path["time"], path["series"][name])
        if path["point"] == "backoff"
        else Series("nominal optimum", path["time"], path["series"][name], "dashed")
        for path in _paths(result, entry)
    ]
    quantity = re.sub(r"\.(min|max)$", "", name)
    if entry["limit"] is None:
        quantity = f"excess over {quantity}"
    axis, strip = "time", None
    if series and "signal_time" in entry:
        since, until = min(one.x[0] for one in series), max(one.x[-1] for one in series)
        axis, strip = "time from the peak", motion_summary.signal_strip(entry, since, until)
        series = [evolve(one, x=[time - entry["time"] for time in one.x]) for one in series]
    return Chart(
        f"Worst case for {name}",
        f"{axis} ({time_unit})" if time_unit else axis,
        f"{quantity} ({entry['unit']})" if entry["unit"] else quantity,
        series,
        y_marks={"limit": entry["limit"] or 0.0},
        caption=f"Under {_disturbance(entry)}."
        + " Its end is drawn above the response." * bool(strip),
        above=strip,
    )


def _bars(title: str, axis: str, values: Mapping[str, float], caption: str = "") -> Chart:
    bars = Series("", list(values.values()), range(len(values)), "bars")
    return Chart(title, axis, "", [bars], y_names=list(values), caption=caption)
