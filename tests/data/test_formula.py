import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simstudy import SimstudyError
from simstudy.data.expression import evaluate, parse
from simstudy.data.formula import parse_formula

NAMES = st.sampled_from(["a", "b", "c", "x.1", "`my col`", "größe"])


def joined(parts, operators):
    return st.tuples(parts, st.sampled_from(operators), parts).map("".join)


def named(terms):
    return [":".join(map(str, term)) or "1" for term in terms]


ARITHMETIC = st.recursive(
    st.sampled_from(["a", "b", "2", "0.5"]),
    lambda inner: (
        joined(inner, "+-*/")
        | inner.map("({})".format)
        | inner.map("-{}".format)
        | inner.map("({})^2".format)
        | inner.map("cos({})".format)
    ),
    max_leaves=8,
)
MODELS = st.recursive(NAMES, lambda x: joined(x, "+*:/") | x.map("({})".format), max_leaves=6)


@given(ARITHMETIC)
def test_arithmetic_agrees_with_python(text):
    values = {"a": 1.3, "b": -0.7}
    try:
        expected = eval(text.replace("^", "**"), {"cos": math.cos}, values)
    except ZeroDivisionError:
        return
    assert evaluate(parse(text), values) == pytest.approx(expected)


def test_powers_bind_as_in_r():
    assert [evaluate(parse(x), {}) for x in ("-2^2", "2^3^2", "2^-1*4", "2**3")] == [-4, 512, 2, 8]


@given(ARITHMETIC | MODELS)
def test_printing_and_parsing_again_changes_nothing(text):
    assert parse(str(parse(text))) == parse(text)


@given(MODELS, MODELS)
def test_crossing_is_both_sides_and_their_interaction(left, right):
    crossed = parse_formula(f"y ~ ({left}) * ({right})")
    spelt = parse_formula(f"y ~ ({left}) + ({right}) + ({left}):({right})")
    assert crossed.fixed == spelt.fixed
    assert list(map(len, crossed.fixed)) == sorted(map(len, crossed.fixed))


@settings(max_examples=400)
@given(
    st.lists(st.sampled_from([*"ag01+-*/:^|(),=~'` ", "||", "us(", "offset(", "(1|g)"]), max_size=9)
)
def test_any_text_is_a_formula_or_a_message(pieces):
    try:
        formula = parse_formula("y ~ " + "".join(pieces))
    except SimstudyError:
        return
    assert parse_formula(formula.text) == formula


@pytest.mark.parametrize(
    ("model", "effects"),
    [
        ("(x | g)", [(["1", "x"], "g")]),
        ("(0 + x | g)", [(["x"], "g")]),
        ("(x - 1 | g)", [(["x"], "g")]),
        ("(x || g)", [(["1"], "g"), (["x"], "g")]),
        ("(1 | a/b/c)", [(["1"], "c:b:a"), (["1"], "b:a"), (["1"], "a")]),
        ("(1 | a) + (1 | a:b)", [(["1"], "a"), (["1"], "a:b")]),
    ],
)
def test_random_effects(model, effects):
    formula = parse_formula(f"y ~ {model}")
    assert [(named(x.terms), *named([x.group])) for x in formula.random] == effects
    assert named(formula.fixed) == ["1"]


def test_covariance_terms():
    term = parse_formula("y ~ x + sp_exp(t1, t2 | arm / id)").repeated
    assert [*map(str, (*term.times, term.group, term.subject))] == ["t1", "t2", "arm", "id"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + (1|g)", "response ~ model"),
        ("y ~ x + 1|g", "in parentheses"),
        ("y ~ x + (1|g", r"expected '\)', but it ends"),
        ("y ~ my col + (1|g)", "character 8.*backticks"),
        ("y ~ x^2", r"write I\(x\^2\)"),
        ("y ~ 2 * x", "not a term"),
        ("y ~ x * (1|g)", "cannot be part of an interaction"),
        ("y ~ (1 | a + b)", "Cannot read the random effect"),
        ("y ~ ar(t | id)", "Did you mean 'ar1'"),
        ("y ~ us(t | id) + cs(t|g)", "cannot be combined"),
        ("y ~ y + x", "both sides"),
        ("y ~ __import__('os').system('true')", "Cannot read"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "too deeply nested"),
        ("y ~ " + "*".join(f"x{i}" for i in range(40)), "more than 1000 terms"),
    ],
    ids=lambda value: value[:25],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(SimstudyError, match=message):
        parse_formula(text)
