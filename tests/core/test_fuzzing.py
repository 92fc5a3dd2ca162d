"""Whatever the input, the parsers answer or raise StudyError."""

import copy
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ode_study

from backoff_fw import Registry, Study, StudyError, check, load_example
from backoff_fw._examples import example_paths

REGISTRY = Registry()
WORDS = [
    *"+-*/^()[],:<>=.'\"\\ \n0123456789uwya",
    "**",
    "<=",
    "1e308",
    "1e-320",
    "sum(",
    "steady(",
    "clip(",
    "max(",
    "pi",
    "\u2212",
    "\u00b2",
    "\u0663",
    "\ud7ff",
]
VALUES = [
    0,
    -1,
    1e-300,
    1e300,
    10**30,
    2.5,
    True,
    "",
    "x",
    "y <= 1",
    [],
    [[]],
    [1],
    [[1, 2], [3]],
    ["a"],
    [{}],
    {},
    {"a": 1},
    {"name": 1},
    [0] * 7,
]


def outcome(study):
    try:
        check(study, registry=REGISTRY)
    except StudyError as error:
        assert error.mistakes
        assert all(mistake.message and mistake.source for mistake in error.mistakes)
        return "refused"
    return "accepted"


@settings(max_examples=400)
@given(st.lists(st.sampled_from(WORDS), max_size=12).map("".join) | st.text(max_size=20))
def test_expressions(text):
    study = ode_study(parameters={"a": [1, 2]}, definitions={"d": text}, constraints={"c": text})
    assert outcome(study) == "refused"  # No text is both a plain expression and an inequality.


@pytest.mark.parametrize("name", example_paths())
def test_damaged_files(tmp_path, name):
    rng, clean, outcomes = random.Random(name), example_paths()[name].read_bytes(), set()
    for _ in range(40):
        damaged = bytearray(clean)
        at = rng.randrange(len(damaged))
        damaged[at : at + rng.randrange(4)] = rng.choice(
            [rng.randbytes(1), rng.choice(WORDS).encode()]
        )
        (tmp_path / "damaged.toml").write_bytes(damaged)
        outcomes.add(outcome(tmp_path / "damaged.toml"))
    assert "refused" in outcomes


def places(table):
    for key, value in table.items():
        yield table, key
        if isinstance(value, dict):
            yield from places(value)


@pytest.mark.parametrize("name", example_paths())
def test_wrong_values(name, rounds=60):
    rng, outcomes = random.Random(name), set()
    for _ in range(rounds):
        tables = copy.deepcopy(load_example(name).tables)
        table, key = rng.choice(list(places(tables)))
        if rng.random() < 0.2:
            del table[key]
        else:
            table[key] = rng.choice(VALUES)
        outcomes.add(outcome(Study(tables)))
    assert "refused" in outcomes
