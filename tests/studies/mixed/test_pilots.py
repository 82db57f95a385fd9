"""A pilot keeps its balance and its nesting at any size, and any keyword overrides it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import simstudy
from simstudy import SimstudyError
from simstudy.engine.request.scenario import find_scenario
from simstudy.numerics.threefry import from_seed, split
from simstudy.studies.mixed.model_spec import ModelSpec
from simstudy.studies.mixed.tables import Tables
from tests.checking.trial import FORMULA, trial

KEYS = split(from_seed(1), 3000)[:, 0]


def grid(**counts):
    index = pd.MultiIndex.from_product(map(range, counts.values()), names=list(counts))
    table = index.to_frame(index=False)
    return table.assign(y=np.random.default_rng(1).normal(size=len(table)))


def schools():
    table = grid(school=6, cls=3, pupil=4)
    return table.assign(x=table["school"] // 3, room=table["school"] * 3 + table["cls"])


def resized(formula, table, **keywords):
    """With no fit of its own: a pilot's `formula` may be any that its rows can take."""
    table = table.assign(y=np.random.default_rng(1).normal(size=len(table)))
    template = ModelSpec(formula).template(Tables.of([table]))
    truth = {"coef": [0] * len(template.names), "sd": dict.fromkeys(template.groups, 1)}
    return simstudy.mixed_study(simstudy.fit("y ~ 1", table), formula=formula, **truth | keywords)


@pytest.mark.parametrize(
    ("grow", "counts"),
    [
        (None, [3] * 30),
        ("school", [3] * 30),
        *((x, [5] * 6) for x in ("cls:school", "school:cls", "cls")),
    ],
)
def test_schools_or_their_classes_are_grown(grow, counts):
    fit = simstudy.fit("y ~ x + (1|school/cls)", schools())
    data = simstudy.mixed_study(fit, grow=grow).sample(clusters=30)
    assert data.groupby("school")["cls"].nunique().tolist() == counts
    assert (data.groupby(["school", "cls"]).size() == 4).all()
    assert data["x"].mean() == 0.5


def test_a_few_more_classes_go_to_both_arms():
    data = resized("y ~ x + (1|room) + (1|school)", schools()).sample(clusters=20)
    assert data.groupby("x")["room"].nunique().tolist() == [10, 10]


@pytest.mark.parametrize("size", [2, 3, 4, 6, 8, 18])
def test_a_factor_that_alternates_stays_within_subjects(size):
    table = grid(s=16, i=12)
    table["x"] = (table["s"] + table["i"]) % 2
    data = resized("y ~ x + (1|s)", table).sample(size=size)
    assert set(data.groupby("s")["x"].sum()) == {size // 2, (size + 1) // 2}
    assert data["x"].mean() == 0.5


def test_shuffled_rows_give_the_visits_that_sorted_ones_give():
    for table in trial(), trial().sample(frac=1, random_state=1):
        data = resized(FORMULA, table).sample(size=3)
        assert set(data.groupby("g")["x"].agg(frozenset)) == {frozenset([0, 2, 4])}


def test_the_sequences_of_a_crossover_keep_their_shares_despite_gaps():
    table = grid(s=12, period=2, i=2)
    table["drug"] = (table["s"] // 6 + table["period"]) % 2
    data = resized("y ~ drug + period + (1|s)", table.iloc[:-2]).sample(clusters=6)
    assert data[data["period"] == 0].groupby("s")["drug"].first().sum() == 3


def test_a_pilot_that_is_sorted_by_size_and_age_is_not_cut_from_one_end():
    table = grid(g=20, i=21).query("i <= g + 1").assign(age=lambda x: 30 + x["g"] ** 1.1)
    clusters = resized("y ~ age + (1|g)", table).sample(clusters=6).groupby("g")
    assert clusters.size().mean() == pytest.approx(11.5, abs=1.5)


def test_copies_have_their_own_labels_for_an_analysis_and_in_a_pilot_that_was_grown():
    study = resized("y ~ x + (1|school)", schools(), analyses={"rooms": "y ~ x + (1|room)"})
    data = study.sample(clusters=12)
    assert (data["school"].nunique(), data["room"].nunique()) == (12, 36)
    assert resized("y ~ x + (1|school)", data).sample(clusters=24)["school"].nunique() == 24


@pytest.fixture(scope="module")
def pilot():
    return simstudy.fit(FORMULA, trial().assign(arm=lambda x: 1 * x["g"].isin([*"abcd"])))


def test_a_pilot_takes_another_formula_and_keeps_the_estimates_that_it_has_a_place_for(pilot):
    formula = "y ~ x + arm + (x|g)"
    with pytest.raises(SimstudyError, match=r"(?s)coef lacks 'arm'.*sd of 'g' lacks 'x'"):
        simstudy.mixed_study(pilot, formula=formula)
    study = simstudy.mixed_study(pilot, formula=formula, coef={"arm": 3}, sd={"g": {"x": 0.5}})
    assert study.sample(clusters=4).groupby("g")["arm"].first().sum() == 2
    data, truth = study.simulate(KEYS, clusters=8, size=None)
    assert_allclose([truth[x][0] for x in ("(Intercept)", "x", "arm")], [*pilot.coef, 3], 1e-6)
    at_zero = (pilot.variance_components["sd"] ** 2).sum()
    variances = data.y.var(0).reshape(8, 6).mean(0)
    assert_allclose(variances, at_zero + 0.25 * np.arange(6) ** 2, rtol=0.04)
    fewer = simstudy.mixed_study(pilot, formula="y ~ 1 + (1|g)", icc=0.3)
    assert "The ICC is 0.3 for g" in fewer.describe()
    assert "x" not in fewer.targets


def test_a_yaml_pilot_may_be_fitted_with_a_formula_of_its_own(pilot, tmp_path):
    pilot.data.to_csv(tmp_path / "pilot.csv", index=False)
    (tmp_path / "next.yaml").write_text(
        f"pilot:\n  data: pilot.csv\n  formula: {FORMULA}\nformula: y ~ x + arm + (1|g)\n"
        "coef: {arm: 2}"
    )
    assert "arm is 0 or 1" in find_scenario(tmp_path / "next.yaml").study.describe()


def test_what_a_pilot_cannot_honour_is_refused_or_said(pilot, caplog):
    for keywords, message in [
        ({"design": pilot.data, "grow": "g"}, "cannot go with a design"),
        ({"grow": "x"}, "Unknown grouping factor 'x'"),
        ({"parameters": {"clusters": 10**10}}, "too large"),
    ]:
        with pytest.raises(SimstudyError, match=message):
            simstudy.mixed_study(pilot, **keywords)
    with pytest.raises(SimstudyError, match="other terms of the formula fix them"):
        resized("y ~ x + (1|school/x)", grid(school=4, x=2, i=2), grow="x").sample(clusters=12)
    weighted = simstudy.fit("y ~ x", pilot.data.assign(w=2), weights="w")
    with pytest.raises(SimstudyError, match="give weights again"):
        simstudy.mixed_study(weighted, "poisson")
    simstudy.mixed_study(pilot, "poisson", coef=[1, 0])
    assert "keep their numbers on the new scale" in caplog.text
