import re

import numpy as np

import simstudy
from simstudy.analysis import display
from simstudy.analysis.report.content import content

in_numpy = simstudy.batched(compiled=False)


@in_numpy
def simulate(key, n):
    return key[:, 0] / 2**31 - 1, np.zeros(len(key))


@in_numpy
def fixed(y):
    return y, y - 0.95, y + 0.95


@in_numpy
def tuned(y, half, rule):
    return y, y - half, y + half


STUDY = simstudy.Study(
    simulate, [fixed, tuned], parameters={"n": [1, 2, 3]}, options={"half": 1.0, "rule": "a"}
)


def test_a_methods_options_make_variants_of_it_and_no_cells(tmp_path, monkeypatch):
    result = simstudy.run(STUDY, half=[0.5, 0.95], replicates=200, out=tmp_path)
    page = content(result, None)
    assert page["simulated"].count("in each of 3 cells") == 1
    assert "in each of 3 cells" in page["ademp"]["Data-generating mechanisms"]
    assert "= 0.5, 0.95" in page["ademp"]["Methods"]
    short = {row[0].text: row[2].text for row in page["verdicts"][0]["methods"].rows}
    assert short == {"fixed": "0 of 3", "tuned (half=0.95)": "0 of 3", "tuned (half=0.5)": "3 of 3"}
    assert page["plots"]["theta"][-1].caption.startswith("Zip plot of tuned (half=0.5) in")

    monkeypatch.setattr(display, "_MOST_ROWS", 1)
    assert "over 3 cells" in str(result)
    assert re.search(r"tuned \(half=0.5\) +0\.[45]\d+ +0\.[45]\d+ +1\.000", str(result))


def test_no_variant_of_the_oracle_is_advised(tmp_path):
    methods = {"fixed": fixed, "oracle": tuned}
    result = simstudy.run(STUDY, methods=methods, half=[0.94, 0.945], replicates=2000, out=tmp_path)
    verdict = content(result, None)["verdicts"][0]
    standing = {row[0].text: row[1].text for row in verdict["methods"].rows}
    assert standing["oracle (half=0.945)"] == "holds, cannot be used"
    assert "oracle" not in verdict["sentences"][0]
