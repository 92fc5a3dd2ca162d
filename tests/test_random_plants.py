"""A few seeds of `benchmarks/random_plants.py`: one of each kind of plant under `direct`."""

import pytest

from trials import trial

SEEDS = {"direct": range(5)}


@pytest.mark.parametrize(("method", "seed"), [(m, s) for m, seeds in SEEDS.items() for s in seeds])
def test_a_plant_with_a_known_answer_gets_a_right_one(method, seed):
    found = trial(method, seed)
    assert (found.verdict, found.beaten) == ("right", False), found.note
