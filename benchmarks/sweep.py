"""Throughput of a sweep of the steam plant: in one process, on one worker and on two.

These are wall times of the whole command, the start of the workers included, so they need two
idle cores.
"""

import json
import sys
import tempfile

from measure import command, target

CASES = int(sys.argv[1]) if sys.argv[1:] else 60


def sweep(workers):
    gains = ",".join(f"{0.02 + 0.06 * case / CASES:.5f}" for case in range(CASES))
    with tempfile.TemporaryDirectory() as folder:
        measured = command(
            *("sweep", "example:steam-plant", "--vary", f"model.parameters.level_gain={gains}"),
            *("--workers", workers, "--folder", folder, "--json"),
            repeats=1,
        )
    cases = json.loads(measured.output)["cases"]
    if not all(case["rank"] for case in cases):
        raise SystemExit("A case was not solved.")
    rate = 60 * CASES / measured.seconds
    print(f"--workers {workers}: {CASES} cases in {measured.seconds:.1f} s, {rate:.1f} a minute")
    return measured.seconds, cases


(_, serial), (one, on_one), (two, on_two) = map(sweep, (0, 1, 2))
if not serial == on_one == on_two:
    raise SystemExit("The workers' results differ from the serial run's.")
print(f"Two workers give {one / two:.2f} times the throughput of one, and the same results.")
target("time on two workers over time on one", two / one, 1 / 1.6)
