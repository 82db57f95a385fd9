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
        ("+scenario=x --multrun", "Did you mean '--multirun'"),
        ("+scenario=x methods=[a,", "needs two kinds of quotes"),
        ("-m +scenario=x m=interval(1,2)", "no list of values"),
    ],
)
def test_mistakes_are_explained(arguments, message):
    with pytest.raises(SimstudyError, match=message):
        parse_overrides(arguments.split())


def cells(*arguments):
    scenario, values, _ = parse_overrides(["+scenario=glmm_poisson", *arguments])
    return build_request(scenario, values).goals


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("extra_targets=[w_new,y_new]", [("w_new", "y_new")]),
        ("-m extra_targets=[w_new,y_new]", [("w_new", "y_new")]),
        ("extra_targets=y", [("y",)]),
        ("-m extra_targets=w_new,y_new", [("w_new",), ("y_new",)]),
        ("-m extra_targets=[w_new,y],[y],null", [("w_new", "y"), ("y",), None]),
        ("sizes=[2,3]", [(2, 3)]),
        ("-m sizes=2,3", [(2,), (3,)]),
        ("-m sizes=range(2,4)", [(2,), (3,)]),
        ("-m sigma=range(0.1,0.4,0.1)", [0.1, 0.2, 0.3]),
        ("-m sigma=range(0.7,0.1,-0.2)", [0.7, 0.5, 0.3]),
        ("-m sigma=sort(range(0.1,0.4,0.1),reverse=true)", [0.3, 0.2, 0.1]),
        ("-m beta=range(-0.3,0.2,0.1)", [-0.3, -0.2, -0.1, 0, 0.1]),
        ("-m effects=glob(norm*)", ["normal"]),
    ],
)
def test_lists_sweeps_and_ranges_give_the_cells_that_they_say(arguments, expected):
    key = arguments.split()[-1].partition("=")[0]
    goals = cells(*arguments.split())
    assert [goal.cell.parameters[key] for goal in goals] == expected
    scenario, values, _ = parse_overrides(["+scenario=glmm_poisson", *arguments.split()])
    printed = shlex.split(build_request(scenario, values).description["command"])[2:]
    assert [goal.cell.id for goal in cells(*printed)] == [goal.cell.id for goal in goals]


def test_glob_chooses_methods():
    (goal,) = cells("methods=glob(laplace*,exclude=[*uboot,*alg1])")
    assert {series.method for series in goal.series} == {"laplace", "laplace_boot"}


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("sigma=glob(*)", "no choices for glob"),
        ("replicates=glob(*)", "no choices for glob"),
        ("methods=glob(zzz*)", "matches no value of methods"),
        ("sigma=range(0,1,0)", "a step other than 0"),
        ("sigma=range(0,inf)", "finite ends"),
        ("sigma=range(1,0)", "empty list"),
        ("m=range(2,99999999999)", "the limit is"),
    ],
)
def test_a_sweep_that_means_nothing_is_refused(argument, message):
    with pytest.raises(SimstudyError, match=message):
        cells("-m", argument)
