"""Timing and memory for the benchmarks. Every figure is set beside a baseline of the same run."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

os.environ["OMP_NUM_THREADS"] = "1"
# An installed package comes compiled. Without this, a checkout might be compiled on each run.
for folder in ("src", "plugins"):
    compileall.compile_dir(Path(__file__).parents[1] / folder, quiet=2)


class Measured(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float
    output: str


def process(*arguments, repeats=3, env=None, codes=(0,)):
    """Run `python ARGUMENTS` afresh several times: median times, peak memory, last output."""
    runs = []
    for _ in range(repeats):
        with tempfile.TemporaryFile("w+") as output:
            started = time.perf_counter()
            child = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=output, env=env)
            _, status, usage = os.wait4(child.pid, 0)
            seconds = time.perf_counter() - started
            if os.waitstatus_to_exitcode(status) not in codes:
                raise SystemExit(f"{arguments} failed")
            output.seek(0)
            cpu = usage.ru_utime + usage.ru_stime
            runs.append(Measured(seconds, cpu, usage.ru_maxrss / 1024, output.read()))
    return Measured(
        statistics.median(run.seconds for run in runs),
        statistics.median(run.cpu_seconds for run in runs),
        max(run.megabytes for run in runs),
        runs[-1].output,
    )


def command(*arguments, **options):
    """The whole `backoff-fw` command, start-up included."""
    return process("-m", "backoff_fw", *arguments, **options)


def call(function, repeats=3, clock=False):
    """The median processor time (or `clock` time) of a call in this process, and its last value."""
    times, now = [], time.perf_counter if clock else time.process_time
    for _ in range(repeats):
        started = now()
        value = function()
        times.append(now() - started)
    return statistics.median(times), value


def target(what, value, at_most):
    """Print a figure beside its target."""
    print(f"{what}: {value:.3g} (at most {at_most:g}: {'met' if value <= at_most else 'MISSED'})")
