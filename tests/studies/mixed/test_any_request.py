"""Designs and pilots of many shapes, held to a literal reading of what was asked for."""

from collections import Counter
from itertools import cycle, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import simstudy
from simstudy.numerics.threefry import from_seed, split

SETS = 1500
KEYS = split(from_seed(1), SETS)[:, 0]


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def some_recipe(rng):
    """With the random terms that suit it, and the columns that name a subject."""
    arms = pick(rng, [0, 1], [0, "top"], [0, 0, 1], [1, 2, "top"])
    recipe = {"site": pick(rng, 4, 5, "sites"), "arm": {"assign": arms, "to": "site"}}
    kind = pick(rng, "nested", "numbered", "crossed")
    if kind == "nested":
        recipe["id"] = {"count": pick(rng, 2, [1, 3], [2, "sites", 1]), "within": "site"}
    else:
        recipe["id"] = pick(rng, 2, 3)
    if pick(rng, True, False):
        recipe["arm"] = {
            "assign": recipe.pop("arm")["assign"],
            "to": ["site", "id"][kind == "nested"],
        }
    recipe["t"] = pick(rng, [0, 1], [0, 1, "top"], [0, 0.5, 2])
    if kind == "numbered":
        return recipe, {"site": ["site"], "site:id": ["site", "id"]}, ["site", "id"]
    return recipe, {"site": ["site"], "id": ["id"]}, ["id"]


def read_literally(recipe, cell):
    def value(word):
        return cell.get(word, word)

    rows = [{}]
    for name, entry in recipe.items():
        if isinstance(entry, list):
            rows = [row | {name: value(x)} for row in rows for x in entry]
        elif not isinstance(entry, dict):
            rows = [row | {name: x + 1} for row in rows for x in range(value(entry))]
        elif "assign" in entry:
            levels = sorted({row[entry["to"]] for row in rows})
            given = dict(zip(levels, cycle(entry["assign"]), strict=False))
            rows = [row | {name: value(given[row[entry["to"]]])} for row in rows]
        else:
            counts = entry["count"] if isinstance(entry["count"], list) else [entry["count"]]
            sizes = zip(rows, cycle(counts), strict=False)
            copies = [row for row, size in sizes for _ in range(value(size))]
            rows = [row | {name: place + 1} for place, row in enumerate(copies)]
    return pd.DataFrame(rows)


def same_level(rows, columns):
    values = rows[columns].to_numpy()
    return (values[:, None] == values).all(-1)


def assert_moments(y, mean, covariance):
    white = np.linalg.solve(np.linalg.cholesky(covariance), (y - mean).T)
    assert_allclose(white.mean(1), 0, atol=4.7 / np.sqrt(SETS))
    # Each of these is a chi-square, and a wrong variance or nesting shows in it.
    for direction in np.linalg.eigh(covariance)[1].T[[0, len(mean) // 2, -2, -1]]:
        ratio = ((y - mean) @ direction).var() / (direction @ covariance @ direction)
        assert ratio == pytest.approx(1, abs=4.2 * np.sqrt(2 / SETS))
    assert_allclose(np.cov(white), np.eye(len(white)), atol=6.5 / np.sqrt(SETS))


@pytest.mark.parametrize("seed", range(30))
def test_a_recipe_and_a_truth(seed):
    rng = np.random.default_rng(seed)
    recipe, factors, subject = some_recipe(rng)
    cell = {"sites": int(rng.integers(4, 7)), "top": 3, "effect": rng.normal()}
    (outer, inner), slope, error = factors, pick(rng, 0, 0.7), rng.uniform(0.5, 2)
    sd, icc, corr, hazard = rng.uniform(0.5, 2), rng.uniform(0.1, 0.5), 0.5, pick(rng, 0, 0.2)
    study = simstudy.mixed_study(
        f"y ~ arm + t + ({'t' if slope else 1}|{outer}) + (1|{inner})",
        design=recipe,
        coef={"t": -1, "arm": "effect", "(Intercept)": 5},
        icc={outer: icc},
        sd={inner: sd} | ({outer: slope} if slope else {}),
        corr={outer: corr} if slope else None,
        residual_sd=error,
        missing={"dropout": hazard, "by": "id"},
        parameters={"sites": 4, "top": 7, "effect": 0.0},
    )
    rows, data = read_literally(recipe, cell), study.simulate(KEYS, **cell)[0]
    pd.testing.assert_frame_equal(data.tables.frame, rows, check_dtype=False)
    assert study.describe(**cell).startswith(f"{len(rows)} rows")

    t, between = rows["t"].to_numpy(float), np.sqrt(icc / (1 - icc) * (sd**2 + error**2))
    of_outer = between**2 + corr * between * slope * np.add.outer(t, t) + slope**2 * np.outer(t, t)
    covariance = same_level(rows, factors[outer]) * of_outer + error**2 * np.eye(len(rows))
    covariance += same_level(rows, factors[inner]) * sd**2
    assert_moments(data.y, 5 + cell["effect"] * rows["arm"].to_numpy() - t, covariance)
    staying = (1 - hazard) ** rows.groupby(subject).cumcount()
    assert_allclose(data.seen.mean(0), staying, atol=2.2 / np.sqrt(SETS))


def some_pilot(rng):
    """Schools in arms and regions, with classes whose rows have factors and perhaps times."""
    arms, regions, classes = pick(rng, 2, 3), pick(rng, 1, 2), pick(rng, 2, 3)
    levels = [range(x) for x in (arms, regions, pick(rng, 1, 2, 3), classes, 2, pick(rng, 2, 3), 2)]
    rows = pd.DataFrame(product(*levels), columns=["arm", "region", "k", "cls", "a", "b", "i"])
    rows["school"] = rows.groupby(["arm", "region", "k"]).ngroup()
    rows["room"] = rows.groupby(["school", "cls"]).ngroup()
    for name in "arm", "b":
        rows[name] = rows[name].map(pick(rng, str, "level {}".format))
    order = pick(rng, ["school"], ["a", "b"], ["i", "cls", "b"], ["school", "i"], None)
    rows = (
        rows.sort_values(order, kind="stable") if order else rows.sample(frac=1, random_state=rng)
    )
    spelt = pick(
        rng,
        ("(1|school/cls)", "cls:school", ["school", "cls"]),
        ("(1|school:cls) + (1|school)", "school:cls", ["school", "cls"]),
        ("(1|school) + (1|room)", "room", ["room"]),
        ("(1|room) + (1|school)", "room", ["room"]),
    )
    fixed = "factor(arm) + a + factor(b)" + " + region" * (regions > 1)
    return rows.assign(y=rng.normal(size=len(rows))), fixed, *spelt


def assert_even(labels, levels):
    counts = Counter(labels)
    assert max(counts.values()) - min(counts[level] for level in levels) <= 1


@pytest.mark.parametrize("seed", range(40))
def test_a_pilot_at_another_size(seed):
    rng = np.random.default_rng(seed)
    rows, fixed, random, inner, room = some_pilot(rng)
    grow, unit = pick(rng, ("school", ["school"]), (inner, room))
    schools, size = rows["school"].nunique(), pick(rng, None, 6, 7, 8, 12, 15, 40)
    clusters = int(rng.integers(4 if grow == "school" else max(schools, 4), 3 * schools + 4))
    width = rows["arm"].nunique() + rows["b"].nunique() + ("region" in fixed)
    study = simstudy.mixed_study(
        simstudy.fit("y ~ 1", rows),
        formula=f"y ~ {fixed} + {random}",
        grow=grow,
        coef=[0] * width,
        sd={"school": 1.5, inner: 0.7},
        residual_sd=1,
    )
    data = study.sample(clusters=clusters, size=size)
    units = data.groupby(unit)
    assert units.size().tolist() == [size or len(rows) // rows.groupby(unit).ngroups] * clusters
    assert (data.groupby(room)["school"].nunique() == 1).all()
    assert (data.groupby("school")[["arm", "region"]].nunique() == 1).all(axis=None)
    for name in "arm", "region":
        assert_even(units[name].first(), set(rows[name]))
    if grow != "school":
        assert_even(data.drop_duplicates(room)["school"].tolist(), set(rows["school"]))
    for own in [data, *(own for _, own in units)]:
        for name in ["a", "b", *["cls"] * (grow == "school" and own is not data)]:
            assert_even(own[name], set(rows[name]))
    if len(data) <= 150:
        y = study.simulate(KEYS, clusters=clusters, size=size)[0].y
        shared = 1.5**2 * same_level(data, ["school"]) + 0.7**2 * same_level(data, room)
        assert_moments(y, np.zeros(len(data)), shared + np.eye(len(data)))
