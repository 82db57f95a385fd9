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
