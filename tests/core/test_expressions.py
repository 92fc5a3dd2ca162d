import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ode_study

from backoff_fw import Registry, StudyError, check, run

REGISTRY = Registry()
PARAMETERS = {"a": [1, 2, 4], "lambda": 2, "in": 3, "E": 5, "S": 7, "I": 11, "exp": 13, "θ": 17}


def value_of(expression):
    study = ode_study(parameters=PARAMETERS, maximize=expression)
    model = check(study, registry=REGISTRY).model
    return float(model.equations(*model.layout.guesses)[3])


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-2**2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8/4/2 - 1 - 1", -1),
        ("lambda*in + E + S + I + θ", 46),
        ("exp + exp(0)", 14),
        ("a[0] + a[-1] + sum(a[1:])", 11),
        ("max(a) + min(3, a[1], 9) + sum(max(a, 3))", 16),
        ("sum(clip(a, 1.5, 3))", 6.5),
        ("abs(cos(pi)) + tanh(0) + sin(0) + log(1) + sqrt(4) + log10(100)", 5),
        ("1.e1 + .5", 10.5),
        ("ln(exp(2)) + tan(atan(3)) + sin(asin(0.5)) + cos(acos(0.25))", 5.75),
        ("cosh(1) - sinh(1) + sum(sign(a - 2)*a)", math.exp(-1) + 3),
        ("sum([10, a[1:], lambda]*[1, 2, 3, 4]) + [5, 6][1]", 40),
        ("sum(interp([0, 1.5, 2, 3.5, 9], a, [10, 20, 0])*[1, 2, 3, 4, 5])", 120),
        ("sum(if_else(1 < a <= 2 or not (a < 4 and E > 0), a, 100))", 106),
        ("if_else(E > 9 and S > 9 or (I - 1)*2 >= 20, 1, 0)", 1),
        ("sum(if_else(a > 1, 3/(a - 1), 7)) + if_else(E < 0, log(-E)/0, 1)", 12),
        (" + ".join(["1"] * 5000), 5000),
    ],
    ids=lambda value: str(value)[:20],
)
def test_values(expression, expected):
    assert value_of(expression) == pytest.approx(expected)


ARITHMETIC = st.recursive(
    st.floats(0.5, 3).map(repr),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*"]), inner).map(" ".join),
        inner.map("({})".format),
        inner.map("-{}".format),
        inner.map("({})**2".format),
        inner.map("{}/1.5".format),
    ),
    max_leaves=8,
)


@settings(max_examples=100)
@given(ARITHMETIC)
def test_precedence_is_pythons(expression):
    assert value_of(expression) == pytest.approx(eval(expression), rel=1e-9, abs=1e-9)


def test_steady_is_the_value_at_the_operating_point():
    study = ode_study(
        definitions={"twice": "2*y + w"}, constraints={"rise": "twice - steady(twice) <= 1"}
    )
    equations = check(study).model.equations
    assert float(equations(3, [], 0, [], 0.25, 1)[2]) == pytest.approx(2 * (3 - 1) + 0.25 - 1)


def branching(u, w, y):
    return u - y + (0.3 * math.sin(math.pi * w) if w > 0 else 0)


@pytest.mark.parametrize(
    "rate",
    [
        lambda u, w, y: u + 0.3 * np.sin(np.pi * w) - y,
        lambda u, w, y: u + 0.3 * math.sin(math.pi * w) - y,
        lambda u, w, y, steady_y, gain=0.6: u + gain * np.sin(np.pi * w) - y - (y - steady_y),
        branching,
    ],
    ids=["numpy", "math", "steady", "branching"],
)
def test_rates_as_plain_functions(rate):
    result = run(ode_study(states={"y": {"guess": 0.5, "rate": rate}}))
    assert result["backoff"]["objective"] == pytest.approx(0.7, abs=1e-5)
    assert "Python" in result.to_json()


def test_a_function_with_an_unknown_argument():
    with pytest.raises(StudyError, match="unknown name 'yy'"):
        check(ode_study(states={"y": {"guess": 0.5, "rate": lambda u, yy: u - yy}}))
