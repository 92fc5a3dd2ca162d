"""What a report tells a reader who has never seen the study."""

import html
import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from promises.saved import RELEASES
from support import example, ode_study

from backoff_fw import Result, load_result, run, sweep, verify
from backoff_fw._report import premises
from backoff_fw._report.describers import describer
from backoff_fw._report.page import report_html


def words(result):
    """The report's text, without its drawings and the folded study at its foot."""
    page = re.sub(r"<(style|svg|footer).*?</\1>", "", report_html(result), flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def rows(result, title):
    tables = [*describer(result).summarize(result).blocks, *premises.tables(result)]
    (table,) = (table for table in tables if table.title.startswith(title))
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]


def looped(measure="y", **w):
    """A proportional loop, whose output is `clip(2 (0.5 - measure))` at every instant."""
    valve = {"measure": measure, "setpoint": 0.5, "gain": 2, "min": -0.8, "max": 1, "unit": "kg/s"}
    return ode_study(
        time_unit="min",
        disturbances={"w": {"min": -0.5, "max": 1, "nominal": 0, "unit": "K", **w}},
        loops={"valve": valve},
        states={"y": {"guess": 0.5, "rate": "u + w + valve - y"}},
        objective={"maximize": "u", "unit": "$/h"},
    )


@pytest.fixture(scope="module")
def solved():
    return run(looped(motion="any", max_rate=0.25))


def test_a_report_states_its_question_its_date_and_its_disturbances(solved):
    made = datetime.fromisoformat(solved["provenance"]["date"])
    assert timedelta(0) <= datetime.now(UTC) - made < timedelta(hours=1)
    text = words(solved)
    assert f"Made on {made:%Y-%m-%d at %H:%M} UTC" in text
    assert "The objective is to maximize u, in $/h." in text
    assert "w K 0 -0.5 1 any signal, by at most 0.25 K per min" in text
    assert "limit y <= 1" in text
    assert rows(solved, "Limits, tightest")[0]["bound"] == "<= 1"


def test_a_report_says_where_each_range_came_from(solved):
    source = {"disturbance": "w", "file": "june.csv", "column": "TI1", "readings": 900}
    source |= {"left_out": 7, "first": "2025-06-01", "last": "2025-06-30", "coverage": 0.99}
    text = words(Result({**solved, "data": [source | {"taken": ["min", "max"]}]}))
    assert "w TI1 in june.csv 2025-06-01 to 2025-06-30 900 7 99 % min, max" in text


def test_like_elements_of_a_vector_share_a_row_and_a_set_is_named():
    study = ode_study(
        disturbances={"w": {"min": 0, "max": [1, 1, 1, 2], "nominal": 0}},
        states={"y": {"guess": 0.5, "rate": "u + 0.1*sum(w) - y"}},
        uncertainty={"budget": "sum(w) <= 3"},
    )
    result = verify(study, {"u": 0.9})
    shown = [(row["disturbance"], row["highest"]) for row in rows(result, "Disturbances")]
    assert shown == [("w[0] to w[2]", "1"), ("w[3]", "2")]
    text = words(result)
    assert "Only values with sum(w) <= 3 can occur." in text
    assert "not safe This point is NOT safe" in text
    assert "your point u 0.9 objective 0.9" in text


@pytest.mark.parametrize(("measure", "read"), [("y", 0), ("y + 0.1*w", 0.1)])
def test_a_loops_output_follows_its_law_in_the_worst_case(measure, read):
    result = run(looped(measure, motion="step"))
    valve = {"name": "valve", "kind": "loop", "unit": "kg/s", "min": -0.8, "max": 1}
    assert result["actuators"] == [valve]
    for path in result.trajectories.values():
        law = np.clip(2 * (0.5 - path["y"] - read), -0.8, 1)
        assert path["valve"] == pytest.approx(law, abs=1e-12)
        assert path["valve"].min() == -0.8
    (chart,) = (c for c in describer(result).charts(result) if c.title.startswith("Loop outputs"))
    assert chart.series[0].y == result["trajectories"][0]["series"]["valve"]
    assert (chart.y_label, chart.y_marks) == ("valve (kg/s)", {"highest": 1, "lowest": -0.8})


def test_the_moves_of_an_mpc_are_drawn():
    result = run(example("first-order-mpc"))
    (chart,) = (c for c in describer(result).charts(result) if "moves" in c.title)
    (moves,) = chart.series
    assert (moves.label, moves.style, chart.y_marks["lowest"]) == ("trim", "steps", -1)
    assert moves.y == result["trajectories"][0]["series"]["trim"]
    assert min(moves.y) < -0.1


def test_a_sweep_gives_its_operating_points_and_claims_nothing_that_its_cases_change():
    study = ode_study(objective={"maximize": "u", "unit": "t/h"}, study={"hours_per_year": 8000})
    vary = {"model.disturbances.w.max": [1, 2], "model.objective.maximize": ["2*u"]}
    result = sweep(study, vary, workers=0)
    points = [list(row.values())[1:] for row in rows(result, "Operating points")]
    assert points == [["0.9", "limit", "1600 t"], ["0.8", "limit", "3200 t"]]
    text = words(result)
    assert "cost of safety (t/h)" in text
    assert "Disturbances in the case \u201cw.max = 1" in text
    assert "maximize u" not in text


def test_a_stability_report_explains_its_terms_and_its_starts():
    text = words(load_result(RELEASES[0] / "stability.json"))
    for phrase in ("largest pole", "structured singular value", "steps on the outputs", "at most"):
        assert phrase in text
    assert "Made by backoff-fw 0.1.0" in text
