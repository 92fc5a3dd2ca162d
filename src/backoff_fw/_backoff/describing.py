"""A back-off result in words and figures."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from backoff_fw._results.description import Chart, Note, Series, Summary, Table, show

_BINDING = 1e-5
_MAX_NAMED = 3


def summarize(result: Mapping[str, Any]) -> Summary:
    tightest = sorted(result.get("constraints") or (), key=_tightness)
    blocks: list[Table | Note] = [_decisions(result), _limits(result, tightest)]
    for entry in [entry for entry in tightest if _binds(entry) and entry["time"] != 0][
        :2
    ] or tightest[:1]:
        blocks.append(Note(f"Worst for {entry['name']}", _disturbance(entry["disturbance"])))
    if check := result.get("verification"):
        blocks.append(Note("Checked", _checked(check)))
    return Summary(_headline(result, tightest), blocks)


def _tightness(entry: Mapping[str, Any]) -> tuple[float, float]:
    share = entry["margin"] / entry["scale"]
    return (0.0 if abs(share) <= _BINDING else share), -(entry["price"] or 0) * entry["scale"]


def _binds(entry: Mapping[str, Any]) -> bool:
    return bool(entry["margin"] <= _BINDING * entry["scale"] or entry["price"])


def _names(names: list[str]) -> str:
    more = f" and {len(names) - _MAX_NAMED} more" if len(names) > _MAX_NAMED else ""
    return ", ".join(names[:_MAX_NAMED]) + more


def _headline(result: Mapping[str, Any], tightest: list[Any]) -> str:
    status, message = result["status"], result.get("message", "")
    if "safe" in result:
        return _verdict(result, tightest)
    if status == "infeasible":
        return _infeasible(result)
    if status != "solved":
        best = (
            " The best point so far, below, is NOT verified safe." if result.get("backoff") else ""
        )
        return f"No verified answer ({status}). {message}{best}"
    nominal, safe = result["nominal"]["objective"], result["backoff"]["objective"]
    share = f" ({100 * result['cost'] / abs(nominal):.2f} %)" if nominal else ""
    binding = [entry["name"] for entry in tightest if _binds(entry)]
    held = f"Binding: {_names(binding)}." if binding else "No limit binds."
    return (
        f"Verified safe at an objective of {show(safe, 5 + (abs(safe) >= 1e3) * 2)}, against "
        f"{show(nominal, 5 + (abs(safe) >= 1e3) * 2)} at the nominal optimum: safety costs "
        f"{show(result['cost'], 4)}{share}. {held} {message}".strip()
    )


def _verdict(result: Mapping[str, Any], tightest: list[Any]) -> str:
    if not tightest:
        return f"{'NOT safe' if result['safe'] is False else 'No answer'}. {result['message']}"
    first = tightest[0]
    size = f"{show(abs(first['margin']), 4)} {first['unit']}".strip()
    if result["safe"]:
        return f"This point is verified safe. The tightest limit is {first['name']}, {size} away."
    return f"This point is NOT safe: it breaks {first['name']} by {size}, {_when(result, first)}."


def _infeasible(result: Mapping[str, Any]) -> str:
    text = (
        "No operating point is safe (proven)."
        if result.get("proven")
        else "No safe operating point was found (a local search, not a proof)."
    )
    if (index := result.get("flexibility_index")) is not None:
        text += f" Flexibility index {show(round(index, 6), 4)}: that share of the "
        text += "disturbance ranges can be met."
    if result.get("conflict"):
        text += f" In conflict: {_names(result['conflict'])}."
    return f"{text} {result.get('message', '')}".strip()


def _decisions(result: Mapping[str, Any]) -> Table:
    first = (
        "your point"
        if "safe" in result
        else "run here"
        if result["status"] == "solved"
        else "best so far"
    )
    columns = {
        first: (result.get("backoff") or {}).get("decisions"),
        "at the flexibility index": result.get("flexibility_decisions"),
        "nominal optimum": (result.get("nominal") or {}).get("decisions"),
    }
    columns = {title: values for title, values in columns.items() if values}
    units = result.get("units", {})
    rows = [
        [f"{name} ({units[name]})" if name in units else name]
        + [
            show(values[name], 5 if isinstance(values[name], list) else 7)
            for values in columns.values()
        ]
        for name in next(iter(columns.values()), ())
    ]
    return Table("Operating point", ["decision", *columns], rows)


def _limits(result: Mapping[str, Any], tightest: list[Any]) -> Table:
    rows = [
        [
            entry["name"],
            show(entry["limit"]),
            f"{show(_margin(entry), 4)} {entry['unit']}".strip(),
            _when(result, entry),
            show(entry["price"], 4),
        ]
        for entry in tightest
    ]
    title = (
        "Limits, tightest first" if result.get("backoff") else "Limits at the least unsafe point"
    )
    brief = min(max(sum(map(_binds, tightest)) + 1, 4), 8)
    return Table(title, ["limit", "value", "margin", "worst", "price per unit"], rows, brief)


def _margin(entry: Mapping[str, Any]) -> float:
    return 0.0 if abs(entry["margin"]) <= 1e-6 * entry["scale"] else float(entry["margin"])


def _when(result: Mapping[str, Any], entry: Mapping[str, Any]) -> str:
    if entry["settled"] or entry["time"] is None:
        return "when settled"
    if entry["time"] == 0:
        return "at once"
    return f"at time {show(entry['time'], 4)} {result.get('time_unit', '')}".strip()


def _disturbance(values: Mapping[str, Any]) -> str:
    shown = dict(list(values.items())[:8])
    return (show(shown, 5) or "no disturbance") + (", ..." if len(values) > len(shown) else "")


def _checked(check: Mapping[str, Any]) -> str:
    if check["failure"]:
        return f"scenario {max(check['scenarios'], 1)} failed: {check['failure']}."
    return (
        f"{check['scenarios']} scenarios on the true model: {'; '.join(check['checked'])}. Largest "
        f"violation {check['violation']:.1g} (1e-06 passes). This is evidence, not proof."
    )


def charts(result: Mapping[str, Any]) -> list[Chart]:
    labels = {
        "backoff": "this point" if "safe" in result else "safe point",
        "nominal": "nominal optimum",
    }
    unit = result.get("time_unit")
    figures = []
    for entry in sorted(result.get("constraints") or (), key=_tightness):
        name = entry["name"]
        series = [
            Series(
                labels[path["point"]],
                path["time"],
                path["series"][name],
                "line" if path["point"] == "backoff" else "dashed",
            )
            for path in result.get("trajectories", ())
            if path.get("constraint") == name
        ]
        if series:
            quantity = name if entry["limit"] is not None else f"excess over {name}"
            figures.append(
                Chart(
                    f"Worst case for {name}",
                    f"time ({unit})" if unit else "time",
                    f"{quantity} ({entry['unit']})" if entry["unit"] else quantity,
                    series,
                    y_marks={"limit": entry["limit"] or 0.0},
                    caption=f"Under {_disturbance(entry['disturbance'])}.",
                )
            )
    return figures
