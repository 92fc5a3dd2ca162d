"""A replay's result, in words and figures."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any

from backoff_fw._backoff.gain_summary import by_the_year
from backoff_fw._summary import Chart, Note, Series, Summary, Table, show, with_unit

POINT_NAMES = {"study": "back-off point", "result": "saved point", "given": "given point"}

_Values = Mapping[str, Any]
_SPELLS_IN_BRIEF, _MOST_NAMED = 5, 3
_DAY, _MANY_DAYS = len("2025-03-03"), 14  # On an axis of so many, the time of day says nothing.
_CLAIMS = {"step": "one step", "constant": "a value that never changes"}


def summarize(result: _Values) -> Summary:
    if not result.get("backoff"):
        return Summary(f"Nothing was replayed. {result.get('message', '')}".strip())
    points, unit = _points(result), result.get("time_unit", "")
    blocks: list[Table | Note] = [
        _operating_points(result, points),
        *(_limits(name, point, unit) for name, point in points.items()),
        *(_spells(name, point, unit) for name, point in points.items()),
        _data(result["record"]),
        *_notes(result),
    ]
    verdicts = [_verdict(name, point, unit) for name, point in points.items()]
    span = f"From {result['record']['first']} to {result['record']['last']}"
    later = [f"The {verdict}" for verdict in verdicts[1:]]
    if confidence := result.get("confidence"):
        later.append(f"The study allows {_percent(1 - confidence)} of the time at each limit.")
    return Summary(" ".join([f"{span}, the {verdicts[0]}", *later]), blocks)


def _points(result: _Values) -> dict[str, _Values]:
    points = {
        POINT_NAMES[result["source"]]: result["backoff"],
        "nominal optimum": result["nominal"],
    }
    return {name: point for name, point in points.items() if point}


def _verdict(name: str, point: _Values, unit: str) -> str:
    broken = [limit for limit in point["constraints"] if limit["spell_count"]]
    stop = point["failure"] and f"{point['reached']}: {point['failure'].rstrip('.')}."
    if not broken:
        if not stop:
            return f"{name} would have kept every limit."
        how = "was replayed only up to" if point["passed"] is None else "FAILED by"
        return f"{name} {how} {stop}"
    worst, others = broken[0], [limit["name"] for limit in broken[1:]]
    also = ", ".join(others[:_MOST_NAMED]) + " and others" * (len(others) > _MOST_NAMED)
    return (
        f"{name} would have {'broken' if name == 'nominal optimum' else 'BROKEN'} {worst['name']} "
        f"by up to {_amount(worst['excess'], worst['unit'])}, for "
        f"{_amount(worst['time_beyond'], unit)} in all ({_percent(worst['share_beyond'])})"
        f"{f', and also {also}' * bool(others)}.{f' It stopped at {stop}' * bool(stop)}"
    )


def _amount(value: float, unit: str) -> str:
    return f"{f'{value:.0f}' if 1e3 <= value < 1e9 else show(value, 4)} {unit}".strip()


def _percent(share: float | None) -> str | None:
    return None if share is None else f"{100 * share:.3g} %"


def _operating_points(result: _Values, points: Mapping[str, _Values]) -> Table:
    rows: list[list[Any]] = [
        [with_unit(name, result["units"].get(name))]
        + [show(point["decisions"][name], 7) for point in points.values()]
        for name in result["backoff"]["decisions"]
    ]
    if result["maximize"] is not None:
        label = with_unit("objective", result.get("objective_unit"))
        rows.insert(0, [label, *(point["objective"] for point in points.values())])
    return Table("Operating points", ["", *points], rows)


def _limits(name: str, point: _Values, unit: str) -> Table:
    rows = [
        [
            limit["name"],
            limit["limit"],
            f"{_amount(abs(limit['excess']), limit['unit'])} "
            + ("beyond" if limit["spell_count"] else "to spare" if limit["excess"] < 0 else "over"),
            limit["date"],
            _amount(limit["time_beyond"], unit),
            _percent(limit["share_beyond"]),
            limit["spell_count"],
        ]
        for limit in point["constraints"]
    ]
    columns = ["limit", "set at", "at worst", "when", "time beyond", "share", "spells"]
    caption = "A spell is one unbroken stretch of time beyond the limit."
    return Table(f"Limits at the {name}, tightest first", columns, rows, caption=caption)


def _spells(name: str, point: _Values, unit: str) -> Table:
    spells = [(limit, spell) for limit in point["constraints"] for spell in limit["spells"]]
    spells.sort(key=lambda pair: -pair[1]["duration"])
    rows = [
        [
            limit["name"],
            spell["from"],
            spell["to"],
            _amount(spell["duration"], unit),
            _amount(spell["excess"], limit["unit"]),
        ]
        for limit, spell in spells
    ]
    columns = ["limit", "from", "to", "lasted", "worst excess"]
    return Table(f"Longest spells beyond a limit, at the {name}", columns, rows, _SPELLS_IN_BRIEF)


def _data(data: _Values) -> Table:
    rows = [
        [
            with_unit(w["name"], w["unit"]),
            w["column"],
            w["readings"],
            f"{show(w['lowest'], 4)} to {show(w['highest'], 4)}",
            None if w["min"] is None else f"{show(w['min'], 4)} to {show(w['max'], 4)}",
            _percent(w["outside_range"]),
            _percent(w["beyond_rate"]),
        ]
        for w in data["disturbances"]
    ]
    columns = ["disturbance", "column", "readings", "recorded", "study's range", "outside it"]
    return Table(f"The data in {data['file']}", [*columns, "faster than max_rate"], rows)


def _notes(result: _Values) -> Iterator[Note]:
    data, beyond = result["record"], []
    if cost := result.get("cost"):
        year = result.get("year")
        yearly = f", or {by_the_year(year, cost)} in a year" if year else ""
        amount = _amount(cost, result.get("objective_unit", ""))
        yield Note("Cost", f"{amount} against the nominal optimum{yearly}.")
    for w in data["disturbances"]:
        beyond += [f"{w['name']} leaves its range"] * bool(w["outside_range"])
        beyond += [f"{w['name']} moves faster than its max_rate"] * bool(w["beyond_rate"])
        if w["motion"] in _CLAIMS and w["highest"] > w["lowest"]:
            beyond.append(f"{w['name']} moves as recorded, and not as {_CLAIMS[w['motion']]}")
    if data["outside_set"]:
        beyond.append(f"{_percent(data['outside_set'])} of the rows leave the uncertainty set")
    shown = "; ".join(beyond[: 2 * _MOST_NAMED]) + "; and more" * (len(beyond) > 2 * _MOST_NAMED)
    yield Note(
        "The study and the data",
        f"The study is for {result['holds_against']}." + f" In the data, {shown}." * bool(beyond),
    )
    controller = result.get("controller", {}).get("kind")
    yield Note(
        "How it was replayed",
        "On the study's true model"
        + f", with the controller '{controller}' in the loop" * bool(controller)
        + ". Readings are joined by straight lines, also across gaps. The plant starts settled "
        "under the first readings, unless a warning says otherwise. This shows what these readings "
        "would have done, and nothing about others.",
    )


def _ticks(data: _Values) -> dict[str, float]:
    length = None
    if data["has_dates"]:
        first, last = (date.fromisoformat(data[end][:_DAY]) for end in ("first", "last"))
        length = _DAY if (last - first).days >= _MANY_DAYS else None
    return {entry["date"][:length]: entry["time"] for entry in data["dates"]}


def charts(result: _Values) -> list[Chart]:
    if not result.get("backoff"):
        return []
    data, paths = result["record"], result["trajectories"]
    axis = "" if data["has_dates"] else with_unit("time", result.get("time_unit"))
    dates = _ticks(data)
    names = {"nominal": "nominal optimum", "backoff": POINT_NAMES[result["source"]]}
    limits = {c["name"]: c for point in _points(result).values() for c in point["constraints"]}
    figures = []
    for name in dict.fromkeys(path["constraint"] for path in paths if "constraint" in path):
        limit, own = limits[name], [path for path in paths if path.get("constraint") == name]
        figures.append(
            Chart(
                f"{name} over the record",
                axis,
                with_unit("excess" if limit["limit"] is None else name, limit["unit"]),
                [Series(names[p["point"]], p["time"], p["series"][name]) for p in own],
                y_marks={"limit": limit["limit"] or 0.0},
                x_names=dates,
                caption="The lowest and the highest value in each short span, so no peak is lost.",
            )
        )
    recorded = {w["name"]: w for w in data["disturbances"]}
    for path in paths:
        if w := recorded.get(path.get("disturbance")):
            figures.append(
                Chart(
                    path["name"],
                    axis,
                    with_unit(w["name"], w["unit"]),
                    [Series("", path["time"], path["series"][w["name"]])],
                    y_marks={"the study's min": w["min"], "the study's max": w["max"]},
                    x_names=dates,
                )
            )
    return figures
