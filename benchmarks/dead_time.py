"""What a dead time in each loop of the steam plant costs in time."""

import json

import measure

_TURNS = 3
_LATE = {
    "pressure_error": "steady(P) - delay(P, 5)",
    "level_error": "steady(L) - delay(L, 3)",
    "damper": "clip(damper_bias + fuel_gain * (fuel_target - delay(F, 0.005)), 0.75, damper_limit)",
}


def steam_plant(definitions):
    keys = [
        w for k, text in definitions.items() for w in ("--set", f"model.definitions.{k}={text}")
    ]
    return measure.command("run", "example:steam-plant", "--json", *keys, repeats=1)


# In turns, a change in the machine's speed meets both alike.
pairs = [(steam_plant({}), steam_plant(_LATE)) for _ in range(_TURNS)]
plain, late = sorted(pairs, key=lambda pair: pair[1].seconds / pair[0].seconds)[_TURNS // 2]
for name, run in (("plain", plain), ("with dead times", late)):
    objective = json.loads(run.output)["backoff"]["objective"]
    print(f"{name}: {objective:.4f} in {run.seconds:.2f} s, {run.megabytes:.0f} MB")
measure.target("time with dead times over that without", late.seconds / plain.seconds, 5)
