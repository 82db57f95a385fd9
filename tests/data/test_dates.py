"""A date is a number of days, whichever way the file holds it."""

from datetime import date

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from simstudy import SimstudyError, fit, read_table
from simstudy.cli.main import main
from simstudy.data import columns
from simstudy.data.from_formula import make_design
from simstudy.data.write import write_csv
from tests.data.saving import rows_of, workbook

DATED = pd.DataFrame(
    {"y": [1.5, 2, 3, 4], "day": pd.to_datetime(["2024-01-25", None, "1959-12-01", "2024-03-01"])}
).astype({"day": "datetime64[us]"})
DAYS = [19747, np.nan, -3684, 19783]
AS_DATES = DATED.assign(day=DATED["day"].dt.date.mask(DATED["day"].isna(), None))


def numbered(origin, unit):
    return DATED.assign(day=(DATED["day"] - pd.Timestamp(origin)) / pd.Timedelta(1, unit))


SAVERS = {
    "csv": lambda path: write_csv(DATED, path),
    "month names": lambda path: DATED.to_csv(path, index=False, date_format="%d%b%Y"),
    "xlsx": lambda path: workbook(path, data=rows_of(DATED)),
    "parquet": lambda path: DATED.to_parquet(path),
    "parquet of days": lambda path: AS_DATES.to_parquet(path),
    "stata": lambda path: DATED.to_stata(path, write_index=False),
    "stata with a format": lambda path: pyreadstat.write_dta(
        numbered("1960-01-01", "D"), path, variable_format={"day": "%tdDD/NN/CCYY"}
    ),
    "spss": lambda path: pyreadstat.write_sav(AS_DATES, path),
    "spss portable": lambda path: pyreadstat.write_por(DATED.rename(columns=str.upper), path),
    "sas": lambda path: pyreadstat.write_xport(DATED, path),
    "sas with a format": lambda path: pyreadstat.write_xport(
        numbered("1960-01-01", "D"), path, variable_format={"day": "WORDDATE18."}
    ),
}


@pytest.mark.parametrize("kind", SAVERS)
def test_every_format_gives_the_same_dates(tmp_path, kind):
    SAVERS[kind](tmp_path / "dated")
    table = read_table(tmp_path / "dated").rename(columns=str.lower)
    assert_frame_equal(table, DATED)
    np.testing.assert_array_equal(columns.numbers(table, "day"), DAYS)


@given(
    days=st.lists(st.dates(date(1969, 1, 1), date(2068, 1, 1)), max_size=5),
    form=st.sampled_from(
        "%Y-%m-%d|%Y/%m/%d|%d/%m/%Y|%m/%d/%y|%d.%m.%Y|%d-%b-%y|%B %d, %Y|%A, %d %B %Y".split("|")  # noqa: SIM905
    ),
    clock=st.sampled_from(["", " 18:00", "T18:00:00+01:00", " 6:00:00 PM", ":18:00:00"]),
)
def test_any_spelling_gives_the_days_and_levels_in_order_of_time(days, form, clock):
    days = [*days, date(1999, 1, 31)]
    data = pd.DataFrame({"day": [day.strftime(form) + clock for day in days]})
    expected = [(day - date(1970, 1, 1)).days + 0.75 * bool(clock) for day in days]
    assert columns.numbers(data, "day").tolist() == expected
    for natural in True, False:
        codes = columns.factor(data, "day", natural=natural).codes
        assert codes.tolist() == np.unique(expected, return_inverse=True)[1].tolist()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (pd.to_timedelta(["36h", None]), [1.5, np.nan]),
        ([date(1970, 1, 3), None], [2, np.nan]),
        (pd.to_datetime(["1970-01-03"]).tz_localize("Asia/Tokyo"), [2]),
        (["1970-01-03T06:00+06:00", "1970-01-03T06:00Z"], [2, 2.25]),
        (["01/01/1970", "02/02/1970"], [0, 32]),
        (["1970-01-03", "13/01/1970"], [2, 12]),
    ],
)
def test_durations_zones_and_mixtures(cells, expected):
    np.testing.assert_array_equal(columns.numbers(pd.DataFrame({"t": cells}), "t"), expected)


def test_stata_periods(tmp_path):
    forms = {"w": "%tw", "m": "%tm", "q": "%tq", "h": "%th", "y": "%ty"}
    table = pd.DataFrame(dict.fromkeys(forms, (53.0, -1.0)))
    pyreadstat.write_dta(table, tmp_path / "a", variable_format=forms)
    assert read_table(tmp_path / "a").astype(str).to_numpy().tolist() == [
        ["1961-01-08", "1964-06-01", "1973-04-01", "1986-07-01", "53"],
        ["1959-12-24", "1959-12-01", "1959-10-01", "1959-07-01", "-1"],
    ]


@pytest.mark.parametrize("slip", ["unknown", "31/02/2024", "01/25/2024"])
def test_a_cell_that_is_no_date_like_the_others_is_named(slip):
    data = pd.DataFrame({"y": [1, 2, 4], "t": ["25/01/2024", "26/01/2024", slip], "g": [1, 1, 2]})
    with pytest.raises(SimstudyError, match=f"index 2, column 't': '{slip}' is not a date"):
        make_design("y ~ t + (1|g)", data)


def test_an_open_order_is_refused_only_where_it_matters(shared):
    data = read_table(shared / "cases" / "dates.csv")
    message = "row 2, column 'date': '05/01/2024' .* 5 January 2024 .* or 1 May 2024 .*--dates"
    with pytest.raises(SimstudyError, match=message):
        make_design("score ~ date + (1|clinic)", data)
    assert len(columns.factor(data, "date").levels) == 3
    visits = pd.DataFrame({"t": ["02/01/2024", "01/02/2024"]})
    with pytest.raises(SimstudyError, match="ambiguous date"):
        columns.factor(visits, "t", natural=True)


def test_a_fit_on_dates_is_the_fit_on_days(shared, capsys):
    file, formula = shared / "cases" / "dates.csv", "score ~ date + (1|clinic)"
    data = pd.read_csv(file)
    days = data["date"].map({"05/01/2024": 19727, "12/01/2024": 19734, "01/03/2024": 19783})
    dated, counted = (
        fit(formula, x) for x in (read_table(file, dates="dmy"), data.assign(date=days))
    )
    assert dated.status == "ok"
    assert dated.coef.to_dict() == counted.coef.to_dict()
    arguments = [str(file), "--formula", formula, "--dates", "dmy", "--new", str(file)]
    assert main(["predict", *arguments]) == 0
    assert "Oslo,2024-01-05," in capsys.readouterr().out


def test_a_date_is_one_level_in_any_spelling():
    known = ("2024-01-05", "2024-01-25")

    def codes(*cells):
        return columns.factor_of(pd.Series(cells), "day").aligned(known).codes.tolist()

    assert codes("25/01/2024", "05/01/2024", "26/01/2024") == [1, 0, 2]
    with pytest.raises(SimstudyError, match="day and month could be either way round"):
        codes("05/01/2024")


def test_numbers_that_may_be_dates_get_a_remark(tmp_path, caplog):
    (tmp_path / "a").write_text("visit_date,endDate,update\n45296,20240105,45296\n45297,,45297\n")
    assert read_table(tmp_path / "a").iloc[0].tolist() == [45296, 20240105, 45296]
    first, second = caplog.messages
    assert "'visit_date' holds numbers that may be dates" in first
    assert "'endDate' holds numbers such as 20240131" in second
    dated = read_table(tmp_path / "a", dates="ymd")
    np.testing.assert_array_equal(columns.numbers(dated, "endDate"), [19727, np.nan])


def test_dates_and_numbers_do_not_stand_in_for_each_other():
    dated = pd.DataFrame({"y": [1, 2, 4], "t": ["2024-01-05", "2024-01-06", "2024-01-09"]})
    serial = dated.assign(t=[45296, 45297, 45300])
    with pytest.raises(SimstudyError, match="is a number, but the fitted data had dates"):
        make_design("y ~ t", dated).for_new(serial)
    with pytest.raises(SimstudyError, match="is a date, but the fitted data had numbers"):
        make_design("y ~ t", serial).for_new(dated)
    assert make_design("y ~ t", dated).for_new({"t": "25/01/2024"}).X.tolist() == [[1, 19747]]
