"""Random plants that are known to have an answer, each judged by a simulator of its own.

python benchmarks/random_plants.py METHOD [SEEDS [FIRST]]
"""

import os
import sys
import time
from collections import Counter

os.environ["OMP_NUM_THREADS"] = "1"

from trials import METHODS, VERDICTS, trial

if not 2 <= len(sys.argv) <= 4 or sys.argv[1] not in METHODS:
    raise SystemExit(f"{__doc__}\nMETHOD is one of: {', '.join(METHODS)}.")
method = sys.argv[1]
seeds = int(sys.argv[2]) if sys.argv[2:] else 100 if method == "direct" else 30
first = int(sys.argv[3]) if sys.argv[3:] else 0
tally = Counter()
for seed in range(first, first + seeds):
    started = time.process_time()
    found = trial(method, seed)
    tally.update([found.verdict] + ["beaten"] * found.beaten)
    seconds, beaten = time.process_time() - started, ", beaten" * found.beaten
    print(
        f"{seed} {found.kind}, {seconds:.0f} s: {found.verdict}{beaten}. {found.note}", flush=True
    )
print(", ".join(f"{verdict}: {tally[verdict]}" for verdict in (*VERDICTS, "beaten")))
sys.exit(tally["right"] != seeds)
