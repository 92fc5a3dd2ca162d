"""What a back-off under MPC adds to a result, in words and figures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from backoff_fw.api import Chart, Note, Series, Summary, Table, show
from backoff_fw_mpc.policies import POLICIES, Policy

_WORDS = {
    "foresight": "foresight (the inputs know the future)",
    "causal": "causal (linear feedback)",
    "none": "no control",
}
_POLICIES = (
    "Foresight, causal and no control are yardsticks, worked out on the linear model: the best "
    "safe objective if the inputs knew the disturbances ahead, if they followed the best linear "
    "feedback, and if they never moved."
)
_MAX_DRAWN = 8  # More sequences in one figure could not be read.


def controller_name(kind: str) -> str:
    return "MPC" if kind == "mpc" else f"controller '{kind}'"


def policy_values(policies: Mapping[str, Policy]) -> dict[str, Any]:
    return {
        "policies": {name: policies.get(name, Policy()).objective for name in POLICIES},
        "policy_notes": {name: found.reason for name, found in policies.items() if found.reason},
    }


def summarize(result: Mapping[str, Any], shared: Summary) -> Summary:
    """The shared summary, less those worst disturbances that do not fit a line as sequences."""
    tables = [block for block in shared.blocks if isinstance(block, Table)]
    notes = [
        b for b in shared.blocks if isinstance(b, Note) and not b.title.startswith("Worst for")
    ]
    headline, notes = shared.headline, [*_worst_values(result), *notes]
    if result.get("controller"):
        notes.insert(
            0, Note("Controller", _tuning(result["controller"], result.get("time_unit", "")))
        )
    if stability := result.get("stability"):
        verdict = stability["verdict"].replace("_", " ")
        notes.append(Note(f"Stability: {verdict}", stability["reason"]))
        if stability["verdict"] == "unstable":
            headline = (
                f"The loop is UNSTABLE (see Stability). The checked sequences say: {headline}"
            )
        elif stability["verdict"] == "at_risk":
            headline += " The loop's stability is at risk."
    return Summary(headline, [*tables, *_worth(result), *notes])


def charts(result: Mapping[str, Any], shared: Sequence[Chart]) -> list[Chart]:
    figures = []
    if scale := [(name, value) for name, value in _scale(result) if value is not None]:
        names, values = zip(*scale, strict=True)
        series = [Series("", values, range(len(values)), "points")]
        caption = "The three policies are those of the linear model at the nominal optimum."
        axis = _with_unit(result, "objective")
        figures.append(
            Chart("What control is worth", axis, "", series, y_names=names, caption=caption)
        )
    for chart in shared:
        name = chart.title.removeprefix("Worst case for ")
        entry = next((one for one in result["constraints"] if one["name"] == name), None)
        if entry is None or not result.get("controller"):
            figures.append(chart)
            continue
        figures.append(evolve(chart, caption="Under the sequence in the next figure."))
        period = result.get("sample_time") or result["controller"]["sample_time"]
        figures.append(_sequence(entry, period, chart.x_label))
    return figures


def _worst_values(result: Mapping[str, Any]) -> list[Note]:
    """The disturbances that keep one value in the worst case of the tightest limit."""
    if not (entries := result.get("constraints")):
        return []
    entry = min(entries, key=lambda one: one["margin"] / one["scale"])
    sequences = {name: np.atleast_1d(values) for name, values in entry["disturbance"].items()}
    held = {name: s[0].tolist() for name, s in sequences.items() if np.all(s == s[0])}
    shown = dict(list(held.items())[-_MAX_DRAWN:])  # Gain errors come last.
    text = f"{show(shown, 5)} throughout" + ", among others" * (len(shown) < len(sequences))
    return [Note(f"Worst for {entry['name']}", text)] * bool(held)


def _scale(result: Mapping[str, Any]) -> list[tuple[str, float | None]]:
    """Every objective, the best first."""
    if not (result.get("policies") and result.get("nominal")):
        return []
    entries = [("nominal optimum (not safe)", result["nominal"]["objective"])]
    entries += [(_WORDS[name], result["policies"].get(name)) for name in POLICIES]
    if result["status"] == "solved":
        name = controller_name((result.get("controller") or {}).get("kind", "mpc"))
        entries.append((f"this {name}, verified", result["backoff"]["objective"]))
    sense = -1 if result.get("maximize") else 1
    return sorted(entries, key=lambda entry: np.inf if entry[1] is None else sense * entry[1])


def _worth(result: Mapping[str, Any]) -> list[Table]:
    reasons = {_WORDS[name]: text for name, text in result.get("policy_notes", {}).items()}
    none = (result.get("policies") or {}).get("none")
    rows = [
        [name, "no answer", reasons.get(name, "")]
        if value is None
        else [name, show(value), "" if none is None else show(_gain(result, value, none), 4)]
        for name, value in _scale(result)
    ]
    columns = ["", *(_with_unit(result, name) for name in ("objective", "gain over no control"))]
    return [Table("What control is worth", columns, rows, caption=_POLICIES)] * bool(rows)


def _with_unit(result: Mapping[str, Any], label: str) -> str:
    return f"{label} ({result['objective_unit']})" if result.get("objective_unit") else label


def _gain(result: Mapping[str, Any], value: float, none: float) -> float:
    gain = value - none if result.get("maximize") else none - value
    return 0.0 if abs(gain) < 1e-9 * abs(none) else gain


def _tuning(table: Mapping[str, Any], time_unit: str) -> str:
    if table["kind"] != "mpc":
        return show(table)

    def weights(key: str) -> str:
        return show(dict(list(table[key].items())[:4]), 3) + ", ..." * (len(table[key]) > 4)

    period = f"{show(table['sample_time'])} {time_unit}".strip()
    return (
        f"it has a sample time of {period}, plans "
        f"{table['control_horizon']} moves, keeps the limits {table['prediction_horizon']} samples "
        f"ahead and has a correction of {show(table['correction'])}. Output weights: "
        f"{weights('output_weight')}. Move weights: {weights('move_weight')}. The whole tuning is "
        "under the result's key controller."
    )


def _sequence(entry: Mapping[str, Any], period: float, time: str) -> Chart:
    series: list[Series] = []
    names = []
    for name, values in entry["disturbance"].items():
        rows = np.reshape(values, (len(values) if np.ndim(values) else 1, -1))
        for index, column in enumerate(rows.T[: _MAX_DRAWN - len(series)]):
            label = f"{name}[{index}]" if rows.shape[1] > 1 else name
            ends = " to ".join(dict.fromkeys(show(float(f(column)), 4) for f in (min, max)))
            shares = (
                (column - column.min()) / np.ptp(column) if np.ptp(column) else 0 * column + 0.5
            )
            heights = len(series) + 0.35 - 0.7 * np.r_[shares, shares[-1]]
            times = period * np.arange(heights.size)
            series.append(Series("", times.tolist(), heights.tolist(), "steps"))
            names.append(f"{label}: {ends}")
    return Chart(f"Worst sequence for {entry['name']}", time, "", series, y_names=names)
