"""The three policies against the same LPs written out in full."""

import sys
from pathlib import Path

import measure

import backoff_fw
from backoff_fw.api import nominal_optimum
from backoff_fw_mpc.policies import policies_at

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "mpc"))
import textbook


def reactors(steps):
    study = backoff_fw.load_example("two-reactors").with_values({"study.horizon": steps})
    context = backoff_fw.check(study)
    return context, nominal_optimum(context).point


def ours(steps, repeats):
    context, point = reactors(steps)
    return measure.call(lambda: {n: p.objective for n, p in policies_at(context, point)}, repeats)


def baseline():
    context, point = reactors(30)

    def solve():
        written = textbook.written_out(context.model, point, 30)
        return {name: getattr(textbook, name)(written) for name in ("none", "causal", "foresight")}

    return measure.call(solve)


def main():
    (slow, expected), (short, found), (long, _) = baseline(), ours(30, 5), ours(300, 3)
    gap = max(abs(found[name] / expected[name] - 1) for name in expected)
    print(f"The three LPs in full, 30 steps: {slow:.2f} s")
    print(f"The three policies, 30 steps: {short:.3f} s; 300 steps: {long:.2f} s")
    measure.target("Difference from the baseline's objectives", gap, 1e-5)
    measure.target("Time over the baseline's", short / slow, 0.2)
    measure.target("Time at 300 steps over that at 30", long / short, 30)
    memory = measure.process(__file__, 300, repeats=1).megabytes
    measure.target("Megabytes at 300 steps", memory, 1024)


if __name__ == "__main__":
    if sys.argv[1:]:
        ours(int(sys.argv[1]), 1)
    else:
        main()
