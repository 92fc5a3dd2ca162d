"""Sweeps on real dask processes, which these tests start on the loopback address."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
import pytest
from distributed import Client
from support import command, strict_json
from sweeps.toy_method import toy_sweep

from backoff_fw import StudyError, load_example, sweep
from backoff_fw._sweeps import cluster

KEY = "model.parameters.damping"
DAMPINGS = [round(0.5 + 0.05 * step, 2) for step in range(8)]
ARGUMENTS = ["sweep", "example:overshoot", "--vary", f"{KEY}={','.join(map(str, DAMPINGS))}"]
PRIVATE = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    return sweep(load_example("overshoot"), {KEY: DAMPINGS}, workers=0, folder=folder)["cases"]


@contextmanager
def started(*arguments, **options):
    options = {"stderr": subprocess.DEVNULL, "text": True, **options}
    with subprocess.Popen([sys.executable, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture
def scheduler(tmp_path, monkeypatch):
    """The process and the address of a `dask scheduler`."""
    monkeypatch.setenv("DASK_TEMPORARY_DIRECTORY", str(tmp_path))
    file = tmp_path / "scheduler.json"
    with started("-m", "dask", "scheduler", *PRIVATE, "--port=0", "--scheduler-file", file) as own:
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        yield own, json.loads(file.read_text())["address"]


def test_a_worker_killed_midway_changes_no_result(scheduler, serial, tmp_path):
    address, folder = scheduler[1], tmp_path / "cases"
    with ExitStack() as stack:
        worker = ["-m", "dask", "worker", address, *PRIVATE, "--nthreads=1", "--no-nanny"]
        victim, survivor = (stack.enter_context(started(*worker)) for _ in range(2))
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=180)
        # While the other is frozen, the victim does all the work and the sweep cannot end.
        survivor.send_signal(signal.SIGSTOP)
        options = ["--scheduler", address, "--folder", folder, "--json"]
        sweeping = stack.enter_context(
            started("-m", "backoff_fw", *ARGUMENTS, *options, stdout=subprocess.PIPE)
        )
        wait_for(lambda: len(list(folder.glob("*.json"))) >= 3)
        victim.kill()
        survivor.send_signal(signal.SIGCONT)
        output, _ = sweeping.communicate(timeout=180)
    assert sweeping.returncode == 0
    assert strict_json(output)["cases"] == serial


def test_a_scheduler_without_workers_or_lost_ends_the_sweep_with_advice(scheduler, monkeypatch):
    process, address = scheduler
    options = {"scheduler": address, "workers": None}
    with monkeypatch.context() as patch:
        patch.setattr(cluster, "_SECONDS_WITHOUT_WORKERS", 0.3)
        with pytest.raises(StudyError, match="has no workers"):
            toy_sweep({"study.cost": [1]}, **options)
    reports = []

    def kill_once_connected(text):
        reports.append(text)
        if len(reports) == 3:
            process.kill()

    monkeypatch.setattr(cluster, "_SECONDS_TO_CONNECT", 3)
    with pytest.raises(StudyError, match="was lost"):
        toy_sweep({"study.cost": [1]}, progress=kill_once_connected, **options)


def test_an_address_where_nothing_listens_is_named(monkeypatch):
    monkeypatch.setattr(cluster, "_SECONDS_TO_CONNECT", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(StudyError, match=f"none answers at '{address}'"):
            toy_sweep({"study.cost": [1]}, scheduler=address, workers=None)


def test_a_local_sweep_stopped_by_ctrl_c_leaves_no_process_and_resumes(serial, tmp_path):
    folder = tmp_path / "overshoot.sweep"
    arguments = ["-m", "backoff_fw", *ARGUMENTS, "--workers=2"]
    with started(*arguments, cwd=tmp_path, stderr=subprocess.PIPE, process_group=0) as sweeping:
        wait_for(lambda: list(folder.glob("*.json")))
        children = psutil.Process(sweeping.pid).children(recursive=True)
        sweeping.send_signal(signal.SIGSTOP)
        hosts = {link.laddr.ip for child in children for link in child.net_connections()}
        os.killpg(sweeping.pid, signal.SIGINT)
        sweeping.send_signal(signal.SIGCONT)
        _, errors = sweeping.communicate(timeout=60)
    assert sweeping.returncode == 130
    assert "Traceback" not in errors
    assert hosts == {"127.0.0.1"}
    assert len(children) >= 3
    wait_for(lambda: all(map(is_gone, children)))
    saved = len(list(folder.glob("*.json")))
    assert 0 < saved < len(DAMPINGS)
    resumed = strict_json(command(*ARGUMENTS, "--workers=1", "--json", cwd=tmp_path).stdout)
    assert resumed["provenance"]["reused"] == saved
    assert resumed["cases"] == serial


def test_a_killed_script_without_a_main_guard_takes_its_busy_worker_along(tmp_path):
    script, log = tmp_path / "script.py", tmp_path / "log"
    log.mkdir()
    script.write_text(
        f"import sys; sys.path.append({str(Path(__file__).parents[1])!r})\n"
        "from sweeps.toy_method import toy_sweep\n"
        f"toy_sweep({{'study.ending': ['hang'], 'study.log': [{str(log)!r}]}}, workers=1)\n"
    )
    with started(script) as sweeping:
        wait_for((log / "hanging").exists)
        children = psutil.Process(sweeping.pid).children(recursive=True)
        assert any("hanging" in child.cmdline()[-1] for child in children)
    wait_for(lambda: all(map(is_gone, children)))


def test_a_case_that_crashes_its_worker_spoils_no_other(monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    result = toy_sweep({"study.ending": ["crash", "raise", "solved"]}, workers=1)
    solved, crashed, raised = (case["result"] for case in result["cases"])
    assert solved["status"] == "solved"
    assert "crashed" in crashed["message"]
    assert raised["message"] == "ZeroDivisionError: the plugin's own fault"
