"""What a run shows while it works."""

import os
import re
import subprocess
import sys
import threading
from contextlib import suppress
from types import SimpleNamespace

import pytest
from support import strict_json

from backoff_fw import Registry, load_example, run
from backoff_fw._plugins import progress
from backoff_fw._plugins.preparation import prepare


def bests(study, monkeypatch):
    """The result, and the standing and objective of each best point that was shown."""
    monkeypatch.setattr(progress, "_SECONDS_APART", 0)
    lines = []
    result = run(study, progress=lines.append)
    found = re.findall(r"Best so far, ([\w ]+): (\S+) at u=", "\n".join(lines))
    return result, [(standing, float(objective)) for standing, objective in found]


def test_the_best_point_is_called_verified_only_once_it_is(monkeypatch):
    # Against moving disturbances, the better answer against steps is found on the side.
    moving = {"model.disturbances.w.motion": "any", "model.parameters.damping": 0.6}
    result, shown = bests(load_example("overshoot").with_values(moving), monkeypatch)
    answer = pytest.approx(result["backoff"]["objective"], abs=1e-5)
    first = [standing for standing, _ in shown].index("verified")
    assert shown[first - 1] == ("not verified", answer)
    assert all(best == ("verified", answer) for best in shown[first:])
    assert max(objective for _, objective in shown) < 0.95  # The nominal optimum, 1, is unsafe.


def test_the_flexibility_index_is_no_best_point(monkeypatch):
    result, shown = bests(load_example("too-tight"), monkeypatch)
    assert (result.status, shown) == ("infeasible", [])


def test_a_new_stage_shows_at_once_and_its_figures_now_and_then(monkeypatch):
    lines, clock = [], SimpleNamespace(now=0.0)
    context = prepare(load_example("overshoot"), Registry(), lines.append)
    context._run.started = 0.0
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    for step in range(100):
        context.counts["simulations"] += 1
        context.progress(f"Step {step}")
    assert lines == ["Step 0 | 1 simulation, 0 s"]
    clock.now = 7.0
    worker = threading.Thread(target=context.check_time)
    worker.start()
    worker.join()
    assert len(lines) == 1
    context.check_time()
    context.progress("Ending")
    assert lines[1:] == ["Step 99 | 100 simulations, 7 s", "Ending | 100 simulations, 7 s"]


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_narrow_terminal_gets_whole_words_and_is_left_clean():
    import termios

    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 40))
    arguments = [sys.executable, "-m", "backoff_fw", "run", "example:reactor-cooler", "--json"]
    env, seen = os.environ | {"TERM": "xterm"}, b""
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=terminal, env=env) as process:
        os.close(terminal)
        with os.fdopen(screen, "rb", buffering=0) as stream, suppress(OSError):  # Its way to end.
            while chunk := stream.read(4096):
                seen += chunk
        assert strict_json(process.stdout.read().decode())["status"] == "solved"
    frames = seen.decode().split("\x1b[?7l")[1:]
    assert all(frame.count("\n") == frame.count("\x1b[A") for frame in frames)
    shown = [re.sub(r"\x1b\[[?\d]*[A-Za-z]|\r", "", frame).split("\n") for frame in frames]
    assert max(len(row) for rows in shown for row in rows) < 40
    assert any(rows[-1] == "Best so far, not verified: 10030.8 ..." for rows in shown)
    assert shown[-1] == [""] and "\x1b[J" in frames[-1]
