import pandas as pd
import pytest

import simstudy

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
    ],
)
def test_nothing_is_averaged_or_guessed(keywords, message):
    with pytest.raises(simstudy.SimstudyError, match=message):
        simstudy.table(SUMMARY, **keywords)


def test_a_layout_from_python_with_its_errors(sweep, tmp_path):
    (tmp_path / "mine.yaml").write_text(
        "title: T\nwhere: {target: mean, sigma: 1, method: wald, mcse: true}\ntables:\n"
        "- {name: A, caption: C, rows: {n: {n: [3, 10]}}, columns: {M: {measure: [coverage]}}}"
    )
    found = simstudy.tables(tmp_path / "mine.yaml", sweep, out=tmp_path)["A"]["coverage"]
    own = simstudy.table(sweep, measures="coverage", target="mean", sigma=1, method="wald")
    assert found.tolist() == [text.replace("(", "(0") for text in own["coverage"]]
    assert found[0] in (tmp_path / "tables.tex").read_text()
