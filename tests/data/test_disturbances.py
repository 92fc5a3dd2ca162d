"""The figures that a study takes from plant data."""

import numpy as np
import pytest
from data.exports import export, heater
from scipy.signal import lfilter

from backoff_fw import Study, StudyError, check, run, sweep
from backoff_fw._data.disturbances import with_data

SWING = export(range(6), [20, 22, "Bad", 18, 19, 21])


def figures(study):
    mistakes = []
    filled = with_data(study, mistakes)
    assert not mistakes
    return filled.tables["model"]["disturbances"]["inlet"], " ".join(filled._warnings)


def test_a_result_records_the_figures_and_needs_no_file(tmp_path):
    result = run(heater(tmp_path, SWING, column="inlet", decimal="."))
    assert result["backoff"]["objective"] == pytest.approx(8, abs=1e-4)
    (warning,) = result["warnings"]
    assert warning == "export.csv: 1 of the 6 readings of 'inlet' were left out: 1 'Bad'."
    (record,) = result["data"]
    assert (record["readings"], record["left_out"]) == (5, 1)
    assert (record["first"], record["last"]) == ("2025-06-01 00:00:00", "2025-06-01 00:05:00")
    (tmp_path / "export.csv").unlink()
    (inlet,) = check(Study(result["provenance"]["study"])).model.layout.disturbances
    assert (inlet.lower, inlet.upper) == (18, 22)


def test_the_cases_of_a_sweep_keep_their_records_and_follow_the_file(tmp_path):
    study = heater(tmp_path, export(range(10), [20, 20, 29, 22, 20, 18, 20, 11, 20, 20]))
    cases = sweep(study, {"model.disturbances.inlet.coverage": [0.8, 1]}, workers=0)["cases"]
    found = {c["result"]["data"][0]["coverage"]: c["result"]["backoff"]["objective"] for c in cases}
    assert found == pytest.approx({0.8: 8, 1: 1}, abs=1e-4)
    assert figures(heater(tmp_path, SWING))[0]["max"] == 22


def test_the_nominal_value_is_the_mean_over_time(tmp_path):
    # Five readings of 30 stand for one minute in all, and ten of 20 for a minute each.
    times, values = [*range(10), 9.6, 9.8, 10, 10.2, 10.4], [20] * 10 + [30] * 5
    assert figures(heater(tmp_path, export(times, values)))[0]["nominal"] == pytest.approx(21, 0.02)


def test_any_takes_the_fastest_rate_in_the_models_unit(tmp_path):
    study = heater(tmp_path, SWING, motion="any").with_values({"model.time_unit": "h"})
    assert figures(study)[0]["max_rate"] == pytest.approx(120)
    with pytest.raises(StudyError, match=r"model\.time_unit: must be"):
        check(study.with_values({"model.time_unit": ""}))


def test_noise_gives_its_deviation_and_correlation_time_in_spite_of_gaps(tmp_path):
    rng, memory = np.random.default_rng(1), np.exp(-1 / 6)
    values = 20 + lfilter([0.5 * np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=40_000))
    kept = np.flatnonzero((rng.random(values.size) < 0.7) & (np.arange(values.size) % 5000 > 500))
    found, _ = figures(heater(tmp_path, export(kept, values[kept]), motion="random"))
    assert found.keys() == {"nominal", "std", "correlation_time", "motion"}
    assert [found["std"], found["correlation_time"]] == pytest.approx([0.5, 6], rel=0.05)
    white = export(range(500), rng.normal(size=500))
    found, warnings = figures(heater(tmp_path, white, motion="random"))
    assert found["correlation_time"] < 1 and "too seldom" in warnings


def test_a_key_that_is_given_wins_and_what_it_cuts_off_is_named(tmp_path):
    found, warnings = figures(heater(tmp_path, SWING, max=19.5))
    assert (found["min"], found["nominal"], found["max"]) == (18, 19.5, 19.5)
    assert "outside 18 to 19.5 in 3 of 5" in warnings
    assert figures(heater(tmp_path, SWING, nominal=25))[0]["max"] == 25
    assert "Not used" in figures(heater(tmp_path, SWING, min=0, max=30, nominal=1))[1]


def test_a_wild_reading_is_named_until_coverage_leaves_it_out(tmp_path):
    wild = export(range(101), [*np.linspace(18, 22, 100), -9999])
    assert "reaches -9999" in figures(heater(tmp_path, wild))[1]
    found, warnings = figures(heater(tmp_path, wild, coverage=0.98))
    assert found["min"] == 18 and found["nominal"] == pytest.approx(20, abs=0.05)
    assert "in 2 of 101 readings" in warnings and "reaches" not in warnings


def test_a_vector_takes_a_column_for_each_element_and_a_range_needs_no_times(tmp_path):
    found, _ = figures(heater(tmp_path, "a,b\n1,5\n3,9\n", column=["b", "a"]))
    assert (found["min"], found["max"]) == ([5, 1], [9, 3])


@pytest.mark.parametrize(
    ("content", "keys", "cause"),
    [
        (SWING, {"data": "other.csv"}, r"inlet\.data: .*other\.csv: cannot be read"),
        (SWING, {"column": "outlet"}, r"inlet\.data: .*no column 'outlet'"),
        (SWING, {"time_column": "date"}, r"inlet\.time_column: .*heads no column"),
        (SWING, {"sheet": "March"}, "remove `sheet`"),
        (SWING, {"coverage": 95}, r"inlet\.coverage: is 95"),
        (SWING, {"data": 3}, r"inlet\.data: must be text"),
        (SWING, {"data": None, "coverage": 0.9}, "Give `data`"),
        (export(range(3), [20] * 3), {}, "is 20 throughout"),
    ],
)
def test_a_mistake_is_named_once_at_its_key(tmp_path, content, keys, cause):
    with pytest.raises(StudyError, match=cause) as caught:
        check(heater(tmp_path, content, **keys))
    assert len(caught.value.mistakes) == 1
