"""What safety against any signal costs in time, and what the look at moving disturbances adds."""

import json

import measure

from backoff_fw import load_example

_TURNS = 5


def with_motion(example, motion):
    names = load_example(example).tables["model"]["disturbances"] if motion else ()
    keys = [
        word for name in names for word in ("--set", f"model.disturbances.{name}.motion={motion}")
    ]
    return measure.command("run", f"example:{example}", "--json", *keys, repeats=1)


def beside_steps(example, motion, turns=_TURNS):
    """The median turn. In turns, a change in the machine's speed meets both alike."""
    pairs = [(with_motion(example, "step"), with_motion(example, motion)) for _ in range(turns)]
    pairs.sort(key=lambda pair: pair[1].seconds / pair[0].seconds)
    return pairs[turns // 2]


steps, signals = beside_steps("steam-plant", "any", 3)
for name, run in (("steps", steps), ("any signal", signals)):
    objective = json.loads(run.output)["backoff"]["objective"]
    print(f"steam plant against {name}: {objective:.4f} in {run.seconds:.2f} s")
measure.target(
    "time against any signal over that against steps", signals.seconds / steps.seconds, 10
)
measure.target("megabytes", signals.megabytes, 500)
for example in ("overshoot", "inner-worst-case", "steam-plant"):
    steps, looked = beside_steps(example, None)
    measure.target(
        f"{example}: time with the look over that without", looked.seconds / steps.seconds, 1.2
    )
