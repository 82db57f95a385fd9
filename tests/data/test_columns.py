import os
import shutil
import subprocess

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from simstudy.data.columns import factor_of, misspelling


def labels_from(*alphabets):
    return st.one_of(st.lists(st.text(letters, max_size=3), min_size=1) for letters in alphabets)


@given(labels_from("ab_", "AB", "aAbB ", "aßSs"))
def test_levels_are_alphabetical_with_lower_case_first_and_blanks_missing(labels):
    found = factor_of(pd.Series(labels), "g")
    stripped = [label.strip() for label in labels]
    expected = sorted(set(stripped) - {""}, key=lambda level: (level.casefold(), level.swapcase()))
    assert list(found.levels) == expected
    assert [[*expected, ""][code] for code in found.codes] == stripped


@given(labels_from("a1_", "A1-", "aA", "a."))
def test_labels_are_misspelt_just_when_case_or_a_full_stop_tells_them_apart(labels):
    data = pd.DataFrame({"g": labels})
    found = factor_of(data["g"], "g")
    alike = len({level.lower().rstrip(".") for level in found.levels}) < len(found.levels)
    assert (misspelling(data, found) is not None) == alike


def test_levels_are_in_the_order_that_r_gives_them(needs):
    needs(shutil.which("Rscript"), "R")
    letters = [*"aAeEsSzZoOlL19 _-.,+<>=(/éÉèêëåäöøØçñšłÆœ\u2264"]
    rng = np.random.default_rng(1)
    labels = {"".join(rng.choice(letters, rng.integers(1, 4))).strip() for _ in range(1500)}
    labels = sorted(labels - {""})
    script = """icuSetCollate(locale = "en_US")
    cat(order(readLines(file("stdin"), encoding = "UTF-8")))"""
    done = subprocess.run(
        ["Rscript", "-e", script],
        input="\n".join(labels).encode() + b"\n",
        env=os.environ | {"LC_ALL": "C.UTF-8"},
        capture_output=True,
        check=True,
    )
    expected = [labels[int(place) - 1] for place in done.stdout.split()]
    assert list(factor_of(pd.Series(labels), "g").levels) == expected
