"""The answer does not depend on the units, the names or the order of the tables."""

import numpy as np
import pytest
from cpwl.fitted import solved
from support import ode_study

from backoff_fw import run

NAMES = ("flow", "heat", "feed", "warmth", "left", "hot", "rate")


def reactor(units, names, order, minute=1.0, money=1.0):
    """A tank with a product, a curve, a kink and an unknown. Each quantity is in its own unit."""
    flow, heat, feed, warmth, left, hot, rate = (
        f"({name}/{unit})" for name, unit in zip(names, units, strict=True)
    )

    def table(first, *entries):
        rows = [
            (names[at], {k: v if isinstance(v, str) else v * units[at] for k, v in entry.items()})
            for at, entry in enumerate(entries, first)
        ]
        return dict(rows[::order])

    return ode_study(
        horizon=20 * minute,
        decisions=table(0, {"min": 0.2, "max": 3, "guess": 1}, {"min": 0, "max": 2, "guess": 0.5}),
        disturbances=table(2, {"min": 0.9, "max": 1.1}, {"min": -0.1, "max": 0.1}),
        states=table(
            4,
            {"guess": 0.5, "rate": f"{units[4] / minute}*({flow}*({feed} - {left}) - {rate})"},
            {
                "guess": 0.5,
                "rate": f"{units[5] / minute}*(min({heat} + {warmth}, 1.5) + {rate}/4 - {hot})",
            },
        ),
        unknowns=table(6, {"guess": 0.5, "equation": f"{rate} == exp({hot})*{left}"}),
        constraints=dict(
            [("a", f"{names[4]} <= {0.4 * units[4]}"), ("b", f"{names[5]} <= {units[5]}")][::order]
        ),
        maximize=f"{money}*({rate} - 0.1*{heat})",
    )


@pytest.fixture(scope="module")
def expected():
    return run(reactor(np.ones(7), NAMES, 1))["backoff"]["objective"]


@pytest.mark.parametrize("seed", range(3))
def test_other_units_names_and_order_give_the_direct_answer(seed, expected):
    rng = np.random.default_rng(seed)
    *units, minute, money = (10 ** rng.uniform(-6, 6, 9)).tolist()
    study = reactor(units, rng.permutation(NAMES).tolist(), (-1) ** seed, minute, money)
    assert solved(study)["backoff"]["objective"] / money == pytest.approx(expected, rel=2e-4)
