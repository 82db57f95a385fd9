import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.cli.main import main
from tests.checking.trial import CURVE, FORMULA, growth, trial
from tests.data.saving import delimited, rows_of, sas_transport, workbook

EPIL = "y ~ lbase + lage + V4 + trt + (1|subject)"
LIMITS = ["estimate", "lower", "upper"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trial().to_csv("trial.csv", index=False)

    def run_verb(*arguments, status=0):
        assert main([*map(str, arguments)]) == status
        return capsys.readouterr()

    return run_verb


def resavings(table, folder):
    texts = [
        delimited(table, separator=";", decimal=",").encode("cp1252"),
        delimited(table, separator="\t").replace("\n", "\r\n").encode("utf-16"),
        delimited(table, decimal=",", quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
        ("Study export,,\n\n" + delimited(table.rename(columns=str.upper), pad=" ")).encode(),
        table[table.columns[::-1]].sample(frac=1, random_state=1).to_csv().encode(),
        table.to_parquet(),
        sas_transport(table),
    ]
    for index, content in enumerate(texts):
        (folder / f"{index}.dat").write_bytes(content)
    table.to_stata(folder / "stata.dat")
    workbook(folder / "excel.dat", data=[["Study export"], [], *rows_of(table)])
    return folder.glob("*.dat")


@pytest.mark.parametrize(
    ("name", "model", "lines"),
    [
        (
            "sleepstudy.csv",
            ["Reaction ~ Days + (Days|Subject)"],
            ["Days 35.07 5.922 0.07", "Days 10.467 1.546 17.0 6.771", "(Intr) Days -0.138"],
        ),
        (
            "epil.csv",
            [EPIL, "--family", "poisson"],
            ["subject (Intercept) 0.2677 0.5174", "trtprogabide -0.31535 0.15112 -2.087"],
        ),
    ],
    ids=["sleepstudy", "epil"],
)
def test_fit_prints_lme4s_figures_however_the_file_was_saved(
    run, shared, tmp_path, name, model, lines
):
    original = run("fit", shared / "data" / name, "--formula", *model).out
    for line in lines:
        assert line in " ".join(original.split())
    for file in resavings(pd.read_csv(shared / "data" / name), tmp_path):
        assert run("fit", file, "--formula", *model).out == original


def test_predict_writes_clusters_with_their_labels_as_text(run):
    output = run("predict", "trial.csv", "--formula", FORMULA, "--target", "mean")
    table = pd.read_csv(io.StringIO(output.out), dtype={"g": str})
    expected = simstudy.fit(FORMULA, trial()).predict(target="mean")
    assert table["g"].tolist()[:3] == ["'=1+1", "007", "7"]
    np.testing.assert_allclose(table[expected.columns], expected)
    assert "95% intervals for the mean response, by 'normal'" in output.err


def test_predict_new_rows(run, caplog):
    new = pd.DataFrame({"X": [1, 1, None], "g": ["a", "B", "a"], "lower": [0, 0, 0]})
    new.to_csv("new.csv", index=False)
    run("predict", "trial.csv", "--formula", FORMULA, "--new", "new.csv", "--out", "out.csv")
    table = pd.read_csv("out.csv")
    assert list(table.columns[:6]) == ["X", "g", "lower_given", "estimate", "lower", "upper"]
    width = table["upper"] - table["lower"]
    assert width[0] < width[1]
    assert np.isnan(width[2])
    assert "g 'B' counts as a new group, not as 'b'" in caplog.text
    assert "no prediction, for missing values: 1 (x: 1)" in caplog.text


def test_predict_from_another_sheet_of_the_same_workbook(run):
    workbook("book.xlsx", data=rows_of(trial().tail(30)), next=[["x", "g"], [7, "b"]])
    book = ["predict", "book.xlsx", "--sheet", "data", "--formula", FORMULA, "--new", "book.xlsx"]
    assert "(--new-sheet on the command line)" in run(*book, status=2).err
    assert run(*book, "--new-sheet", "next").out.splitlines()[1].startswith("7,b,")


def test_a_future_response_counts_the_variance_of_a_crossed_factor(shared):
    fit = simstudy.fit("diameter ~ (1|plate) + (1|sample)", shared / "data" / "penicillin.csv")
    explicit = fit.predict({"plate": ["a"], "sample": ["another"]})
    np.testing.assert_allclose(fit.predict().loc["a"], explicit.iloc[0])


def test_predict_missing_responses(run):
    extra = pd.DataFrame({"x": [7], "g": ["b"]})
    pd.concat([extra, trial()]).to_csv("gap.csv", index=False, na_rep=".")
    output = run("predict", "gap.csv", "--formula", FORMULA, "--missing")
    expected = simstudy.fit(FORMULA, trial()).predict(extra)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(output.out))[expected.columns], expected)
    assert "1 row dropped for missing values (y: 1)" in output.err


def test_predict_counts(run, shared):
    model = ["--formula", EPIL, "--family", "poisson", "--interval", "quadrature"]
    link, mean, response = (
        pd.read_csv(
            io.StringIO(run("predict", shared / "data/epil.csv", *model, "--target", x).out)
        )
        for x in ("link", "mean", "response")
    )
    assert mean["subject"].tolist() == list(range(1, 60))
    np.testing.assert_allclose(mean[LIMITS], np.exp(link[LIMITS]))
    assert (response["lower"] <= mean["lower"]).all()
    assert (response["upper"] > mean["upper"]).all()
    assert not np.signbit(response["lower"]).any()


def test_repeated_measures_print_sas_figures_and_predict_the_missing(run, shared):
    file = shared / "data" / "fev_data.csv"
    model = ["--formula", "FEV1 ~ RACE + SEX + ARMCD * AVISIT + us(AVISIT | USUBJID)"]
    # The figures of mmrm's vignette.
    assert re.search(
        r"ARMCDTRT +3.774\d* +1.074\d* +145.\d +3.514 +0.00058", run("fit", file, *model).out
    )
    table = pd.read_csv(io.StringIO(run("predict", file, *model, "--interval", "plugin").out))
    assert len(table) == 263
    assert table["FEV1"].isna().all()
    assert table[LIMITS].notna().all(axis=None)


def test_predict_a_new_growth_curve_from_its_first_measurements(run):
    growth().to_csv("growth.csv", index=False)
    Path("new.csv").write_text("age,plot\n30,tall\n30,unknown\n")
    Path("seen.csv").write_text("Y;age;plot\n18,96;10;tall\n25,94;20;tall\n")
    model = ["--formula", CURVE, "--group", "plot", "--start", "a=15", "b=0.2", "--random", "a"]
    output = run("predict", "growth.csv", *model, "--new", "new.csv", "--observed", "seen.csv")
    estimates = pd.read_csv(io.StringIO(output.out))["estimate"]
    np.testing.assert_allclose(estimates, np.array([30, 20]) * (1 - np.exp(-3)), rtol=0.1)
    assert "has not seen: 'unknown'." in output.err


def test_check_keeps_a_store_that_summarize_reads(run):
    options = ["--methods", "lr", "--replicates", 64, "--leave-out", 0, "--workers", 1]
    output = run("check", "trial.csv", "--formula", FORMULA, *options, "--out", "store").out
    assert "On the real data" not in output
    table = pd.read_csv(io.StringIO(run("summarize", "store", "--out", "-").out))
    assert set(table["method"]) == {"lr"}
    assert table["sd"].nunique() == 3


def test_summarize_prints_and_writes_the_measures(run, shared):
    columns = ["--estimate", "B", "--se", "se", "--truth", "0.5", "--by", "method"]
    output = run("summarize", shared / "data" / "misim.csv", *columns, "--out", "out.csv").out
    assert "coverage 0.943 (.007) 0.943 (.007) 0.949 (.007)" in " ".join(output.split())
    data = pd.read_csv(shared / "data" / "misim.csv")
    bias = pd.read_csv("out.csv").query("measure == 'bias'").set_index("method")["estimate"]
    np.testing.assert_allclose(bias.sort_index(), data.groupby("method")["b"].mean() - 0.5)


def test_summarize_names_slips_by_their_row_in_the_file(run):
    rows = ["Results", "Method,Estimate,SE", *["CC,0.4,0.1", "MI,0.6,0.1"] * 20, "cc,0.5,0.1"]
    Path("sim.csv").write_text("\n".join(rows))
    command = ["summarize", "sim.csv", "--truth", "0.5"]
    assert "'Method' are pooled" in run(*command).err
    assert "row 43, column 'Method': 'cc' is nearly 'CC'" in run(*command, "--by", "method").err
    Path("sim.csv").write_text("\n".join([*rows, "MI,#DIV/0!,0.1"]))
    assert "sim.csv, row 44 has '#DIV/0!'" in run(*command, status=2).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "--family", "poison"], "Did you mean 'poisson'"),
        (["fit", "--family", "nbinom2"], "The negative binomial is 'negbin'"),
        (["fit", "--family", "Poisson"], "trial.csv, row 2, column 'y': the count"),
        (["fit", "--method", "laplace"], "Choose from: reml, ml"),
        (["check", "--formula", "y ~ x"], "has no grouping"),
        (["fit", "--formula", CURVE], "needs starting values"),
        (["predict", "--observed", "trial.csv"], "for a nonlinear model"),
        (["fit", "--group", "g"], "needs both --group and --start"),
        (["fit", "--group", "g", "--start", "a"], "NAME=VALUE"),
        (["predict", "--out", "trial.csv"], "would overwrite your data"),
        (["predict", "--out", "no/such.csv"], "its folder does not exist"),
        (["predict", "--missing"], "no missing response"),
        (["predict", "--interval", "norml"], "Did you mean 'normal'"),
        (["predict", "--level", "95"], "between 0 and 1"),
    ],
)
def test_mistakes_get_a_short_message(run, arguments, message):
    output = run(arguments[0], "trial.csv", "--formula", FORMULA, *arguments[1:], status=2)
    assert message in output.err
    assert not output.out
