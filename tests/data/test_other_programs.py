"""Files of R, SAS, SPSS, Stata and spreadsheets: missing codes, labels and odd contents."""

import shutil
import struct
import subprocess
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from simstudy import SimstudyError, read_table
from simstudy.data import columns
from simstudy.data.from_formula import make_design
from tests.data.saving import sas_transport, workbook


def cells(table):
    return table.astype(object).mask(table.isna(), None).to_dict("list")


@pytest.mark.parametrize(
    ("file", "expected", "remark"),
    [
        (
            "from_haven.sas7bdat",
            {
                "USUBJID": [1, 2, 3],
                "VISIT": [1, 2, 3],
                "AVAL": [0, 1.5, None],
                "ARM": ["a", "b", None],
            },
            "",
        ),
        ("version8.xpt", {"y": [0, 1, None], "d": [*pd.date_range("2020-01-01", periods=3)]}, ""),
        ("shared_label.dta", {"arm": list("ABBABB")}, "share a label are one level in 'arm'"),
        ("trial.sav", {"arm": ["drug", "placebo"] * 24}, ""),
        (
            "missing_codes.rds",
            {"y": [1.5, 2, 3, None, 5, 6], "r": [1, 2, 3, None, None, None], "arm": [1, 2] * 3},
            "labelled codes in 'arm' are numbers",
        ),
        (
            "level_na.rds",
            {"region": ["NA", "EU", "NA"], "r2": ["NA", "EU", "NA"], "f": ["a", "NA", "b"]},
            "is a label in 'r2'",
        ),
        ("no_stored_result.xlsx", {"y": [None, None, 3, 4]}, "2 formulas have no stored result"),
    ],
)
def test_cases(shared, caplog, file, expected, remark):
    assert cells(read_table(shared / "cases" / file)[list(expected)]) == expected
    assert remark in caplog.text
    assert bool(remark) == bool(caplog.text)


def test_a_factor_keeps_its_order_and_contrasts_and_text_sorts_as_in_r(shared):
    table = read_table(shared / "cases" / "factors.rds")
    assert [table[name].cat.ordered for name in ("ord", "b")] == [True, False]
    assert table.attrs["contrasts"] == {"s": {"1": [1, -1]}}
    assert columns.factor(table, "site").levels[0] == "Évry"


def test_declared_missing_codes_and_labels_in_spss(tmp_path, caplog):
    table = pd.DataFrame({"y": [1.5, -99, 3], "r": [2, 8, 1], "s": list("mxf"), "age": [4, 5, 99]})
    pyreadstat.write_sav(
        table,
        tmp_path / "a",
        missing_ranges={"y": [-99], "r": [{"lo": 7, "hi": 9}], "s": ["x"]},
        variable_value_labels={
            "y": {-99: "Refused"},
            "r": {1: "Yes", 2: "No", 8: "Unsure"},
            "s": {"m": "Male", "f": "Female"},
            "age": {99: "or older"},
        },
    )
    back = read_table(tmp_path / "a")
    assert cells(back) == {
        "y": [1.5, None, 3],
        "r": ["No", None, "Yes"],
        "s": ["Male", None, "Female"],
        "age": [4, 5, 99],
    }
    assert list(back["r"].cat.categories) == ["Yes", "No"]
    assert "only some values of 'age' have labels" in caplog.text


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_xport])
def test_na_is_a_label_where_the_format_has_its_own_missing_value(tmp_path, write):
    write(pd.DataFrame({"region": ["NA", "EU", ""], "x": ["1.5", "NA", "2"]}), tmp_path / "a")
    assert cells(read_table(tmp_path / "a")) == {"region": ["NA", "EU", None], "x": [1.5, None, 2]}


def test_na_among_codes_in_text_is_missing_with_a_remark(tmp_path, caplog):
    (tmp_path / "a").write_text("region,arm,y\nNA,drug,1\nEU,NA,2\n")
    assert cells(read_table(tmp_path / "a"))["region"] == [None, "EU"]
    assert "NA in 'region' was read as missing" in caplog.text


def test_stata_special_missing_values(tmp_path):
    table = pd.DataFrame({"y": [1.5, 777, 2], "arm": [1.0, 777, 2]})
    pyreadstat.write_dta(table, tmp_path / "a", variable_value_labels={"arm": {1: "one", 2: "two"}})
    dot_a = struct.pack("<Q", 0x7FE0010000000000)
    content = (tmp_path / "a").read_bytes().replace(struct.pack("<d", 777), dot_a)
    (tmp_path / "a").write_bytes(content)
    assert cells(read_table(tmp_path / "a")) == {"y": [1.5, None, 2], "arm": ["one", None, "two"]}


def test_text_in_another_encoding_than_the_file_declares(tmp_path):
    table = pd.DataFrame({"s": ["Ko#ka", "x"], "y": [1, 2]})
    for write in pyreadstat.write_sav, pyreadstat.write_dta, pyreadstat.write_xport:
        write(table, tmp_path / "a")
        content = (tmp_path / "a").read_bytes().replace(b"Ko#ka", "Kočka".encode("cp1250"))
        (tmp_path / "a").write_bytes(content)
        assert read_table(tmp_path / "a", encoding="cp1250")["s"][0] == "Kočka"
        if write is pyreadstat.write_xport:  # which declares none
            assert read_table(tmp_path / "a")["s"][0] == "Koèka"
        else:
            with pytest.raises(SimstudyError, match="Give the right encoding"):
                read_table(tmp_path / "a")


def test_one_of_several_sas_data_sets(tmp_path):
    first, second = pd.DataFrame({"x": [1, 2, 3]}), pd.DataFrame({"z": [0.5], "t": ["a"]})
    other = sas_transport(second)[240:].replace(b"TRIAL", b"OTHER")
    (tmp_path / "a").write_bytes(sas_transport(first) + other)
    assert_frame_equal(read_table(tmp_path / "a", sheet="trial"), first)
    assert_frame_equal(read_table(tmp_path / "a", sheet="other"), second)


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_a_file_cut_short_gives_no_table(tmp_path, write):
    write(pd.DataFrame({"y": np.arange(500) / 7}), tmp_path / "a")
    (tmp_path / "a").write_bytes((tmp_path / "a").read_bytes()[:-1000])
    with pytest.raises(SimstudyError, match="could not be read"):
        read_table(tmp_path / "a")


@pytest.mark.parametrize(
    ("cell", "remark"),
    [
        ('<c r="B2"><f>A2</f><v/></c>', "1 formula has no stored result, read as missing: B2"),
        ('<c r="B2" t="e"><f>1/0</f><v>#DIV/0!</v></c>', "1 cell has an error"),
        ('<c r="B2"><f>A2</f><v>0</v></c>', "1 formula has 0 in place of a computed result"),
        ('<c r="B2" t="str"><f>""</f><v></v></c>', ""),
        ('<c r="B2"><f>A2</f><v>1</v></c>', ""),
    ],
)
def test_formulas_without_a_result(tmp_path, caplog, cell, remark):
    rows = [["x", "y"], [1, 77], [2, 3]]
    source = zipfile.ZipFile(workbook(tmp_path / "a", other=[["=1"]], data=rows))
    with source, zipfile.ZipFile(tmp_path / "b", "w") as target:
        for name in source.namelist():
            xml = source.read(name).decode()
            target.writestr(name, xml.replace('<c r="B2" t="n"><v>77</v></c>', cell))
    assert read_table(tmp_path / "b", sheet="data")["y"][0] != 77
    assert remark in caplog.text
    assert bool(remark) == bool(caplog.text)


def test_odd_contents_of_r_files(tmp_path, needs):
    needs(shutil.which("Rscript"), "R")
    script = """
    d <- data.frame(id = as.character(c(1L, NA, 3L)), y = c(0.5, 1, 2))
    d$day <- as.Date("2024-01-05") + c(0, NA, 1)
    d$at <- as.POSIXct(format(d$day), tz = "Europe/Oslo"); d$lt <- as.POSIXlt(d$at)
    d$s <- structure(c("m", "x", "f"), na_values = "x")
    saveRDS(list(n = 3, table = d), "list")
    model <- lm(y ~ 1, d); helper <- compiler::cmpfun(function(x, y = 2) x)
    save(model, helper, d, file = "workspace")
    bytes <- as.raw(1:3)
    save(bytes, d, file = "with bytes")
    """
    subprocess.run(["Rscript", "-"], input=script, text=True, cwd=tmp_path, check=True)
    days = [pd.Timestamp("2024-01-05"), None, pd.Timestamp("2024-01-06")]
    expected = {"id": ["1", None, "3"], "y": [0.5, 1, 2], "s": ["m", None, "f"]}
    for name in "list", "workspace":
        assert cells(read_table(tmp_path / name)) == expected | dict(day=days, at=days, lt=days)  # noqa: C408
    with pytest.raises(SimstudyError, match="save the table alone with saveRDS"):
        read_table(tmp_path / "with bytes")


@pytest.mark.parametrize(
    ("labels", "is_factor"),
    [
        (['"0"', '"1"', '"3+"'], True),
        (['"0"', '"1"', '"many"'], True),
        (["0", "1", "3+"], True),
        (["0", "1", "many"], False),
        (['"0.5"', '"1"', '"<3"'], False),
    ],
)
def test_whole_numbers_among_labels(tmp_path, labels, is_factor):
    rows = [f"{k / 7},{labels[k % 3]},{k % 2}" for k in range(12)]
    (tmp_path / "a").write_text("\n".join(["y,kids,g", *rows]))
    data = read_table(tmp_path / "a")
    if is_factor:
        design = make_design("y ~ kids + (1|g)", data)
        assert design.X.sum(axis=0).tolist() == [12, 4, 4]
    else:
        with pytest.raises(SimstudyError, match="row 4, column 'kids'"):
            make_design("y ~ kids + (1|g)", data)
