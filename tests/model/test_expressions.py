import math

import jax
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seasonal_jax import InputError
from seasonal_jax.model.io.expressions import MAX_LENGTH, MAX_NESTING, Expression, constant


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a + b * 2", 7),
        ("a - b - 1", 0),
        ("12 / a / b", 2),
        ("-b ^ 2", -4),
        ("b ** a ** b", 512),
        ("b ^ -1", 0.5),
        ("2 * a ^ 2", 18),
        ("a ^ 0.5", math.sqrt(3)),
        ("a − b", 1),
        ("1_000 * .5e-2 * b", 10),
        ("max(a, 4, b) + min(a, b) + abs(b - a)", 7),
        ("exp(log(a)) + sqrt(b * 8) + tanh(b - 2) + sin(b)^2 + cos(b)^2", 8),
        ("lambda * β + E + e", 19),
    ],
)
def test_arithmetic(text, value):
    names = {"a": 3.0, "b": 2.0, "lambda": 4.0, "β": 4.0, "E": 1.0, "e": 2.0}
    assert float(Expression.parse(text)(names)) == pytest.approx(value, rel=1e-14)


def _joined(parts):
    """Text with no more brackets than it needs, its precedence, and its value."""
    (left, left_level, a), sign, (right, right_level, b) = parts
    level = 1 if sign in "+-" else 2
    left = left if left_level >= level else f"({left})"
    right = right if right_level > level else f"({right})"
    return f"{left} {sign} {right}", level, {"+": a + b, "-": a - b, "*": a * b}[sign]


@given(
    st.recursive(
        st.integers(-9, 9).map(lambda n: (str(n), 3, n)),
        lambda parts: st.tuples(parts, st.sampled_from("+-*"), parts).map(_joined),
        max_leaves=12,
    )
)
def test_precedence(tree):
    assert constant(tree[0]) == tree[2]


@given(st.text("ab1.e_ ()+-*/^,[]'", max_size=12))
def test_any_text_parses_or_is_refused_in_one_line(text):
    try:
        expression = Expression.parse(text)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert expression == Expression.parse(expression.text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "'__import__' is not a function"),
        ("beta.mean", r"'\.' is not allowed"),
        ("a if b else c", "expected an operator"),
        ("a[0]", r"'\[' is not allowed"),
        ("2 a", "expected an operator"),
        ("beta (1 + a)", r"put \* before \("),
        ("sqr(a)", "did you mean 'sqrt'"),
        ("max(a)", "two or more"),
        ("(a + b", r"expected an operator or \) at the end"),
        ("", "expected a number"),
        ("a * 9^9^9", "infinite or undefined"),
        ("1 / 0", "infinite or undefined"),
        ("(" * (MAX_NESTING + 1) + "a" + ")" * (MAX_NESTING + 1), "nesting is deeper"),
        ("-" * 1000 + "a", "nesting is deeper"),
        ("a+" * MAX_LENGTH + "a", "longer than"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        Expression.parse(text)


def test_a_whole_power_is_smooth_at_zero():
    square = Expression.parse("I ^ 2")
    assert jax.grad(jax.grad(jax.grad(lambda x: square({"I": x}))))(0.0) == 0
