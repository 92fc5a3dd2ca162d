"""`backoff-fw report`."""

import csv
import json

import pytest
from support import command

from backoff_fw import load_example, load_result, run


@pytest.fixture(scope="module")
def text():
    return run(load_example("overshoot")).to_json()


def test_a_result_as_powershell_saves_it_gives_a_report_and_its_trajectories(text, tmp_path):
    (tmp_path / "result.json").write_text(text, encoding="utf-16")
    assert command("report", "result.json", "--csv", "paths.csv", cwd=tmp_path).returncode == 0
    assert not (tmp_path / "result.html").exists()
    rows = list(csv.DictReader((tmp_path / "paths.csv").read_text().splitlines()))
    arrays = load_result(tmp_path / "result.json").trajectories.values()
    assert [float(row["time"]) for row in rows] == [t for one in arrays for t in one["time"]]
    assert command("report", "result.json", cwd=tmp_path).stdout == "Wrote result.html.\n"
    assert "0.8473" in (tmp_path / "result.html").read_text()


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({}, ["-o", "result.json"], "already in use"),
        ({}, ["-o", "."], "is a folder"),
        ({}, ["-o", "missing/report.html"], "does not exist"),
        ({"format": "one"}, [], "is no result file"),
        ({"kind": "other"}, [], "'other' is unknown"),
        ({"backoff": 3}, [], "is not as backoff-fw writes it"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(text, change, options, words, tmp_path):
    content = json.dumps(json.loads(text) | change)
    (tmp_path / "result.json").write_text(content)
    done = command("report", "result.json", *options, cwd=tmp_path)
    assert done.returncode == 2
    assert words in done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == [content]
