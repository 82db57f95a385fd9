import pandas as pd
import pytest

import simstudy
from tests.analysis.test_variants import STUDY

SUMMARY = pd.DataFrame(
    [
        (m, method, "w", measure, estimate, mcse, 1000, 0)
        for m, share in [(5, 0.165), (10, 0.005)]
        for method, more in [("a_b", 0), ("<b>", 0.5)]
        for measure, estimate, mcse in [("coverage", share + more, m / 500), ("width", m, 0.3)]
    ],
    columns=["m", "method", "target", "measure", "estimate", "mcse", "n_replicates", "n_failed"],
)


def test_chosen_rows_columns_and_digits():
    table = simstudy.table(SUMMARY, "m", "method", "coverage", percent=True)
    assert table.to_dict("list") == {
        "a_b": ["16.5 (1.0)", "0.5 (2.0)"],
        "<b>": ["66.5 (1.0)", "50.5 (2.0)"],
    }
    assert simstudy.table(SUMMARY, mcse=False, method="a_b").loc["10"].tolist() == ["0.005", "10.0"]


def test_labels_stay_text():
    latex = simstudy.table(SUMMARY, "method", "m", format="latex")
    assert r"\multicolumn{2}{c}{coverage}" in latex
    assert r"a\_b & 0.165 (.010) & 0.005 (.020) & 5.0 (.3) & 10.0 (.3) \\" in latex
    assert r"\<b>" in simstudy.table(SUMMARY, format="markdown")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"rows": "method"}, "since m also varies"),
        ({"measures": "covrage"}, "Did you mean 'coverage'"),
        ({"m": 7}, "Unknown m '7'"),
        ({"format": "word"}, "Unknown format"),
        ({"average": "method"}, "share their data"),
        ({"average": "n"}, "Unknown parameter 'n'"),
        ({"average": "m", "rows": "m"}, "is averaged over"),
    ],
)
def test_nothing_is_averaged_or_guessed(keywords, message):
    with pytest.raises(simstudy.SimstudyError, match=message):
        simstudy.table(SUMMARY, **keywords)


def test_a_mean_over_a_parameter_has_the_error_of_the_pooled_replicates(sweep):
    keywords = {"target": "mean", "method": "wald", "average": "sigma", "percent": True}
    found = simstudy.table(sweep, "n", measures="non_coverage", **keywords)["non-coverage (%)"]
    for n in (3, 10):
        records = sweep.records(method="wald", target="mean", n=n)
        missed = ((records["lower"] > 1) | (records["upper"] < 1)).mean()
        error = (missed * (1 - missed) / len(records)) ** 0.5
        assert len(records) == 1200
        assert found[str(n)].replace(
            "(0.", "(."
        ) == f"{100 * missed:.1f} ({100 * error:.1f})".replace("(0.", "(.")


def test_a_cell_without_a_value_leaves_no_mean():
    lacking = SUMMARY.assign(estimate=SUMMARY["estimate"].mask(SUMMARY.index == 0))
    found = simstudy.table(lacking, measures="coverage", average="m")["coverage"]
    assert found.to_dict() == {"a_b": "", "<b>": "0.585 (.011)"}


def test_there_is_no_mean_over_an_option(tmp_path):
    result = simstudy.run(STUDY, half=[0.5, 0.9], replicates=8, out=tmp_path)
    with pytest.raises(simstudy.SimstudyError, match="no mean over 'half'"):
        simstudy.table(result, average="half")


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        ([1 / 3, 12.25], ["0.333", "12.25"]),
        ([1 / 3, 0.33341234567], ["0.3333", "0.3334"]),
        ([1e5 / 3, 0.1 + 0.2], ["33333", "0.3"]),
    ],
)
def test_headers_have_the_digits_that_tell_them_apart(values, shown):
    summary = SUMMARY.assign(m=SUMMARY["m"].map(dict(zip([5, 10], values, strict=True))))
    assert list(simstudy.table(summary, "method", "m", "width")) == shown


def test_a_layout_from_python_with_its_errors(sweep, tmp_path):
    (tmp_path / "mine.yaml").write_text(
        "title: T\nwhere: {target: mean, sigma: 1, method: wald, mcse: true}\ntables:\n"
        "- {name: A, caption: C, rows: {n: {n: [3, 10]}}, columns: {M: {measure: [coverage]}}}"
    )
    found = simstudy.tables(tmp_path / "mine.yaml", sweep, out=tmp_path)["A"]["coverage"]
    own = simstudy.table(sweep, measures="coverage", target="mean", sigma=1, method="wald")
    assert found.tolist() == [text.replace("(", "(0") for text in own["coverage"]]
    assert found[0] in (tmp_path / "tables.tex").read_text()
