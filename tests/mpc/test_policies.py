import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpc import textbook
from mpc.studies import policies, random_plant, tank
from support import example

from backoff_fw import Registry, StudyError

REFERENCE = {
    "first-order-mpc": (1, 1, 0.9, 1 - 0.5 * (1 - 0.8**20)),
    "two-reactors": (143.4706, 143.0791, 141.4655, 139.3875),
}
seeds = st.integers(0, 10_000)


def require(solver):
    try:
        Registry().solver(solver)
    except StudyError as error:
        pytest.skip(str(error))


@pytest.mark.parametrize("solver", ["highs", "cbc", "gurobi"])
@pytest.mark.parametrize("name", REFERENCE)
def test_reference_table(name, solver):
    require(solver)
    _, point, found = policies(example(name, solvers__lp=solver))
    table = (point.objective, found["foresight"], found["causal"], found["none"])
    assert table == pytest.approx(REFERENCE[name], rel=1e-5)


@pytest.mark.parametrize("solver", ["highs", "gurobi", "daqp"])
def test_quadratic_objective(solver):
    require(solver)
    objective = {"minimize": "(feed - 0.95)**2 + (level - 0.95)**2"}
    *_, found = policies(tank(model__objective=objective, solvers__qp=solver))
    none = 2 * (0.95 - REFERENCE["first-order-mpc"][3]) ** 2
    assert found == pytest.approx({"foresight": 0, "causal": 2 * 0.05**2, "none": none}, abs=1e-7)


def test_objective_that_is_not_convex():
    *_, found = policies(tank(model__objective={"maximize": "feed * level"}))
    assert found["causal"] == pytest.approx(0.81, abs=1e-6)


@settings(max_examples=15)
@given(seeds, st.sampled_from([0.3, 0.85, 0.97]))
def test_policies_are_in_order_and_equal_the_full_programmes(seed, radius):
    context, point, found = policies(random_plant(seed, 7, radius))
    written = textbook.written_out(context.model, point, 7)
    for name, value in found.items():
        assert value == pytest.approx(getattr(textbook, name)(written), abs=2e-5), name
    order = [point.objective, found["foresight"], found["causal"], found["none"]]
    order = [-np.inf if value is None else value for value in order]
    assert all(better >= worse - 1e-6 for better, worse in itertools.pairwise(order))


@pytest.mark.parametrize("seed", [1, 3, 4])
def test_causal_past_its_first_span(seed):
    context, point, found = policies(random_plant(seed, 40, 0.6))
    written = textbook.written_out(context.model, point, 40)
    assert found["causal"] == pytest.approx(textbook.causal(written), abs=2e-5)


@settings(max_examples=8)
@given(seeds)
def test_listing_every_corner_sequence_gives_the_same_worst_case(seed):
    context, point, found = policies(random_plant(seed, 3))
    written = textbook.written_out(context.model, point, 3)
    corners = np.array(list(itertools.product(*zip(written.low, written.high, strict=True))))
    assert found["none"] == pytest.approx(textbook.none(written, corners), abs=1e-6)


@pytest.mark.parametrize("steps", [20, 300])
def test_unstable_plant(steps):
    *_, found = policies(tank(model__A=[[1.2]], model__S=[[-0.2]], study__horizon=steps))
    assert found == pytest.approx({"foresight": 1, "causal": 0.9, "none": None}, abs=1e-6)
