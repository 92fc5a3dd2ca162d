"""A year of made-up one-minute data through the tutorial's tank, beside pandas with `solve_ivp`."""

import json
import os
import pty
import re
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import measure

ROWS, COLUMNS = 525_600, 20
POINTS = {"backoff": (3.125, 62.365), "nominal": (3.75, 60.0)}

# In processes of their own, since a child's peak memory counts from its parent's.
WRITE = """
import sys
import numpy as np, pandas as pd
from scipy.signal import lfilter
rows, columns = map(int, sys.argv[2:])
noise = np.random.default_rng(0).normal(size=(columns - 1, rows))
tags = 19 + 0.3 * lfilter([1], [1, -0.98], noise).T
table = pd.DataFrame(tags.round(2), columns=["inlet", *(f"TI{k}.PV" for k in range(columns - 2))])
table.insert(0, "time", pd.date_range("2025-01-01", periods=rows, freq="min"))
table.to_csv(sys.argv[1], index=False)
"""
# SciPy's default tolerances. Its steps are kept to the time between readings, so as to see each.
BASELINE = """
import json, sys
import numpy as np, pandas as pd
from scipy.integrate import solve_ivp
table = pd.read_csv(sys.argv[1], usecols=["time", "inlet"], parse_dates=["time"])
time = np.array((table.time - table.time[0]).dt.total_seconds() / 60)
inlet, lowest = np.array(table.inlet), {}
for name, (feed, target) in json.loads(sys.argv[2]).items():
    def rates(t, x):
        steam = min(max(5 * (target - x[0]) + x[1], 0), 150)
        return (feed * (np.interp(t, time, inlet) - x[0]) + steam) / 10, (steam - x[1]) / 4
    steam = min(feed * (target - inlet[0]), 150)
    path = solve_ivp(rates, time[[0, -1]], [inlet[0] + steam / feed, steam], max_step=1)
    lowest[name] = path.y[0].min()
print(json.dumps(lowest))
"""


def bars_on_a_terminal(arguments):
    """How many different states of the progress bar a user sees."""
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "backoff_fw", *map(str, arguments)]
    environment, shown = os.environ | {"TERM": "xterm"}, b""
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=theirs, env=environment):
        os.close(theirs)
        with suppress(OSError):  # The terminal closes with the command.
            while part := os.read(ours, 4096):
                shown += part
    return len(set(re.findall(rb"\w+ \[[#-]+\]", shown)))


with tempfile.TemporaryDirectory() as name:
    study, year, quarter, huge = (Path(name, f) for f in ("tank.toml", "y.csv", "q.csv", "h.csv"))
    tutorial = (Path(__file__).parents[1] / "docs/tutorial.md").read_text(encoding="utf-8")
    study.write_text(re.search(r'title="tank.toml"\n(.*?)```', tutorial, re.S)[1], encoding="utf-8")
    for path, rows in ((year, ROWS), (quarter, ROWS // 4)):
        measure.process("-c", WRITE, path, rows, COLUMNS, repeats=1)
    with huge.open("wb") as stream:
        stream.write(quarter.read_bytes())
        stream.truncate(1_000_000_001)
    at = "--at", "feed={}".format(*POINTS["backoff"]), "--at", f"target={POINTS['backoff'][1]}"
    whole, part, refused = (
        measure.command("replay", study, path, *at, "--json", repeats=1, codes=codes)
        for path, codes in ((year, (0, 1)), (quarter, (0, 1)), (huge, (2,)))
    )
    baseline = measure.process("-c", BASELINE, year, json.dumps(POINTS), repeats=1)
    bars = bars_on_a_terminal(["replay", study, quarter, *at])

result = json.loads(whole.output)
for point, theirs in json.loads(baseline.output).items():
    ours = next(c for c in result[point]["constraints"] if c["name"] == "quality.min")
    print(f"lowest at the {point} point: {60 - ours['excess']:.4f} °C (baseline: {theirs:.4f})")
print(f"replay {whole.cpu_seconds:.1f} s, pandas with solve_ivp {baseline.cpu_seconds:.1f} s")
measure.target("time over the baseline's", whole.cpu_seconds / baseline.cpu_seconds, 0.5)
measure.target("megabytes", whole.megabytes, 500)
measure.target("time of a year over that of a quarter", whole.cpu_seconds / part.cpu_seconds, 4.4)
measure.target("time to refuse 1 GB over a year's", refused.cpu_seconds / whole.cpu_seconds, 0.2)
print(f"states of the progress bar on a terminal: {bars}")
