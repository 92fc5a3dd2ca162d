"""What a replay reads, refuses and hands over."""

import numpy as np
import pytest
from replay.records import drawn, limit, write
from support import command, example, ode_study, strict_json

import backoff_fw
from backoff_fw import StudyError
from backoff_fw._replay.tally import MOST_SPELLS

STATIC = {"states": {}, "constraints": {"limit": "u + w <= 1"}, "time_unit": "min"}
W = {"min": 0, "max": 1, "nominal": 0}


def test_spells_have_their_dates_and_are_counted_across_stretches(tmp_path):
    w = np.zeros(30_000)
    w[10:-10:100], w[9000:21_000], w[25_055] = 1, 0.6, 3
    data = write(tmp_path, range(w.size), dated=True, w=w)
    moving = {"w": W | {"motion": "any", "max_rate": 2}}
    result = backoff_fw.replay(ode_study(**STATIC, disturbances=moving), data, {"u": 0.5})
    found, column = limit(result), result["record"]["disturbances"][0]
    assert (found["excess"], found["date"]) == (pytest.approx(2.5), "2025-03-18 09:35:00")
    assert (found["spell_count"], len(found["spells"])) == (182, MOST_SPELLS)
    assert found["time_beyond"] == pytest.approx(180 + 11_999 + 1 / 3 + 5 / 3, abs=1e-3)
    longest = found["spells"][0]
    assert (longest["from"], longest["to"]) == ("2025-03-07 05:59:50", "2025-03-15 13:59:10")
    assert drawn(result)[1].max() == pytest.approx(3.5) and drawn(result)[1].size <= 600
    assert (column["outside_range"], column["beyond_rate"]) == (1 / 30_000, 2 / 29_999)


def test_the_command_and_a_report_without_the_data(tmp_path):
    data = write(tmp_path, [0, 600, 1200], dated=True, w=[0, 0.1, 0])
    arguments = "replay", "example:overshoot", data, "--set", "model.time_unit=min"
    broken = command(*arguments, "--at", "u=0.95", "--json")
    assert broken.returncode == 1 and strict_json(broken.stdout)["passed"] is False
    (saved := tmp_path / "saved.json").write_text(broken.stdout)
    kept = command(*arguments, "--from", saved, "--at", "u=0.5")
    assert kept.returncode == 0 and "given point would have kept every limit" in kept.stdout
    data.unlink()
    backoff_fw.load_result(saved).write_report(page := tmp_path / "saved.html")
    assert all(text in page.read_text() for text in ("BROKEN", ">2025-03-01<", "w as recorded"))


def test_columns_by_key_and_by_label_with_their_own_times(tmp_path):
    disturbances = {"w": W | {"column": "FI 1"}, "v": W | {"size": 2}}
    model = STATIC | {"disturbances": disturbances, "constraints": {"limit": "w + sum(v) <= u"}}
    columns = {"FI 1": [0, "Bad", 1, 0], "v[1]": ["", 3, 0, 0]}
    result = backoff_fw.replay(ode_study(**model), write(tmp_path, range(4), **columns), {"u": 1})
    assert (limit(result)["excess"], limit(result)["time"]) == pytest.approx((2.5, 1))
    for words in ("no column for v[0]", "'Bad'", "'v[1]' has readings only from 1"):
        assert any(words in text for text in result["warnings"])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"disturbances": {"w": W}}, "no column for any disturbance"),
        ({"disturbances": {"w": W | {"column": "FI1"}, "x": W}}, "no column 'FI1'"),
        ({"disturbances": {"w": W | {"column": ["x", "x"]}}}, "w.column: needs 1"),
        ({"disturbances": {"w": W | {"decimal": ","}, "x": W | {"decimal": "."}}}, "differs"),
        ({"decisions": {"u": {"min": 0, "max": 2, "adjustable": True}}}, "u.adjustable: has no"),
    ],
)
def test_refusals(tmp_path, changes, words):
    study = ode_study(study={"transients": False}, **STATIC | changes)
    with pytest.raises(StudyError, match=words):
        backoff_fw.replay(study, write(tmp_path, [0, 1], x=[0, 1]), {"u": 1})


def test_other_kinds_of_study_and_results_without_a_point_are_refused(tmp_path):
    data = write(tmp_path, [0, 1], w=[0, 1])
    with pytest.raises(StudyError, match=r"study\.kind"):
        backoff_fw.replay(example("stirred-tank"), data)
    with pytest.raises(StudyError, match="holds no operating point"):
        backoff_fw.replay(ode_study(), data, result={"backoff": None})


def test_a_study_without_a_safe_point_does_not_pass(tmp_path):
    study = ode_study(**STATIC | {"constraints": {"limit": "u + 2*w <= 1"}})
    result = backoff_fw.replay(study, write(tmp_path, [0, 1], w=[0, 0.1]))
    assert result.status == "infeasible" and "Nothing was replayed" in result._repr_html_()


def test_a_random_disturbance_has_no_range_and_its_share_is_named(tmp_path):
    noise = {"w": {"nominal": 0, "motion": "random", "std": 0.1, "correlation_time": 1}}
    study = ode_study(study={"confidence": 0.9}, disturbances=noise)
    result = backoff_fw.replay(study, write(tmp_path, [0, 1], w=[0, 1]), {"u": 0.5})
    assert result["record"]["disturbances"][0]["outside_range"] is None
    assert result["cost"] == pytest.approx(0.5) and "allows 10 %" in result._repr_html_()


def test_an_ambiguous_date_names_the_key_that_settles_it(tmp_path):
    (data := tmp_path / "w.csv").write_text("time,w\n03/04/2025 10:00,0\n03/04/2025 11:00,1\n")
    with pytest.raises(StudyError, match=r"model\.disturbances\.w\.date_order"):
        backoff_fw.replay(ode_study(**STATIC), data, {"u": 0})
    study = ode_study(**STATIC, disturbances={"w": W | {"date_order": "dmy", "sheet": "other"}})
    assert backoff_fw.replay(study, data, {"u": 0})["record"]["last"] == "2025-04-03 11:00:00"


def test_integers_and_an_uncertainty_set(tmp_path):
    study = ode_study(
        **STATIC | {"constraints": {"limit": "u + w + x <= 3.5"}},
        decisions={"u": {"min": 0, "max": 5, "integer": True}},
        disturbances={"w": W, "x": W},
        uncertainty={"budget": "w + x <= 1"},
    )
    data = write(tmp_path, range(4), w=[0, 1, 0.9, 0], x=[0, 0, 0.9, 1])
    result = backoff_fw.replay(study, data, {"u": 2})
    assert result["nominal"]["decisions"] == {"u": 3}
    assert limit(result)["excess"] == pytest.approx(0.3)
    assert result["record"]["outside_set"] == 0.25


def test_the_time_limit_and_ctrl_c_end_it_without_a_verdict(tmp_path, monkeypatch):
    data, seen = write(tmp_path, range(9000), w=np.arange(9000) % 2), []

    def run_out(text):
        seen.append(text)
        if "[#" in text and "Replaying" in text:
            monkeypatch.setattr("backoff_fw.api.Context.seconds_left", lambda _: 0)

    def interrupt(text):
        if "[#" in text and "Replaying" in text:
            raise KeyboardInterrupt

    study = ode_study(study={"time_limit": 1000})
    with pytest.raises(KeyboardInterrupt):
        backoff_fw.replay(study, data, {"u": 0.5}, progress=interrupt)
    result = backoff_fw.replay(study, data, {"u": 0.5}, progress=run_out)
    assert (result.status, result["passed"]) == ("limit", None)
    assert 0 < float(result["backoff"]["reached"]) < 8999
    assert "replayed only up to" in result._repr_html_()
