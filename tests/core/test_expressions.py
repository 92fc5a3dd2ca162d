import math

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ode_study

from backoff_fw import Registry, Study, StudyError, check, run
from backoff_fw._plugins.portable import portable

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


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("interp(u, [1, 3, 2], a)", r"xs\[2\] = 2 follows xs\[1\] = 3. Sort"),
        ("interp(u, [1, 2, 2], a)", "for a jump, use if_else"),
        ("interp(u, a, [1, 2])", "3 xs and 2 ys"),
        ("interp(1, a*u, a)", "constant points"),
        ("if_else(u == 1, 1, 0)", "Write a range"),
        ("if_else(u and E > 1, 1, 0)", "needs a comparison"),
        ("if_else(E > 1, log(-E), 0)", "NaN"),
        ("if_else(a > u, [1, 2], 0)", "sizes"),
        ("2*(u > 1)", "in place of a number"),
        ("if_else(u > 0, 1, " * 41 + "0" + ")" * 41, "limit of 40"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(expression, message):
    with pytest.raises(StudyError, match=f"model.objective.maximize: .*{message}"):
        value_of(expression)


def test_the_new_words_are_still_names():
    names = {"and": 1, "or": 2, "not": 4, "sign": 8, "interp": 16}
    study = ode_study(parameters=names, maximize="(not - and) + sign(or)*max(not, sign + interp)")
    model = check(study).model
    assert float(model.equations(*model.layout.guesses)[3]) == 27


def test_the_branch_not_taken_leaves_the_derivatives_alone():
    rate = "if_else(y > 0 and log(y) < 1, u*root/y, y**3*u)"
    study = ode_study(definitions={"root": "sqrt(y)"}, states={"y": {"guess": 1, "rate": rate}})
    model = check(study).model
    s, _ = model.symbolic()
    for equations in (model.equations, model._guarded):
        hessian, gradient = ca.hessian(equations(*s)[0], ca.vertcat(s.states, s.decisions))
        found = ca.Function("f", list(s), [gradient, hessian])(-2, [], 5, [], 0, 0)
        assert ca.horzcat(*found).full().tolist() == [[60, -60, 12], [-8, 12, 0]]


def test_a_condition_or_table_does_not_hide_what_is_no_number():
    for expression in ("if_else(log(-u) > 0, 1, 2)", "interp(log(-u), a, a)"):
        assert math.isnan(value_of(expression))


def test_a_table_from_a_file(tmp_path):
    (tmp_path / "valve.csv").write_text("flow;lift\n0;0\n4,5;0,25\n14;1\n")
    files = {"xs": "valve.csv:lift", "ys": "valve.csv:flow"}
    tables = ode_study(parameters=files, maximize="interp(u/4, xs, ys)").tables
    study = Study(tables, path=tmp_path / "study.toml")
    model = check(study).model
    assert float(model.equations(*model.layout.guesses)[3]) == 2.25
    assert portable(study, REGISTRY).tables["model"]["parameters"]["xs"] == [0, 0.25, 1]
    for name, message in (("valve.csv", "Pick one"), ("valve.csv:lfit", "'lift'")):
        with pytest.raises(StudyError, match=f"model.parameters.xs: .*{message}"):
            check(study.with_values({"model.parameters.xs": name}))


@pytest.mark.parametrize("outputs", [{}, {"y": {"max": 1}}, {"twice": {"value": "2*y"}}])
def test_limits_on_a_state_count_once(outputs):
    state = {"guess": 0.5, "rate": "u + w - y", "min": 0.1, "max": 1}
    study = ode_study(states={"y": state}, constraints={}, outputs=outputs)
    model = check(study).model
    assert [limit.name for limit in model.layout.constraints] == ["y.min", "y.max"]
    assert model.equations(3, [], 0, [], 0, 0)[2].nonzeros() == [-2.9, 2]
    with pytest.raises(StudyError, match=r"states\.y\.max: differs"):
        check(study.with_values({"model.outputs.y.max": 2}))


def branching(u, w, y):
    return u - y + (0.3 * math.sin(math.pi * w) if w > 0 else 0)


@pytest.mark.parametrize(
    "rate",
    [
        lambda u, w, y: u + 0.3 * np.sin(np.pi * w) - y,
        lambda u, w, y, steady_y, gain=0.6: u + gain * np.sin(np.pi * w) - y - (y - steady_y),
        branching,
    ],
    ids=["numpy", "steady", "math and a branch"],
)
def test_rates_as_plain_functions(rate):
    result = run(ode_study(states={"y": {"guess": 0.5, "rate": rate}}))
    assert result["backoff"]["objective"] == pytest.approx(0.7, abs=1e-5)
    assert "Python" in result.to_json()


def test_a_function_with_an_unknown_argument():
    with pytest.raises(StudyError, match="unknown name 'yy'"):
        check(ode_study(states={"y": {"guess": 0.5, "rate": lambda u, yy: u - yy}}))
