import bz2
import csv
import gzip
import lzma
import shutil
import subprocess
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from simstudy import SimstudyError, read_table
from simstudy.data.write import write_csv
from tests.data.saving import delimited, rows_of, sas_transport, workbook

CLEAN = pd.DataFrame(
    {
        "y": [1.5, np.nan, -0.25, 1234.5678, 0.0],
        "count": [0, 3, 12, 7, 1000],
        "id": ["007", "7", "07", "007", "12"],
        "arm": ["Bär, süß", "placebo", np.nan, "placebo", "a;b"],
    }
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "trial.csv"

    def save_and_read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return save_and_read


@st.composite
def tables(draw):
    size = draw(st.integers(2, 8))

    def column(values):
        return draw(st.lists(values, min_size=size, max_size=size))

    words = st.text("abcéü ,;'\"-", max_size=6).map(lambda text: f"x{text}z")
    return pd.DataFrame(
        {
            "y": [0.5, *column(st.floats(-1e9, 1e9) | st.just(np.nan))],
            "n": [3, *column(st.integers(-(10**6), 10**6))],
            "id": ["01", *column(st.sampled_from(["007", "7", "70"]))],
            "arm": ["first", *column(words | st.just(np.nan))],
        }
    )[draw(st.permutations(["y", "n", "id", "arm"]))]


@settings(max_examples=150)
@given(
    table=tables(),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    missing=st.sampled_from(["", "NA", "."]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    pad=st.sampled_from(["", " "]),
    title=st.sampled_from(["", "Trial results\n", "Trial, day 3; draft\n\n", "# a\n# b\n"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_way_of_saving_gives_the_table_back(read, table, title, line_end, encoding, **style):
    text = (title + delimited(table, **style)).replace("\n", line_end)
    assert_frame_equal(read(text.encode(encoding)), table, check_exact=True)


@pytest.mark.parametrize("title", ["", "Trial results\n", "Trial, day 3; draft\n\n"])
@pytest.mark.parametrize("last", ["x;z", "w"])
def test_a_mark_that_is_only_in_labels_is_not_the_separator(read, title, last):
    table = read(title + "y,n,arm\n" + "0.5,3,x;z\n" * 5 + f"1.5,4,{last}\n")
    assert table.to_dict("list") == {
        "y": [0.5] * 5 + [1.5],
        "n": [3] * 5 + [4],
        "arm": ["x;z"] * 5 + [last],
    }


@settings(max_examples=150)
@given(
    start=st.sampled_from([b"", b"a,b\n", b"PK\x03\x04", b"PAR1\0", b"RDX3\nX\n", b"<stata_dta>"]),
    rest=st.binary(max_size=40) | st.text('ab1.,;"\t \n', max_size=40).map(str.encode),
)
def test_any_bytes_give_a_table_or_a_message_that_names_the_file(read, start, rest):
    try:
        outcome = read(start + rest).attrs["file"]
    except SimstudyError as error:
        outcome = str(error)
    assert "trial.csv" in outcome
    assert start == b"PK\x03\x04" or "damaged" not in outcome


def save_zip(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("trial.csv", delimited(CLEAN))
        archive.writestr("__MACOSX/._trial.csv", "x")


def zipped(save):
    def save_and_zip(path):
        save(path)
        content = path.read_bytes()
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("trial", content)

    return save_and_zip


SAVERS = {
    "xlsx in a zip": zipped(lambda path: workbook(path, data=rows_of(CLEAN))),
    "gzip in a zip": zipped(lambda path: CLEAN.to_csv(path, compression="gzip")),
    "xlsx": lambda path: workbook(path, data=rows_of(CLEAN)),
    "xlsx with a title": lambda path: workbook(
        path, empty=[], data=[["Trial"], [], *([None, *row] for row in rows_of(CLEAN)), ["By me"]]
    ),
    "xlsx of text": lambda path: workbook(path, data=csv.reader(delimited(CLEAN).splitlines())),
    "parquet": lambda path: CLEAN.to_parquet(path),
    "parquet of text": lambda path: CLEAN.astype(str).mask(CLEAN.isna()).to_parquet(path),
    "stata 114": lambda path: CLEAN.to_stata(path, write_index=False),
    "stata 118": lambda path: CLEAN.to_stata(path, write_index=False, version=118),
    "sas": lambda path: path.write_bytes(sas_transport(CLEAN)),
    "sas transport 8": lambda path: pyreadstat.write_xport(CLEAN, path, file_format_version=8),
    "spss": lambda path: pyreadstat.write_sav(CLEAN, path),
    "spss compressed": lambda path: pyreadstat.write_sav(CLEAN, path, compress=True),
    "zstd": lambda path: path.write_bytes(pa.compress(delimited(CLEAN).encode(), "zstd", True)),
    "pandas with its index": lambda path: CLEAN.to_csv(path),
    "spaces": lambda path: path.write_bytes(delimited(CLEAN, separator=" ", missing="NA").encode()),
    "sep line": lambda path: path.write_bytes(f"sep=:\n{delimited(CLEAN, separator=':')}".encode()),
    "zip": save_zip,
    **{
        module.__name__: lambda path, m=module: path.write_bytes(
            m.compress(delimited(CLEAN).encode())
        )
        for module in (gzip, bz2, lzma)
    },
}


@pytest.mark.parametrize("kind", SAVERS)
def test_every_format_is_known_by_its_content(tmp_path, kind):
    SAVERS[kind](tmp_path / "trial.dat")
    assert_frame_equal(read_table(tmp_path / "trial.dat"), CLEAN, rtol=1e-14, atol=0)


def test_files_that_r_writes(tmp_path, needs):
    needs(shutil.which("Rscript"), "R")
    script = r"""
    d <- data.frame(y = c(1.5, NA, -0.25, 1234.5678, 0), count = c(0L, 3L, 12L, 7L, 1000L),
      id = c("007", "7", "07", "007", "12"),
      arm = c("B\u00e4r, s\u00fc\u00df", "placebo", NA, "placebo", "a;b"))
    f <- function() stop("never run"); saveRDS(d, "1"); save(d, f, file = "2", compress = "xz")
    saveRDS(d, "3", ascii = TRUE); save(d, file = "4", version = 2)
    e <- data.frame(n = 1:3, f = factor(c("lo", NA, "hi"), c("lo", "hi")), b = c(TRUE, NA, FALSE))
    write.table(e, "table"); write.csv2(e, "csv2"); m <- diag(2); save(e, m, file = "two")
    saveRDS(structure(list(n = 1:2e9), class = "data.frame"), "huge")
    """
    subprocess.run(["Rscript", "-"], input=script, text=True, cwd=tmp_path, check=True)
    for name in "1234":
        assert_frame_equal(read_table(tmp_path / name), CLEAN)
    typed = read_table(tmp_path / "two", sheet="e")
    assert list(typed["f"].cat.categories) == ["lo", "hi"]
    assert typed["b"].tolist() == [True, pd.NA, False]
    for name in "table", "csv2":
        assert_frame_equal(read_table(tmp_path / name), typed.assign(f=["lo", np.nan, "hi"]))
    assert read_table(tmp_path / "two", sheet="m").to_dict("list") == {"V1": [1, 0], "V2": [0, 1]}
    with pytest.raises(SimstudyError, match="several tables: 'e', 'm'"):
        read_table(tmp_path / "two")
    with pytest.raises(SimstudyError, match="2,000,000,000 rows"):
        read_table(tmp_path / "huge")


def test_virkler_as_published_equals_the_long_file(shared):
    wide, long = (read_table(shared / "data" / x) for x in ("Virkler.RData", "virkler.csv"))
    assert wide.iloc[:, 1:].to_numpy().T.ravel().tolist() == long["cycles"].tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('a,b\n"1",5\n"2",6\n', ["1", "2"]),
        ('"a","b"\n"1","5"\n"2","6"\n', [1, 2]),
        ('a,b\n"1,5",5\n"2",6\n', [1.5, 2]),
        ('a,b\n"1,234",0.5\n"2",6\n', [1234, 2]),
        ("a;b\n1.234;0,5\n2;6\n", [1234, 2]),
        ("a;b\n1.234,5;1\n\u22122;6\n", [1234.5, -2]),
        ("a,b\n1.234,1\n2.345,6\n", [1.234, 2.345]),
        (
            "a,b\n12345678901234567,1\n12345678901234568,2\n",
            ["12345678901234567", "12345678901234568"],
        ),
        ("a,b\n\uff11\uff0e\uff15,1\n2,2\n", [1.5, 2]),
        ("a,b\nTRUE,1\nfalse,2\n", [True, False]),
        ("a,b\nNone,1\nnull,2\n", ["None", "null"]),
        ("a,b\nx\xa0y,1\nx y,2\n", ["x y", "x y"]),
        ("a,b\nNew York,1\nLos Angeles,\n", ["New York", "Los Angeles"]),
        ("a,b\nNew York,1\nOslo,2\nSource: census,\n", ["New York", "Oslo"]),
        ("a,b\nx,u\ny,v\n", ["x", "y"]),
        ("a\n1.5\n2\n", [1.5, 2]),
        ("a,1,2\n9,5,6\n8,7,8\n", [9, 8]),
        ("Study, by Lee, 2003\na,b,c\n1,2,3\n4,5,6\n\nSource: the lab\n", [1, 4]),
        ("Study,,\n,,\na,b,\n1,2,\n,,\n4,5,\n", [1, 4]),
        ('a,b\n"two\nlines",1\nx,2\n', ["two\nlines", "x"]),
    ],
)
def test_cells_and_layouts(read, text, expected):
    assert read(text)["a"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n\n1,234;1\n2;2\n", "row 3, column 'a': '1,234' could have a decimal mark"),
        ("a;b\n1.234;1\n2;2\n", "row 2, column 'a': '1.234' could have"),
        ("a,b\n1,2\n1,5,2\n3,4\n", "row 3 has 3 cells, but the header has 2"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "row 3 has 2 cells, but the header has 3"),
        ('a,b\n1,x\n2,"y\n3,z\n4,w\n', "row 3 has a quote that is not closed"),
        ("a,a\n1,2\n3,4\n", "2 columns are named 'a'"),
        ("1,2\n3,4\n", "row 1 holds data, but no header"),
        ("g,y\n" + "a,1\n" * 12 + "Total,12\n", r"row 14 \('Total'\) looks like a summary"),
        ("a,b\n", "a header but no rows"),
        (" \n", "empty"),
        (sas_transport(CLEAN)[:-100], "cut short"),
        (
            sas_transport(CLEAN) + sas_transport(CLEAN)[240:].replace(b"TRIAL", b"OTHER"),
            "several data sets",
        ),
        ("<!DOCTYPE html>\n<p>", "looks like HTML"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "none of the known formats"),
        (gzip.compress(b"a,b\n1,2\n" * 99)[:-12], "damaged"),
        (gzip.compress(gzip.compress(b"a,b\n1,2\n")), "another compressed file"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_is_ambiguous_or_broken_is_named(read, content, message):
    with pytest.raises(SimstudyError, match=f"trial.csv.*{message}"):
        read(content)


def test_a_file_of_two_encodings_is_not_read_in_silence(read, caplog):
    content = "a,b\n1,café\n".encode() + b"2,caf\xe9\n"
    with pytest.raises(SimstudyError, match="row 3 is not valid utf-8"):
        read(content, encoding="utf-8")
    try:
        read(content)
        said = caplog.text
    except SimstudyError as error:  # chardet's guess depends on its release
        said = str(error)
    assert "not valid utf-8" in said or "not UTF-8" in said


def test_options_settle_what_the_file_leaves_open(read, caplog):
    assert read("a;b\n1,234;1\n2;2\n", decimal=",")["a"][0] == 1.234
    assert read("a;b\n1,234;1\n2;2\n", decimal=".")["a"][0] == 1234
    content = "a,b\nKočka,1\nx,2\n".encode("cp1250")
    assert read(content, encoding="cp1250")["a"][0] == "Kočka"
    assert not caplog.text
    read(content)
    assert "read as cp1252, which gives 'Koèka'" in caplog.text


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("rows", [1, 20_000])
def test_unicode_and_western_european_text_need_no_option(read, caplog, encoding, rows):
    for label in "café", "Århus", "Größe", "µg/l", "€ 5", "Málaga":
        text = "BMI,a\n" + "21.5,plain\n" * rows + f"22,{label}\n"
        assert read(text.encode(encoding)).iloc[-1].to_dict() == {"BMI": 22, "a": label}
    assert ("which gives 'Málaga'" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_without_its_mark(read, encoding):
    assert_frame_equal(read(delimited(CLEAN).encode(encoding)), CLEAN)
    digits = '"a"\n"1"\n"2"\n'.encode(encoding)  # too few letters to be known for text
    assert read(digits, encoding=encoding)["a"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("label", "encoding"), [("Łódź", "cp1250"), ("Доза", "cp1251"), ("プラセボ群", "cp932")]
)
def test_another_code_page_is_given_or_else_asked_for(read, caplog, label, encoding):
    text = f"a,b\n{label},1\nx,2\n"
    assert read(text.encode(encoding), encoding=encoding)["a"][0] == label
    assert read(text.encode("utf-8-sig"), encoding=encoding)["a"][0] == label
    assert not caplog.text
    try:
        read(text.encode(encoding))
        said = caplog.text
    except SimstudyError as error:
        said = str(error)
    assert "If wrong, give the encoding" in said or "Give the right encoding" in said


@pytest.mark.parametrize(
    "text",
    [
        "id,clinic,y\n1,North,2\n2,South,3\n3,East,9\nTotal,,14\n",
        "clinic,y\nNorth,2\nSouth,3\nEast,9\nTOTAL:,14\n",
        "clinic;y\nNorth;2,5\nSouth;3\nEast;9,5\nMean;5\nSD;3,9\n",
        "id,clinic,y\n1,North,2\n2,South,3\n3,East,9\n,Summe,14\n",
    ],
)
def test_a_row_of_totals_below_a_short_table_is_named(read, text):
    with pytest.raises(SimstudyError, match=r"row 5 .* looks like a summary"):
        read(text)


def test_a_label_that_only_sounds_like_a_total_is_data(read):
    assert len(read("resection,y\nnone,2\npartial,3\ntotal,9\n")) == 3
    assert len(read("estimator,y\nmedian,2\nmode,3\nmean,9\ntrimmed,4\n")) == 4


def test_the_row_of_totals_among_the_cases(shared):
    with pytest.raises(SimstudyError, match=r"row 8 \('Total'\)"):
        read_table(shared / "cases" / "total_row.csv")


def test_sheets_formulas_and_merged_cells(tmp_path):
    rows = [["g", "y", "z"], ["a", 1, "=1+1"], [None, 2, 5], ["b", 3, 6]]
    path = workbook(tmp_path / "book.xlsx", first=rows, second=rows[:3])
    with pytest.raises(SimstudyError, match="several sheets: 'first', 'second'"):
        read_table(path)
    with pytest.raises(SimstudyError, match="Did you mean 'second'"):
        read_table(path, sheet="secnd")
    book = openpyxl.load_workbook(path)
    book["first"].merge_cells("A2:A3")
    book.save(path)
    table = read_table(path, sheet="First")
    assert table["g"].tolist() == ["a", "a", "b"]
    assert np.isnan(table["z"][0])


@given(rows=st.integers(1, 12), numbers=st.integers(1, 7), texts=st.integers(0, 2))
def test_a_sas_transport_file_keeps_its_last_row(read, rows, numbers, texts):
    columns = {f"x{j}": range(rows) for j in range(numbers)} | {f"t{j}": "a" for j in range(texts)}
    table = pd.DataFrame(columns)
    assert_frame_equal(read(sas_transport(table)), table)


def test_stata_labels_and_single_precision(tmp_path):
    table = pd.DataFrame({"y": np.float32([249.56, 1]), "arm": [2, 1], "age": [40, 99]})
    labels = {"arm": {1: "placebo", 2: "drug"}, "age": {99: "or older"}}
    table.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    back = read_table(tmp_path / "a.dta")
    assert back.to_dict("list") == {"y": [249.56, 1], "arm": ["drug", "placebo"], "age": [40, 99]}
    assert list(back["arm"].cat.categories) == ["placebo", "drug"]


def test_parquet_with_bytes_for_text_and_unsigned_keys(tmp_path):
    table = pd.DataFrame({"s": [b"caf\xe9", None], "key": pd.array([2**63 + 1, None], "UInt64")})
    table.to_parquet(tmp_path / "a")
    assert read_table(tmp_path / "a").iloc[0].tolist() == ["café", 2**63 + 1]


def test_small_files_that_expand_hugely_are_refused(tmp_path, read):
    with pytest.raises(SimstudyError, match=r"expands to over 64 MB"):
        read(gzip.compress(b"0" * 10**7) * 500)

    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "a", 1
    book.save(tmp_path / "corner.xlsx")
    with pytest.raises(SimstudyError, match="1,048,576 rows and 16,384 columns"):
        read_table(tmp_path / "corner.xlsx")

    pd.DataFrame({"a": np.zeros(21_000_000, bool)}).to_parquet(tmp_path / "long.parquet")
    with pytest.raises(SimstudyError, match="21,000,000 rows"):
        read_table(tmp_path / "long.parquet")

    with open(tmp_path / "big.csv", "wb") as sparse:
        sparse.truncate(2 * 10**9)
    with pytest.raises(SimstudyError, match="2,000 MB"):
        read_table(tmp_path / "big.csv")


def test_a_missing_file_and_bad_options(tmp_path):
    for options, message in [
        ({}, "No such file"),
        ({"decimal": ";"}, "decimal must be"),
        ({"encoding": "cp125"}, "Unknown encoding"),
    ]:
        with pytest.raises(SimstudyError, match=message):
            read_table(tmp_path / "absent.csv", **options)


def test_labels_are_written_as_text_and_read_back(tmp_path):
    table = pd.DataFrame({"=name": ["=1+1", "@SUM(A1)", "-a", "007"], "y": [-1.5, 2, 3, 4]})
    write_csv(table, tmp_path / "out.csv")
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert lines == ["'=name,y", "'=1+1,-1.5", "'@SUM(A1),2.0", "'-a,3.0", "007,4.0"]
    assert read_table(tmp_path / "out.csv").iloc[:, 0].tolist() == table["=name"].tolist()


def test_a_mark_in_most_labels_is_no_separator(tmp_path):
    (tmp_path / "a.csv").write_text("y,arm\n0.5,first\n0,x;z\n,\n0,x;z\n0,x;z\n")
    assert read_table(tmp_path / "a.csv")["arm"].tolist() == ["first", "x;z", "x;z", "x;z"]
