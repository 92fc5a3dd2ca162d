"""Whole commands beside their rivals, with each ratio beside its target: docs/methods/speed.md.

python benchmarks/speed.py [PART ...] [--turns N]
"""

import argparse
import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import baseline
import measure
import plants

RELEASE = "30938b7"
HERE = Path(__file__).parent
TURNS = 5
ENOUGH_SECONDS = 60  # No further turn starts after these: a long run evens out its own noise.
SAME_ANSWER = 0.01  # Of our objective. The script sees no peak between its times, nor after them.


class Run(NamedTuple):
    """A command's cost, and its objective or the reason why it has none."""

    cost: measure.Measured
    objective: float | None
    remark: str


def product(study, method, *, steps=False, env=None):
    """A function that runs the whole command once."""
    values = [f"study.method={method}"]
    if steps:
        names = baseline.load(study).tables["model"]["disturbances"]
        values += [f"model.disturbances.{name}.motion=step" for name in names]
    arguments = ["run", study, "--json", *(f"--set={value}" for value in values)]

    def run():
        cost = measure.command(*arguments, repeats=1, env=env, codes=(0, 1))
        result = json.loads(cost.output)
        if result["status"] != "solved":
            return Run(cost, None, result["status"])
        remark = f"verified on {result['verification']['scenarios']} scenarios"
        return Run(cost, result["backoff"]["objective"], remark)

    return run


def script(plant):
    """A function that runs the afternoon script once."""

    def run():
        cost = measure.process(baseline.SCRIPT, plant, repeats=1)
        answer = json.loads(cost.output)
        return Run(cost, answer.get("objective"), answer.get("failure", "not verified"))

    return run


@functools.cache
def release(folder):
    """Install the release in `folder`, and return the environment in which it runs."""
    archive, site = folder / "release.tar", folder / "release"
    git = ["git", "archive", "--prefix=release/", f"--output={archive}", RELEASE]
    subprocess.run(git, cwd=HERE.parent, check=True)
    pip = [sys.executable, "-m", "pip", "--disable-pip-version-check", "install", "--quiet"]
    subprocess.run([*pip, "--no-deps", "--target", site, archive], check=True)
    env = os.environ | {"PYTHONPATH": str(site)}
    probe = """import backoff_fw, importlib.metadata, sys
assert not backoff_fw.Registry().failures
for point in importlib.metadata.entry_points(group="backoff_fw"):
    print(point.dist.locate_file(""))
for name, module in list(sys.modules.items()):
    if name.startswith("backoff_fw"):
        print(module.__file__)
"""
    places = measure.process("-c", probe, repeats=1, env=env).output.splitlines()
    if strangers := [place for place in places if not Path(place).is_relative_to(site)]:
        raise SystemExit(f"The release would run with code from {strangers[0]}.")
    return env


def race(title, turns, **rivals):
    """Run the rivals in turns, so that a change in the machine's speed meets all alike.

    Print and return the turn with the median ratio of the first one's time to the last one's.
    """
    print(title, flush=True)
    done = []
    while len(done) < turns and sum(r.cost.seconds for t in done for r in t) < ENOUGH_SECONDS:
        done.append([run() for run in rivals.values()])
    # The first time orders the turns of a command that has no rival.
    done.sort(key=lambda turn: (ratio(turn[0], turn[-1]), turn[0].cost.seconds))
    median = done[len(done) // 2]
    for name, (cost, objective, remark) in zip(rivals, median, strict=True):
        spent = f"{cost.seconds:7.2f} s {cost.cpu_seconds:7.2f} CPU s {cost.megabytes:5.0f} MB"
        answer = "none" if objective is None else f"{objective:.7g}"
        print(f"  {name:10}{spent}  {answer:>10}  {remark}", flush=True)
    return median


def ratio(ours, theirs):
    return ours.cost.seconds / theirs.cost.seconds


def time_target(what, ours, theirs, at_most):
    """A time counts only with an answer."""
    if ours.objective is None:
        print(f"{what}: no answer (MISSED)")
    else:
        measure.target(what, ratio(ours, theirs), at_most)


def against_script(study, folder, turns):
    """Our run and the script's, or nothing where the script does not solve the study."""
    name, plant = Path(study).stem, folder / "plant.json"
    if obstacle := baseline.write_plant(study, plant):
        print(f"{name}\n  not counted: the script cannot take it, as {obstacle}")
        return None
    direct = product(study, "direct", steps=True)
    ours, theirs = race(name, turns, direct=direct, script=script(plant))
    if None in (ours.objective, theirs.objective):
        print("  not counted: there are not two objectives to compare")
    elif abs(theirs.objective - ours.objective) > SAME_ANSWER * abs(ours.objective):
        print(f"  not counted: the script's objective is more than {SAME_ANSWER:.0%} from ours")
    else:
        print(f"  time over the script's: {ratio(ours, theirs):.3g}")
        return ours, theirs
    return None


def examples(folder, turns):
    models, solved = [], {}
    paths = baseline.load("example:steam-plant").folder.glob("*.toml")
    for path in sorted(paths, key=lambda path: path.stem):
        model = baseline.load(path).tables["model"]
        if model["kind"] == "ode" and model not in models:  # Each plant counts once.
            models.append(model)
            if runs := against_script(path, folder, turns):
                solved[path.stem] = runs
    time_target("steam plant, time over the script's", *solved["steam-plant"], 0.3)
    measure.target("steam plant, megabytes", solved["steam-plant"][0].cost.megabytes, 400)
    mean = statistics.geometric_mean(ratio(*runs) for runs in solved.values())
    measure.target(f"geometric mean over {len(solved)} examples", mean, 0.7)
    measure.target("seconds for --help", measure.command("--help", repeats=turns).seconds, 0.3)


def tube(folder, turns):
    against_script(plants.tube(folder / "tube-10.toml", 10), folder, turns)
    if runs := against_script(plants.tube(folder / "tube-100.toml", 100), folder, turns):
        time_target("100 cells, time over the script's", *runs, 1)


def growth(folder, turns):
    def sizes(plant, noun, *counts):
        studies = {str(n): plant(folder / f"{noun}-{n}.toml", n) for n in counts}
        runs = {name: product(study, "direct", steps=True) for name, study in studies.items()}
        return race(f"direct, by the number of {noun}", turns, **runs)

    large, small = sizes(plants.tube, "cells", 500, 50)
    time_target("time at 500 cells over that at 50", large, small, 15)
    measure.target("megabytes at 500 cells", large.cost.megabytes, 1000)
    large, small = sizes(lambda path, n: plants.steam_plant(path, n // 5), "pulverizers", 50, 5)
    time_target("time at 50 pulverizers over that at 5", large, small, 30)


def against_release(study, method, at_most, folder, turns):
    # The release's `cpwl` knows only steps, so ours is asked the same question.
    now = product(study, method, steps=method == "cpwl")
    then = product(study, method, env=release(folder))
    ours, theirs = race(f"{study.stem}, {method}", turns, checkout=now, release=then)
    time_target("time over the release's", ours, theirs, at_most)
    if None not in (ours.objective, theirs.objective):
        sense = -1 if "maximize" in baseline.load(study).tables["model"]["objective"] else 1
        loss = sense * (ours.objective - theirs.objective) / abs(theirs.objective)
        measure.target("objective worse than the release's, in %", 100 * loss, 0.1)


def mpc(folder, turns):
    reactors = baseline.load("example:two-reactors").path
    for study in (reactors, HERE / "studies" / "shell-three-outputs.toml"):
        against_release(study, "mpc", 0.25, folder, turns)
    study = HERE / "studies" / "shell-seven-outputs.toml"
    (ours,) = race(f"{study.stem}, mpc", turns, checkout=product(study, "mpc"))
    seconds = float("inf") if ours.objective is None else ours.cost.seconds
    measure.target("seconds to a safe point", seconds, 200)


def cpwl(folder, turns):
    for copies, at_most in ((1, 0.5), (10, 0.25)):
        study = plants.steam_plant(folder / f"pulverizers-{5 * copies}.toml", copies)
        against_release(study, "cpwl", at_most, folder, turns)


def main():
    parts = {part.__name__: part for part in (examples, tube, growth, mpc, cpwl)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    parser.add_argument("--turns", type=int, default=TURNS, help="the most runs of each command")
    asked = parser.parse_args()
    if asked.turns < 1 or not set(asked.parts) <= set(parts):
        parser.error(f"give at least one turn, and parts among {', '.join(parts)}")
    with tempfile.TemporaryDirectory() as folder:
        for name in asked.parts or parts:
            print(f"\n== {name}")
            parts[name](Path(folder), asked.turns)


if __name__ == "__main__":
    main()
