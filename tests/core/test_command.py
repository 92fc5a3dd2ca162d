import itertools
import math
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jsonschema
import pytest
from support import command, example, ode_study, strict_json

from backoff_fw import load_example, load_result, run
from backoff_fw._examples import example_paths


def test_json_is_one_strict_document_that_reads_back(tmp_path):
    done = command("run", "example:overshoot", "--json", "--set", "model.parameters.damping=1")
    result = strict_json(done.stdout)
    assert (done.returncode, done.stderr) == (0, "")
    assert (result["format"], result["kind"], result["status"]) == (1, "backoff", "solved")
    assert result["backoff"]["objective"] == pytest.approx(0.9, abs=1e-5)
    assert result["provenance"]["study"]["model"]["parameters"] == {"damping": 1}
    assert result["provenance"]["solvers"]["nlp"]["name"] == "ipopt"
    (tmp_path / "result.json").write_text(done.stdout, encoding="utf-16")
    assert load_result(tmp_path / "result.json") == result


def test_the_summary_fits_a_screen_and_says_what_matters():
    done = command("run", "example:steam-plant")
    assert len(done.stdout.splitlines()) <= 24
    for words in (
        "340.33",
        "354.45",
        "Verified",
        "drum_pressure.min",
        "3819 s",
        "steam_valve = 0.85",
    ):
        assert words in done.stdout


def test_no_safe_point_exits_1():
    done = command("run", "example:too-tight")
    assert done.returncode == 1
    assert "Flexibility index 0.25" in done.stdout


def test_verify(tmp_path):
    unsafe = command("verify", "example:overshoot", "--at", "u=0.9", "--json")
    result = strict_json(unsafe.stdout)
    assert (unsafe.returncode, result["safe"]) == (1, False)
    assert result["constraints"][0]["margin"] == pytest.approx(0.847338 - 0.9, abs=1e-5)
    run(example("overshoot")).save(tmp_path / "saved.json")
    safe = command("verify", "example:overshoot", "--from", tmp_path / "saved.json")
    assert safe.returncode == 0
    assert "verified safe" in safe.stdout
    wrong = command("verify", "example:overshoot", "--at", "uu=1")
    assert wrong.returncode == 2
    assert "Did you mean 'u'" in wrong.stderr


def test_example_overwrites_nothing(tmp_path):
    assert "steam-plant" in command("example").stdout
    assert command("example", "overshoot", cwd=tmp_path).returncode == 0
    (tmp_path / "overshoot.toml").write_text("mine")
    assert command("example", "overshoot", cwd=tmp_path).returncode == 2
    assert (tmp_path / "overshoot.toml").read_text() == "mine"


def test_help_loads_no_numerical_library():
    code = "import sys, backoff_fw._cli.app; print({'numpy', 'casadi'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_run_loads_only_the_built_in_plugins_that_it_needs():
    code = """import sys, backoff_fw
registry = backoff_fw.Registry()
backoff_fw.run(backoff_fw.load_example("reactor-cooler"), registry=registry)
print(sorted(n[11:] for n in sys.modules if n.startswith("backoff_fw_") and "." not in n))
print(registry.method("min_time").kind, "mpc" in [method.name for method in registry.methods])
"""
    lines = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert lines == ["['direct', 'models', 'solvers']", "min_time True"]


def test_ctrl_c_ends_a_long_run():
    slow = ["run", "example:steam-plant", "--set", "plugins.searcher.samples=100000"]
    with subprocess.Popen(
        [sys.executable, "-m", "backoff_fw", *slow],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        time.sleep(5)
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=30)
    assert (process.returncode, output) == (130, "")
    assert "Traceback" not in errors


def test_the_time_limit_gives_the_best_point_so_far():
    result = run(example("steam-plant", plugins__searcher__samples=100_000, study__time_limit=3))
    assert result.status == "limit"
    assert result["backoff"]["objective"] >= 340.33
    assert result["verification"] is None


def test_two_studies_side_by_side():
    with ThreadPoolExecutor() as pool:
        results = list(pool.map(run, [example("overshoot"), example("inner-worst-case")]))
    assert [r["backoff"]["objective"] for r in results] == pytest.approx([0.84734, 0.7], abs=1e-5)


def test_the_schema_takes_the_examples_and_refuses_a_wrong_key():
    schema = strict_json(command("schema").stdout)
    jsonschema.Draft7Validator.check_schema(schema)
    validator = jsonschema.Draft7Validator(schema)
    for name in example_paths():
        validator.validate(load_example(name).tables)
    for key, value in {
        "study.horizn": 1,
        "model.states.y.size": 0,
        "plugins.searcher": "x",
    }.items():
        assert not validator.is_valid(example("overshoot").with_values({key: value}).tables)


def test_ctrl_c_is_not_lost_inside_an_integrator():
    calls = itertools.count()

    def rate(u, w, y):
        if next(calls) == 3000:
            signal.raise_signal(signal.SIGINT)
        return u + math.sin(w) / 10 - y

    with pytest.raises(KeyboardInterrupt):
        run(ode_study(states={"y": {"guess": 0.5, "rate": rate}}))
