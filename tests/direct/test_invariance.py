"""An answer belongs to the plant, and not to the way in which it was written down."""

import re
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backoff_fw import Study, run

# Each has one steady state. A variable is its guess or range, and then its equation if it has one.
PLANTS = {
    "heated reactor": {
        "decisions": {"flow": (0.2, 1, 3), "duty": (0, 20, 60)},
        "disturbances": {"inlet": (295, 300, 305), "feed": (0.9, 1, 1.1)},
        "states": {
            "left": (0.5, "flow*(feed - left) - made"),
            "heat": (320, "flow*(inlet - heat) + duty - 20*made"),
        },
        "unknowns": {"made": (0.5, "made - 3e5*exp(-4000/heat)*left")},
        "limits": {"heat": 330, "left": 0.45},
        "profit": "made - 0.002*duty",
    },
    "level loop": {
        "decisions": {"aim": (0.2, 1, 4), "load": (0.3, 0.8, 2)},
        "disturbances": {"surge": (-0.1, 0, 0.2)},
        "states": {
            "level": (1, "load + surge - valve*sqrt(level)"),
            "valve": (0.7, "(clip(reset + 0.5*(level - aim), 0, 1) - valve)/0.3"),
            "reset": (0.7, "(clip(reset + 0.5*(level - aim), 0, 1) - reset)/2"),
        },
        "unknowns": {},
        "limits": {"level": 2.5, "valve": 0.95},
        "profit": "load - 0.05*aim",
    },
}
ROLES = "decisions", "disturbances", "states", "unknowns"


def written(plant, unit=lambda name: 1, rename=str, order=list, guess=lambda: 1):
    """The study, and the factor on its objective. `unit` is asked once for each quantity."""
    units = {name: unit(name) for role in ROLES for name in plant[role]}
    time, money = unit("time"), unit("money")

    def text(expression):
        pattern = rf"\b({'|'.join(units)})\b"
        return re.sub(pattern, lambda m: f"({rename(m[0])}/{units[m[0]]})", expression)

    def entry(role, name, figures):
        size = units[name]
        if role == "states":
            return {
                "guess": size * figures[0] * guess(),
                "rate": f"{size / time}*({text(figures[1])})",
            }
        if role == "unknowns":
            equation = f"{unit('equation')}*({text(figures[1])}) == 0"
            return {"guess": size * figures[0] * guess(), "equation": equation}
        low, middle, high = (size * figure for figure in figures)
        if role == "decisions":
            return {"min": low, "max": high, "guess": min(max(middle * guess(), low), high)}
        return {"min": low, "max": high, "nominal": middle}

    model = {
        role: {
            rename(n): entry(role, n, figures) for n, figures in order(list(plant[role].items()))
        }
        for role in order(ROLES)
    }
    model["constraints"] = {
        rename(f"most_{name}"): f"{rename(name)} <= {units[name] * most}"
        for name, most in order(list(plant["limits"].items()))
    }
    model["objective"] = {"maximize": f"{money}*({text(plant['profit'])})"}
    return Study({"study": {"horizon": 60 * time}, "model": model}), money


def profit(study, money):
    result = run(study)
    assert result.status == "solved", result["message"]
    return result["backoff"]["objective"] / money


@cache
def reference(name):
    return pytest.approx(profit(*written(PLANTS[name])), rel=2e-5)


@pytest.mark.parametrize("name", PLANTS)
@settings(max_examples=3)
@given(st.randoms(use_true_random=True))
def test_units_names_and_order_change_nothing(name, random):
    @cache
    def rename(_):
        return f"{random.choice('abxyzQ')}_{random.getrandbits(32)}"

    study = written(
        PLANTS[name],
        unit=lambda _: 10.0 ** random.choice([-6, 6, random.uniform(-6, 6)]),
        rename=rename,
        order=lambda items: random.sample(items, len(items)),
    )
    assert profit(*study) == reference(name)


@pytest.mark.parametrize("name", PLANTS)
@settings(max_examples=3)
@given(st.randoms(use_true_random=True))
def test_guesses_that_are_ten_times_off_change_nothing(name, random):
    assert profit(*written(PLANTS[name], guess=lambda: random.choice([0.1, 10]))) == reference(name)
