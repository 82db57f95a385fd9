"""Each word of a design and a truth is honoured, or else refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import simstudy
from simstudy import SimstudyError
from simstudy.engine.request.scenario import find_scenario
from simstudy.numerics.threefry import from_seed, split

KEYS = split(from_seed(1), 2000)[:, 0]
NESTED = {"clinic": 20, "patient": 30, "t": [0, 1, 2, 3]}
BY_PATIENT = {"dropout": 0.1, "by": "patient"}
COUNTS = {"family": "poisson", "residual_sd": None}


def study(design, formula="y ~ 1 + (1|clinic)", **truth):
    truth = {"coef": [0], "sd": 1, "residual_sd": 1} | truth
    return simstudy.mixed_study(formula, design=design, **truth)


def nested(design, **truth):
    sd = {"clinic": 1, "clinic:patient": 1}
    return study(design, "y ~ 1 + (1|clinic/patient)", sd=sd, **truth)


@pytest.mark.parametrize(
    ("entries", "truth", "message"),
    [
        ({"i": {"count": [10, 50]}}, {}, "need `within`.*within: clinic"),
        ({"i": {"count": 30, "cv": 0.5}}, {}, "need `within`"),
        ({"i": {"count": [], "within": "clinic"}}, {}, "is empty"),
        ({"i": {"count": [*range(2, 9)], "within": "clinic"}}, {}, "7 counts.*only 6 levels"),
        ({"i": 2, "x": {"assign": [1, 2, 3], "to": "i"}}, {}, "3 values.*only 2 levels of 'i'"),
        ({"i": 2, "x": {"assign": [1, 2], "random": "false"}}, {}, "true or false"),
        ({"i": [0, "tpo"]}, {"parameters": {"top": 5}}, "Did you mean 'top'"),
        ({"i": [[0, 1], [2, 3]], "k": 2}, {}, "a number or a label"),
        ({"i": 2, "y": {"normal": [5, 1]}}, {}, "'y' is the response"),
        ({"w": 4}, {"weights": "w"}, r"write \{value: 4\}"),
        ({"n": 9}, COUNTS | {"family": "binomial", "weights": "n"}, r"write \{value: 9\}"),
        ({"w": [0.5, 2]}, COUNTS | {"weights": "w"}, "whole numbers"),
        ({"w": [1, 2]}, COUNTS | {"weights": "w", "at": [0]}, "positions change"),
        ({"i": 2}, COUNTS | {"family": "beta", "precision": 9, "sd": None, "icc": 0.1}, "no ICC"),
        ({"i": 2}, {"icc": 0.1}, "has an sd and an icc"),
        ({"patient": 5, "t": 3}, {"missing": BY_PATIENT}, "write by: 'clinic:patient'"),
        ({"patient": {"count": 5, "within": "clinic"}}, {"missing": BY_PATIENT}, "has one row"),
        ({"i": 10**12}, {}, "too large"),
    ],
)
def test_what_cannot_be_honoured_is_refused(entries, truth, message):
    with pytest.raises(SimstudyError, match=message):
        study({"clinic": 6} | entries, **truth)


@pytest.mark.parametrize("by", ["patient", "clinic:patient", ["patient", "clinic"]])
def test_a_patient_whose_number_repeats_drops_out_alone(by):
    seen = nested(NESTED, missing={"dropout": 0.1, "by": by}).simulate(KEYS[:50])[0].seen
    assert seen.sum(1).mean() == pytest.approx(600 * (1 + 0.9 + 0.81 + 0.729), abs=14)
    assert seen.reshape(50, 600, 4)[:, :, 0].all()


def test_a_patient_whose_number_repeats_has_draws_of_its_own():
    design = {"clinic": 5, "patient": 6, "age": {"normal": [50, 9], "per": "patient"}}
    design |= {"visit": {"count": 30, "within": "patient", "cv": 0.5}}
    patients = nested(design).sample().groupby(["clinic", "patient"])
    assert (patients["age"].nunique() == 1).all()
    assert patients["age"].first().nunique() == 30
    assert patients.size().nunique() > 6
    crossed = study(design, "y ~ 1 + (1|clinic) + (1|patient)", sd={"clinic": 1, "patient": 1})
    assert crossed.sample()["age"].nunique() == 6


@pytest.mark.parametrize(
    ("formula", "truth", "time"),
    [("y ~ t + (1|g)", {}, {"time": "t"}), ("y ~ t + cs(t|g)", {"sd": None, "corr": 0.5}, {})],
)
def test_dropout_follows_the_time_and_not_the_order_of_shuffled_rows(formula, truth, time):
    rows = pd.DataFrame({"g": np.repeat(range(40), 4), "t": np.tile(range(4), 40)})
    rows, missing = rows.sample(frac=1, random_state=1), {"dropout": 0.3, "by": "g"}
    data = study(rows, formula, coef=[0, 1], missing=missing | time, **truth).sample()
    visits = data.groupby("g")["t"]
    assert (visits.max() + 1 == visits.size()).all()
    assert (len(visits), len(data) < 140) == (40, True)
    if time:
        with pytest.raises(SimstudyError, match="time: 't'"):
            study(rows, formula, coef=[0, 1], missing=missing)


def test_the_rows_of_one_time_leave_together():
    missing = {"dropout": 0.3, "by": "clinic", "time": "t"}
    seen = study({"clinic": 2, "i": 2, "t": [0, 1, 2]}, missing=missing).simulate(KEYS)[0].seen
    assert (seen[:, :3] == seen[:, 3:6]).all()
    assert_allclose(seen[:, :3].mean(0), [1, 0.7, 0.49], atol=0.04)


def test_a_parameter_in_a_list_is_its_value_unless_it_stands_among_labels():
    design = {"clinic": 4, "dose": {"assign": [0, "top"], "to": "clinic"}, "arm": ["usual", "new"]}
    made = study(
        design,
        "y ~ dose + arm + (1|clinic)",
        coef={"(Intercept)": 0, "dose": 0.1, "armnew": "new"},
        sd=1e-4,
        residual_sd=1e-4,
        parameters={"top": 50, "new": 2},
    )
    for top in 50, 70:
        means = made.sample(top=top).groupby(["dose", "arm"], observed=True)["y"].mean()
        assert_allclose(means[top], [top / 10, top / 10 + 2], atol=1e-3)


def test_an_array_in_a_recipe_is_a_list_and_in_a_table_a_column():
    assert len(study({"clinic": 6, "t": np.arange(3)}).sample()) == 18
    table = {"x": np.arange(5.0), "n": 9}
    made = simstudy.mixed_study("cbind(y, n - y) ~ x", "binomial", design=table, coef=[0, 0])
    assert "5 rows" in made.describe()


@pytest.mark.parametrize("slope", [0.5, [0.5], [None, 0.5], {"t": 0.5}])
def test_an_icc_beside_a_slope(slope):
    design, truth = {"g": 2, "t": [0, 2]}, {"icc": 0.2, "sd": {"g": slope}, "corr": 0.4}
    y = study(design, "y ~ 1 + (t|g)", residual_sd=2, **truth).simulate(KEYS)[0].y.reshape(-1, 2)
    # The intercept's variance is 1, and its covariance with the slope 0.2.
    assert_allclose(np.cov(y.T), [[5, 1.4], [1.4, 6.8]], atol=0.4)


def test_weights_that_count_rows_give_so_many_independent_rows():
    made = study({"clinic": 3, "w": [1, 4]}, weights="w", coef=[2], sd=0, **COUNTS)
    data = made.sample()
    assert data.groupby("clinic")["w"].agg(list).tolist() == [[1] * 5] * 3
    totals = made.simulate(KEYS)[0].y.sum(1)
    assert totals.var() / totals.mean() == pytest.approx(1, abs=0.12)


def test_one_row_a_level_is_refused_with_weights_as_fit_refuses_it():
    data = pd.DataFrame({"study": range(6), "w": range(1, 7), "y": [1, 3, 2, 5, 4, 4.5]})
    with pytest.raises(SimstudyError, match="For known sampling variances") as by_fit:
        simstudy.fit("y ~ 1 + (1|study)", data, weights="w")
    with pytest.raises(SimstudyError) as by_study:
        study(data, "y ~ 1 + (1|study)", weights="w")
    assert by_study.value.problems == by_fit.value.problems


def test_a_chosen_method_holds_for_an_analysis_with_another_formula(run):
    made = study({"clinic": 8, "x": [*range(6)]}, method="ml", analyses={"a": "y ~ x + (1|clinic)"})
    record = run(made, methods=["a.wald"], replicates=1).records().iloc[0]
    fit = simstudy.fit("y ~ x + (1|clinic)", made.sample(), method="ml")
    assert record["se"] == pytest.approx(fit.se.iloc[0], rel=1e-5)


def test_yaml_numbers_are_decimal_and_a_grid_has_no_unknown_key(tmp_path, run):
    file = tmp_path / "doses.yaml"
    file.write_text(
        "formula: y ~ dose\ndesign: {dose: [010, 020, 1e-3], i: 02}\ncoef: [0, 1e2]\n"
        "residual_sd: s\nparameters: {s: 1e-9}\ngrid: [{sd: 2}]"
    )
    data = find_scenario(file).study.sample()
    assert_allclose(data["y"], np.repeat([1000, 2000, 0.1], 2), atol=1e-6)
    with pytest.raises(SimstudyError, match="grid: Unknown key 'sd'"):
        run(file)
