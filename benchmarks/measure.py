"""Timing and memory for the benchmarks. Every figure is set beside a baseline of the same run."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

os.environ["OMP_NUM_THREADS"] = "1"


class Measured(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float
    output: str


def process(*arguments, repeats=3):
    """Run `python ARGUMENTS` afresh several times: median times, peak memory, last output."""
    runs = []
    for _ in range(repeats):
        with tempfile.TemporaryFile("w+") as output:
            started = time.perf_counter()
            child = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=output)
            _, status, usage = os.wait4(child.pid, 0)
            seconds = time.perf_counter() - started
            if status:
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


def command(*arguments, repeats=3):
    """The whole `backoff-fw` command, start-up included."""
    return process("-m", "backoff_fw", *arguments, repeats=repeats)


def call(function, repeats=3):
    """The median processor time of a call in this process, and its last value."""
    times = []
    for _ in range(repeats):
        started = time.process_time()
        value = function()
        times.append(time.process_time() - started)
    return statistics.median(times), value


def target(what, value, at_most):
    """Print a figure beside its target."""
    print(f"{what}: {value:.3g} (at most {at_most:g}: {'met' if value <= at_most else 'MISSED'})")
