"""`cpwl`, `direct` and the baseline on the steam plant, with 5 and with 50 pulverizers.

It takes several minutes. At 50, a run is stopped after the seconds given as an argument
(default 300).
"""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import measure
import plants

SECONDS = float(sys.argv[1]) if len(sys.argv) > 1 else 300
BASELINE = Path(__file__).with_name("steam_baseline.py")
# The command exits with 1 at its time limit, which is a figure here and no failure.
RUN = """import runpy, sys
try:
    runpy.run_module("backoff_fw", run_name="__main__")
except SystemExit as end:
    sys.exit(0 if end.code in (None, 0, 1) else end.code)
"""


def method(name, study, repeats):
    settings = "--set", f"study.method={name}", "--set", f"study.time_limit={SECONDS}"
    run = measure.process("-c", RUN, "run", study, "--json", *settings, repeats=repeats)
    result = json.loads(run.output)
    objective = (result.get("backoff") or {}).get("objective")
    crossed = result["provenance"]["counts"].get("sectors crossed", 0)
    print(
        f"  {name}: {result['status']}, {objective}, {run.cpu_seconds:.2f} CPU s, "
        f"{run.megabytes:.0f} MB, {crossed} sectors crossed",
        flush=True,
    )
    return run


def large_baseline():
    """The baseline has no time limit of its own, so it is stopped from outside."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    try:
        done = subprocess.run(
            [sys.executable, BASELINE, "10"], capture_output=True, timeout=SECONDS, check=True
        )
        outcome = f"{float(done.stdout):.4f}"
    except subprocess.TimeoutExpired:
        outcome = f"no answer in {SECONDS:g} s"
    spent = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    print(f"  baseline: {outcome}, {spent:.2f} CPU s, not verified")


print("5 pulverizers")
baseline = measure.process(BASELINE, 1)
print(f"  baseline: {float(baseline.output):.4f}, {baseline.cpu_seconds:.2f} CPU s, not verified")
direct, cpwl = (method(name, "example:steam-plant", 3) for name in ("direct", "cpwl"))
measure.target("time over the baseline's", cpwl.cpu_seconds / baseline.cpu_seconds, 1)
measure.target("time over that of direct", cpwl.cpu_seconds / direct.cpu_seconds, 1)
measure.target("megabytes", cpwl.megabytes, 400)

print("50 pulverizers", flush=True)
with tempfile.TemporaryDirectory() as folder:
    large = plants.steam_plant(Path(folder) / "large.toml", copies=10)
    for name in ("direct", "cpwl"):
        method(name, large, 1)
large_baseline()
