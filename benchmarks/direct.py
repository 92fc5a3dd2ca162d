"""The whole steam plant command beside its baseline, and at ten times the size."""

import json
import tempfile
from pathlib import Path

import measure
import plants

# In turns, so that a change in the machine's speed meets both alike.
turns = [
    (
        measure.process(Path(__file__).with_name("steam_baseline.py"), repeats=1),
        measure.command("run", "example:steam-plant", "--json", repeats=1),
    )
    for _ in range(9)
]
turns.sort(key=lambda turn: turn[1].seconds / turn[0].seconds)
baseline, small = turns[len(turns) // 2]
with tempfile.TemporaryDirectory() as folder:
    study = plants.steam_plant(Path(folder) / "large.toml", copies=10)
    large = measure.command("run", study, "--json", repeats=1)

print(f"baseline: {float(baseline.output):.4f} in {baseline.seconds:.2f} s, not verified")
for name, run in (("5 pulverizers", small), ("50 pulverizers", large)):
    result = json.loads(run.output)
    print(
        f"{name}: {result['backoff']['objective']:.4f} in {run.seconds:.2f} s and "
        f"{run.megabytes:.0f} MB, verified on {result['verification']['scenarios']} scenarios"
    )
measure.target("time over the baseline's", small.seconds / baseline.seconds, 0.5)
measure.target("megabytes", small.megabytes, 400)
measure.target("time at 50 pulverizers over that at 5", large.seconds / small.seconds, 30)
measure.target("seconds for --help", measure.command("--help", repeats=9).seconds, 0.3)
