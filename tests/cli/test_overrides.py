import shlex

import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy import SimstudyError
from simstudy.cli.overrides import parse_overrides
from simstudy.engine.request.build import _override, build_request

ATOMS = st.one_of(
    st.integers(-(10**12), 10**12),
    st.floats(allow_nan=False, allow_infinity=False),
    st.booleans(),
    st.text("abcnulltrue019 _-./:=,é[]", min_size=1),
    st.sampled_from(["null", "true", "False", "inf", "nan", "1e3", "007"]),
)


@given(st.one_of(ATOMS, st.lists(ATOMS, min_size=1, max_size=4)))
def test_the_command_that_a_store_prints_gives_its_values_back(value):
    printed = shlex.join(["+scenario=x", f"key={_override(value)}"])
    assert parse_overrides(shlex.split(printed)).values == {"key": value}


@given(st.text("ab1=,[]{}()'\"\\ .+~@$-", max_size=12))
def test_any_argument_is_read_or_refused_in_words(text):
    try:
        values = parse_overrides(["-m", "+scenario=x", f"key={text}"]).values
    except SimstudyError as error:
        values = {"key": str(error)} if "key" in str(error) else {}
    assert list(values) == ["key"]


def test_sweeps_are_lists_and_paths_are_taken_as_typed():
    found = parse_overrides(
        ["-m", "+scenario=a b=é.py", "m=range(2,5)", "beta=1,1.5", "out=007", "hydra/launcher=x"]
    )
    values = {"m": [2, 3, 4], "beta": [1, 1.5], "out": "007"}
    assert found == ("a b=é.py", values, ["hydra/launcher=x"])


def test_the_command_line_wins_over_the_scenario_in_any_order():
    words = ["level=0.8", "+scenario=jiang2002", "methods=[ols]", "case=2"]
    for arguments in (words, words[::-1]):
        scenario, values, _ = parse_overrides(arguments)
        ((series,),) = [goal.series for goal in build_request(scenario, values).goals]
        assert (series.method, series.options["level"]) == ("ols", 0.8)
        assert series.cell.parameters["case"] == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("m=1", "Name a scenario"),
        ("+scenario=x m=1,2", "add -m"),
        ("+scenario=x m=1 m=2", "given twice"),
        ("+scenario=x m", "has no value"),
        ("+scenario=x --multi", "Did you mean '--multirun'"),
        ("+scenario=x methods=[a,", "needs two kinds of quotes"),
        ("-m +scenario=x m=interval(1,2)", "no list of values"),
    ],
)
def test_mistakes_are_explained(arguments, message):
    with pytest.raises(SimstudyError, match=message):
        parse_overrides(arguments.split())
