"""Any label keeps a table's rows whole, and its own text."""

import shutil
import subprocess

import pandas as pd
import pytest
from rich.cells import cell_len

import simstudy
from simstudy.analysis.display import table_text
from simstudy.analysis.papers import latex


def summary(*labels):
    rows = {"method": labels, "target": "mu", "measure": "coverage", "n_replicates": 100}
    return pd.DataFrame(rows | {"estimate": 0.95, "mcse": 0.02})


@pytest.mark.parametrize(
    "write",
    [
        lambda source: simstudy.table(source, format="markdown"),
        lambda source: simstudy.table(source, format="latex"),
        lambda source: table_text(source, []),
    ],
)
@pytest.mark.parametrize("gap", ["\n", "\r\n", "\n\n", "\t", "\u2028"])
def test_a_line_break_in_a_label_is_a_space(write, gap):
    assert write(summary(f"low{gap}dose", "high")) == write(summary("low dose", "high"))


def test_wide_characters_keep_the_columns_aligned():
    source = summary("安慰剂组", "high")
    markdown = simstudy.table(source, format="markdown").splitlines()
    console = table_text(source, []).splitlines()[1:4]
    for lines in markdown, console:
        assert "安慰剂组" in "".join(lines)
        assert len(set(map(cell_len, lines))) == 1


@pytest.mark.parametrize("label", ["安慰剂组", "대조군", "Бой", "Việt"])
def test_latex_keeps_other_scripts_and_says_what_they_need(label, caplog):
    assert label in simstudy.table(summary(label, "high"), format="latex")
    assert "XeLaTeX" in caplog.text


def test_latex_spells_out_european_letters(caplog):
    text = simstudy.table(summary("Århus", "Kočka", "Łódź"), format="latex")
    for spelt in r"\r{A}rhus", r"Ko\v{c}ka", r"{\L}\'{o}d\'{z}":
        assert spelt in text
    assert not caplog.text


def test_a_document_in_any_script_compiles(needs, tmp_path):
    needs(shutil.which("pdflatex"), "LaTeX")
    text = latex.document("安慰剂组 Århus Kočka Łódź garçon", [])
    (tmp_path / "a.tex").write_text(text, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "a.tex"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert "安慰剂组" in text
    assert (tmp_path / "a.pdf").stat().st_size > 0
