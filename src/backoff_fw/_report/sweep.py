"""A sweep in words, in figures and as a table."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from backoff_fw._backoff.design_summary import some_names
from backoff_fw._backoff.gain_summary import by_the_year
from backoff_fw._backoff.summary import binds
from backoff_fw._plain_data import plain
from backoff_fw._report.csv_text import csv_text
from backoff_fw._report.ranks import ranking_of
from backoff_fw._summary import Chart, Note, Series, Summary, Table, show

CaseEntry: TypeAlias = Mapping[str, Any]

_MOST_BARS = 20  # Their names still fit one screen.
_MOST_CURVES = 8  # One for each colour.
_WIDE = 100  # Values that span this factor get a logarithmic axis.
_RANKED_BY = {
    "backoff": "the objective at the safe point, then by the cost of safety",
    "min_time": "the longest recovery time",
    "stability": "verdict, then by infeasible share, pole radius and mu",
}
_MEANINGS = {
    "backoff": "The safe objective is the best that keeps every limit under the disturbances, and "
    "the nominal one the best if none ever came. The cost of safety is their difference.",
    "stability": "The pole radius is the size of the loop's largest pole: above 1 an upset grows. "
    "Mu is the structured singular value: above 1, some gain errors within their ranges make the "
    "loop unstable. The infeasible share is that of the starts at which no plan keeps the limits.",
}
_MOST_DECISIONS = 8  # Columns that fit a page.


def summarize(result: Mapping[str, Any]) -> Summary:
    cases = result["cases"]
    figures = _figures(result)
    blocks: list[Table | Note] = [
        Table(
            f"Ranked by {_RANKED_BY.get(result['study_kind'], 'cost')}",
            ["rank", "case", *(_with_unit(result, name) for name in figures)],
            [
                [case["rank"], case["name"], *(_cell(values[row]) for values in figures.values())]
                for row, case in enumerate(cases)
                if _status(case) == "solved"
            ],
            brief=15,
            caption=_MEANINGS.get(result["study_kind"], ""),
        ),
        _operating_points(cases),
        Table(
            "Not solved",
            ["case", "status", "why"],
            [[c["name"], _status(c), _why(c)] for c in cases if _status(c) != "solved"],
        ),
        Table("Warnings of the cases", ["cases", "warning"], _warning_rows(cases), brief=4),
    ]
    provenance = result["provenance"]
    if any(case["file"] for case in cases):
        reused = f" Reused from an earlier sweep: {n}." if (n := provenance["reused"]) else ""
        blocks.append(Note("Saved", f"Each case's result is in {provenance['folder']}.{reused}"))
    return Summary(_headline(result), blocks)


def charts(result: Mapping[str, Any]) -> Sequence[Chart]:
    figures, score = _figures(result), ranking_of(result["study_kind"]).score
    ranked = [case for case in result["cases"] if case["rank"]]
    if not ranked or score not in figures:
        return ()
    names = [case["name"] for case in ranked[:_MOST_BARS]]
    caption = f"The best {len(names)} of {len(ranked)}." if len(ranked) > len(names) else ""

    def by_case(title: str, label: str, series: list[Series], meaning: str = "") -> Chart:
        return Chart(
            title, label, "", series, y_names=names, caption=f"{meaning} {caption}".strip()
        )

    def series(label: str, column: str, style: Any) -> Series:
        return Series(label, figures.get(column, [])[: len(names)], range(len(names)), style)

    if result["study_kind"] == "backoff":
        points = [series(name, f"{name} objective", "points") for name in ("safe", "nominal")]
        costs = [series("", "cost of safety", "bars")]
        meaning = "What each case gives up against its own nominal optimum."
        drawn = [
            by_case(
                "The objective of each case, best first", _with_unit(result, "objective"), points
            ),
            by_case("The cost of safety", _with_unit(result, "cost of safety"), costs, meaning),
        ]
    else:
        drawn = [
            by_case(
                f"The {name}, best case first", _with_unit(result, name), [series("", name, "bars")]
            )
            for name, values in figures.items()
            if name == score or (name != "verdict" and len(set(map(show, values)) - {"-"}) > 1)
        ]
    return [*drawn, *_curves(result, figures[score], _with_unit(result, score))]


def cases_csv(result: Mapping[str, Any]) -> str:
    """A row for each case, best first. A back-off's safe decisions follow its figures."""
    cases = result["cases"]
    keys, figures = list(cases[0]["values"]), _figures(result)
    decisions = [_safe_decisions(case) for case in cases]
    labels = list(dict.fromkeys(label for named in decisions for label in named))
    rows = [
        [
            *(case[key] for key in ("rank", "name", "variant")),
            *(case["values"][key] for key in keys),
            _status(case),
            *(values[row] for values in figures.values()),
            *(decisions[row].get(label) for label in labels),
            case["result"].get("message"),
            " ".join(case["result"]["warnings"]),
            case["file"],
        ]
        for row, case in enumerate(cases)
    ]
    columns = ["rank", "case", "variant", *keys, "status", *figures, *labels]
    return csv_text([*columns, "message", "warnings", "file"], rows)


def _headline(result: Mapping[str, Any]) -> str:
    cases, ranking = result["cases"], ranking_of(result["study_kind"])
    ranked = [case for case in cases if case["rank"]]
    if not ranked:
        solved = sum(_status(case) == "solved" for case in cases)
        if solved:
            return f"{solved} of {len(cases)} cases were solved, with no figure to rank them by."
        return f"No case was solved, of {len(cases)} tried."

    best, tied = ranked[0], sum(case["rank"] == 1 for case in ranked)
    figures, last = (ranking.figures(case["result"]) for case in (best, ranked[-1]))
    key = "verdict" if "verdict" in figures else ranking.score
    unit = _unit(result, key)
    first, other = (f"{show(_cell(values[key]))} {unit}".strip() for values in (figures, last))
    against = f", against {other} for the last ranked" if other != first else ""
    level = f" (level with {tied - 1} more)" if tied > 1 else ""
    unranked = len(cases) - len(ranked)
    rest = f" Not solved: {unranked} of {len(cases)}." if unranked else ""
    if any("confidence" in case["result"] for case in ranked):
        claims = {case["result"].get("holds_against") for case in ranked}
        others = ", and others against what their own results say" * (len(claims) > 1)
        rest = f" It is safe against {best['result'].get('holds_against')}{others}.{rest}"
    if tied == len(ranked) > 1:
        return f"All {tied} solved cases come out alike: {key} {first}.{rest}"
    return f"The best case is \u201c{best['name']}\u201d{level}: {key} {first}{against}.{rest}"


def _figures(result: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Each figure that some case has, with a value for every case."""
    rows = [ranking_of(result["study_kind"]).figures(case["result"]) for case in result["cases"]]
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    return {name: v for name, v in columns.items() if any(value is not None for value in v)}


def _curves(result: Mapping[str, Any], scores: list[Any], y_label: str) -> list[Chart]:
    """The score against each key that holds numbers, with a curve for each choice of the rest."""
    cases = result["cases"]
    labels = key_labels(list(cases[0]["values"]))
    drawn = []
    for key, label in labels.items():
        along = [case["values"][key] for case in cases]
        if not all(type(value) in (int, float) for value in along) or len(set(along)) < 2:
            continue
        curves: dict[str, dict[float, Any]] = {}
        for case, x, score in zip(cases, along, scores, strict=True):
            rest = [f"{labels[k]} = {value_text(v)}" for k, v in case["values"].items() if k != key]
            curves.setdefault(", ".join(filter(None, [case["variant"], *rest])), {})[x] = score
        series = [
            Series(name, sorted(curve), [curve[x] for x in sorted(curve)], "joined")
            for name, curve in list(curves.items())[:_MOST_CURVES]
        ]
        notes = [
            f"The best {len(series)} of {len(curves)} curves." * (len(curves) > len(series)),
            "A case that was not solved has no point." * (None in scores),
        ]
        caption, wide = " ".join(filter(None, notes)), max(along) >= _WIDE * min(along) > 0
        drawn.append(
            Chart(f"The effect of {label}", key, y_label, series, caption=caption, log_x=wide)
        )
    return drawn


def _operating_points(cases: Sequence[CaseEntry]) -> Table:
    solved = [case for case in cases if _safe_decisions(case)]
    points = [case["result"]["backoff"]["decisions"] for case in solved]
    units = {k: unit for case in solved for k, unit in case["result"].get("units", {}).items()}
    names = list(dict.fromkeys(name for point in points for name in point))
    shown = sorted(names, key=lambda n: len({show(p.get(n)) for p in points}) == 1)[
        :_MOST_DECISIONS
    ]
    years = [case["result"].get("year") for case in solved]
    rows = [
        [case["name"], *(show(point.get(name), 5) for name in shown), _binding(case)]
        + [year and by_the_year(year, case["result"]["cost"])] * any(years)
        for case, point, year in zip(solved, points, years, strict=True)
    ]
    columns = ["case", *(f"{n} ({units[n]})" if n in units else n for n in shown), "binding"]
    columns += ["cost of safety in a year"] * any(years)
    caption = "Where to run the plant in each case, and the limits that leave no room there."
    if len(shown) < len(names):
        caption += f" The CSV file has all {len(names)} decisions."
    return Table("Operating points", columns, rows, brief=0, caption=caption)


def _binding(case: CaseEntry) -> str:
    return some_names([e["name"] for e in case["result"].get("constraints", ()) if binds(e)]) or "-"


def _unit(result: Mapping[str, Any], label: str) -> str:
    """That of a figure, if the cases agree on it."""
    is_amount = label.endswith(("objective", "cost of safety"))
    key = "time_unit" if label.endswith("time") else "objective_unit" * is_amount
    units = {case["result"][key] for case in result["cases"] if key in case["result"]}
    return str(units.pop()) if len(units) == 1 else ""


def _with_unit(result: Mapping[str, Any], label: str) -> str:
    return f"{label} ({unit})" if (unit := _unit(result, label)) else label


def _status(case: CaseEntry) -> str:
    return str(case["result"]["status"])


def _cell(value: Any) -> Any:
    return value.replace("_", " ") if isinstance(value, str) else value


def _why(case: CaseEntry) -> str:
    result = case["result"]
    words = [result.get("message", "")]
    if result["status"] == "infeasible" and result["kind"] == "backoff":
        words.append("No point is safe." if result.get("proven") else "No safe point was found.")
    if (index := result.get("flexibility_index")) is not None:
        words.append(f"Flexibility index {show(index, 3)}.")
    return " ".join(filter(None, words))


def _warning_rows(cases: Sequence[CaseEntry]) -> list[list[str]]:
    named: dict[str, list[str]] = {}
    for case in cases:
        for warning in case["result"]["warnings"]:
            named.setdefault(warning, []).append(case["name"])
    return [
        ["; ".join(names[:3]) + (f"; and {len(names) - 3} more" if names[3:] else ""), warning]
        for warning, names in named.items()
    ]


def _safe_decisions(case: CaseEntry) -> dict[str, float]:
    point = case["result"].get("backoff") if _status(case) == "solved" else None
    labelled: dict[str, float] = {}
    for name, value in (point or {}).get("decisions", {}).items():
        if isinstance(value, list):
            labelled |= {f"decisions.{name}[{index}]": v for index, v in enumerate(value)}
        else:
            labelled[f"decisions.{name}"] = value
    return labelled


def key_labels(keys: Sequence[str]) -> dict[str, str]:
    """The shortest ending of each key that tells it from the others, and says whose it is."""
    labels = {}
    for key in keys:
        parts = key.split(".")
        endings = [".".join(parts[-n:]) for n in range(2 if len(parts) > 3 else 1, len(parts))]
        others = [f".{other}" for other in keys if other != key]
        labels[key] = next(
            (e for e in endings if not any(o.endswith(f".{e}") for o in others)), key
        )
    return labels


def value_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    value = plain(value)
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
