"""A few seeds of `benchmarks/random_plants.py`: one of each kind of plant under each method."""

import sys
from pathlib import Path

import pytest

# Only for this import: benchmarks such as mpc.py would hide the folders of tests of that name.
sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
from trials import trial

del sys.path[0]

SEEDS = {
    "direct": range(5),
    "signals": (3, 4),
    "delays": (0, 2, 3, 6),
    "mpc": (3,),
    "cpwl": (3, 14),
    "min_time": (0, 2, 15, 21, 61, 245),
    "stability": (2, 28, 36),
}


@pytest.mark.parametrize(("method", "seed"), [(m, s) for m, seeds in SEEDS.items() for s in seeds])
def test_a_plant_with_a_known_answer_gets_a_right_one(method, seed):
    found = trial(method, seed)
    assert (found.verdict, found.beaten) == ("right", False), found.note
