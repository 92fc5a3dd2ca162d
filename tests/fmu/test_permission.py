"""Native code runs only where the user says so, and a result says which file it was."""

import gc
import hashlib
import json
import shutil
import zipfile

import pytest
from click.testing import CliRunner
from fmu.plants import TANK_STUDY, fmu_study
from support import command

from backoff_fw import run
from backoff_fw._cli.app import app
from backoff_fw._report.region import safe_region

STUDY = """
study = { horizon = 20, transients = false }
[model]
kind = "fmu"
file = "tank.fmu"
decisions.inflow = { min = 0.5, max = 3 }
disturbances.upset = { min = -0.2, max = 0.2 }
constraints.rim = "level <= 4"
objective.maximize = "outflow"
"""
COMMANDS = [
    ["check"],
    ["run"],
    ["verify", "--at", "inflow=1"],
    ["compare", "--repeats", "1", "--solvers", "ipopt"],
    ["sweep", "--vary", "model.parameters.valve_k=0.5", "--workers", "0"],
]


@pytest.fixture
def study(tank, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "plant").mkdir()
    shutil.copy(tank, folder)
    (folder / "tank.toml").write_text(STUDY)
    return folder / "tank.toml"


@pytest.mark.parametrize("words", COMMANDS, ids=lambda words: words[0])
def test_each_command_needs_the_flag(study, monkeypatch, words):
    with monkeypatch.context() as patch:
        patch.delattr(zipfile, "ZipFile")
        refused = CliRunner().invoke(app, [*words, str(study)])
    assert refused.exit_code == 2
    assert "--allow-native-code" in refused.output
    flags = ["--allow-native-code", "--set", "study.time_limit=1e-9"]
    done = CliRunner().invoke(app, [*words, str(study), *flags], catch_exceptions=False)
    assert done.exit_code == (words[0] != "check")  # It was loaded, and then had no time.


def test_workers_are_trusted_too_and_nothing_is_left(study, tank, scratch):
    done = command(*COMMANDS[-1][:-1], "1", study, "--allow-native-code", "--json")
    results = [case["result"] for case in json.loads(done.stdout)["cases"]]
    assert [r["backoff"]["objective"] for r in results] == pytest.approx([0.8], rel=1e-5)
    assert results[0]["files"] == {"tank.fmu": hashlib.sha256(tank.read_bytes()).hexdigest()}
    assert not any(scratch.iterdir())
    assert sorted(path.name for path in study.parent.iterdir()) == ["tank.fmu", "tank.toml"]


def test_a_report_loads_nothing(tank, trusting, scratch, monkeypatch):
    decisions = TANK_STUDY["decisions"] | {"spare": {"min": 0, "max": 1}}
    model = TANK_STUDY | {"decisions": decisions, "objective": {"maximize": "outflow + spare"}}
    result = run(fmu_study(tank, model, transients=False), registry=trusting)
    gc.collect()
    assert not any(scratch.iterdir())
    monkeypatch.delattr(zipfile, "ZipFile")
    assert "which a report does not load" in safe_region(result, trusting)[0].text
