"""Hints correct spelling only, and a file that is open elsewhere is said to be."""

import errno
from pathlib import Path

import pandas as pd
import pytest

import simstudy
from simstudy.data.write import write_csv
from simstudy.errors import unknown

FAMILIES = ["gaussian", "poisson", "binomial", "negbin", "negbin1", "gamma", "beta"]


@pytest.mark.parametrize(
    ("typed", "choices", "meant"),
    [
        ("poison", FAMILIES, "poisson"),
        ("Gamma", FAMILIES, "gamma"),
        ("binomail", FAMILIES, "binomial"),
        ("satterwaite", ["wald", "satterthwaite"], "satterthwaite"),
        ("kenward-rogers", ["wald", "kenward_roger"], "kenward_roger"),
        ("arm", ["armB", "time", "armB:time"], "armB"),
        ("ordinal", FAMILIES, None),
        ("nominal", FAMILIES, None),
        ("multinomial", FAMILIES, None),
        ("probit", ["logit", "log"], None),
        ("z", ["x", "dose"], None),
        ("week3", ["week2", "dose"], None),
        ("arm", ["armB", "armC"], None),
        ("arm", ["armB", "armplacebo"], None),
        ("armD", ["armB", "armC"], None),
    ],
)
def test_a_hint_corrects_spelling_only(typed, choices, meant):
    hint = f" Did you mean '{meant}'?" if meant else ""
    listing = ", ".join(choices)
    expected = f"Unknown name '{typed}'.{hint} Choose from: {listing}."
    assert unknown("name", typed, choices) == expected


@pytest.fixture
def open_in_excel(monkeypatch):
    """As on Windows, where such a file can be neither replaced nor removed."""
    held = set()

    def guarded(action):
        def act(*paths, **keywords):
            if held.intersection(paths):
                raise PermissionError(errno.EACCES, "Access is denied")
            return action(*paths, **keywords)

        return act

    monkeypatch.setattr(Path, "replace", guarded(Path.replace))
    monkeypatch.setattr(Path, "unlink", guarded(Path.unlink))
    return held


def simulate(rng):
    return rng.normal(), 0.0


def mean(data):
    return data, data - 2, data + 2


@pytest.mark.parametrize("replicates", [4, 8])
def test_a_summary_that_is_open_must_be_closed(open_in_excel, tmp_path, replicates):
    study, how = simstudy.Study(simulate, [mean]), {"out": tmp_path, "workers": 1}
    simstudy.run(study, replicates=4, **how)
    open_in_excel.add(tmp_path / "summary.csv")
    with pytest.raises(simstudy.SimstudyError, match=r"summary\.csv, .* Close it"):
        simstudy.run(study, replicates=replicates, **how)
    open_in_excel.clear()
    assert len(simstudy.run(study, replicates=replicates, **how).records()) == replicates


def test_an_output_that_is_open_is_left_as_it_was(open_in_excel, tmp_path):
    (tmp_path / "a.csv").write_text("old")
    open_in_excel.add(tmp_path / "a.csv")
    with pytest.raises(simstudy.SimstudyError, match=r"a\.csv, .* Close it"):
        write_csv(pd.DataFrame({"x": [1]}), tmp_path / "a.csv")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
