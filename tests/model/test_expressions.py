import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.marks import examples
from zakai_stream import ConfigError
from zakai_stream.model.derivatives import milstein_terms
from zakai_stream.model.expressions import Call, parse, value_of

TREES = st.recursive(
    st.sampled_from(["x", "a", "t", "pi", "0", "1", "2", "0.5", "1e200", "-3"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "/", "**", "<", "==", ">="]), inner),
        st.builds("{}({})".format, st.sampled_from(["exp", "log", "sqrt", "tan", "abs", "atan", "cosh", "-"]), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
    ),
    max_leaves=8,
)


def numbers_in(expression):
    if isinstance(expression, Call):
        return [number for argument in expression.arguments for number in numbers_in(argument)]
    return [expression] if isinstance(expression, float) else []


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').getpid()", "only numbers"),
        ("x.real", "only numbers"),
        ("[x][0]", "only numbers"),
        ("(lambda: 1)()", "only numbers"),
        ("'a'", "only numbers"),
        ("x if x else 1", "only numbers"),
        ("eval(x)", "unknown function"),
        ("thetta * x", "did you mean 'theta'"),
        ("x^2", r"\*\*"),
        ("2 x", "cannot read"),
        ("9**9**9**9", "not a finite"),
        ("1 / 0", "not a finite"),
        ("1e999", "too large"),
        ("sin(x, x)", "one argument"),
        ("-" * 5000 + "x", "deep|nested"),
        ("x+" * 6000 + "x", "longer than"),
        ("(" * 60 + "x" + "==x)" * 60, "at most"),
    ],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(ConfigError, match=cause):
        parse(text, ["x", "theta"])


def test_names_that_python_reserves_or_folds():
    assert value_of(parse("lambda * µ + max", ["lambda", "µ", "max"]), {"lambda": 2, "µ": 3, "max": 1}) == 7


@examples(200)
@given(st.one_of(TREES, st.text("x at+-*/()<=,.019e_[]'\\\n\0", max_size=25), st.text(max_size=10)))
def test_any_text_parses_to_finite_numbers_or_is_refused(text):
    try:
        expression = parse(text, ["x", "a", "t"])
        terms = milstein_terms([[expression]], ["x"])
    except ConfigError:
        return
    assert all(map(math.isfinite, numbers_in(expression) + [n for _, _, term in terms[0] for n in numbers_in(term)]))


@pytest.mark.parametrize(
    "text", ["a * sqrt(x)", "abs(x - 2)**1.5", "max(x, 0.1) * tanh(x)", "x**a / (1 + exp(-x))", "min(x, a)"]
)
def test_milsteins_coefficient_against_differences(text):
    sigma = parse(text, ["x", "a"])
    ((_, _, term),) = milstein_terms([[sigma]], ["x"])[0]

    def at(x):
        return value_of(sigma, {"x": x, "a": 0.9})

    assert value_of(term, {"x": 0.7, "a": 0.9}) == pytest.approx(at(0.7) * (at(0.7 + 1e-6) - at(0.7 - 1e-6)) / 4e-6)
