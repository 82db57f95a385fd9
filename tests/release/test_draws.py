"""A seed gives a `mixed_study` the data and the truth that it gave in a release."""

import json

import pytest

from tests.release import describe, designs

RELEASED = json.loads((describe.HERE / "5459fe5" / "draws.json").read_text())
QUICK = ("lmm", "dropout", "listed sizes")  # each other kind compiles a simulator


@pytest.mark.parametrize(
    "name",
    [x if x in QUICK else pytest.param(x, marks=pytest.mark.long) for x in designs.NAMES],
)
def test_a_seed_keeps_its_data(name, tmp_path):
    now = designs.drawn(name, tmp_path)
    # A pilot's truth is a fit, which is only as exact as its fitter.
    tolerance = 1e-4 if "pilot" in name else 1e-9
    assert list(now["data"]) == list(RELEASED[name]["data"])
    for part, columns in RELEASED[name].items():
        for column, values in columns.items():
            assert now[part][column] == pytest.approx(values, abs=tolerance), (part, column)
