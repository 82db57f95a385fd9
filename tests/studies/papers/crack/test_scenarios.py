"""The crack growth scenarios as a user runs them: files, splits, the simulator and bad input."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import simstudy
from simstudy import SimstudyError
from simstudy.numerics.compile.options import UNOPTIMISED
from simstudy.studies.papers.crack.measurements import read_measurements
from simstudy.studies.papers.crack.simulated import growth
from simstudy.studies.papers.crack.splits import chosen_horizons, splits
from tests.methods.papers.emdadi2018 import literal

LENGTHS = np.arange(9.0, 25)


def long_table(specimens=12, jitter=0.0):
    rng = np.random.default_rng(0)
    lengths = LENGTHS + rng.uniform(-jitter, jitter, (specimens, len(LENGTHS)))
    times = literal.curve(
        rng.normal([41, -190, -0.7], [1, 8, 0.02], (specimens, 3)).T[..., None], lengths
    )
    times = np.round(1e4 * (times + 0.05 * rng.standard_normal(times.shape)))
    names = np.repeat([f"S{index:02}" for index in range(specimens)], len(LENGTHS))
    return pd.DataFrame({"specimen": names, "length": lengths.ravel(), "time": times.ravel()})


@pytest.fixture
def saved(tmp_path):
    def save(table):
        table.to_csv(tmp_path / "cracks.csv", index=False)
        return str(tmp_path / "cracks.csv")

    return save


@pytest.fixture
def run(tmp_path):
    return lambda scenario, **values: simstudy.run(
        scenario, **{"out": tmp_path / "out", "workers": 1, "methods": ["lr"], **values}
    )


def test_both_shapes_of_virklers_data_read_alike(shared):
    wide, long = (read_measurements(shared / "data" / n) for n in ("Virkler.RData", "virkler.csv"))
    assert np.shape(wide.times) == (68, 164)
    assert_allclose(wide.lengths, long.lengths)
    assert_allclose(wide.times, long.times)
    assert chosen_horizons(wide, 15, None) == [12, 17, 24, 29, 33, 36, 40.2, 43, 45, 49.8]
    assert chosen_horizons(wide, 131, None)[:3] == [35.2, 36, 37]
    assert_allclose(np.take(chosen_horizons(wide, 16, None), [0, 9]), [12.2, 49.8])


@pytest.mark.parametrize(
    "reshape",
    [
        lambda t: t.sample(frac=1, random_state=0),
        lambda t: t[["time", "specimen", "length"]].assign(operator="A"),
        lambda t: t.set_axis(["Probe", "a (mm)", "N"], axis=1),
        lambda t: t.pivot(index="length", columns="specimen", values="time").assign(
            size=LENGTHS, remarks="fine"
        ),
        lambda t: t.pivot(index="length", columns="specimen", values="time").reset_index(),
    ],
)
def test_layouts_read_alike(saved, reshape):
    assert read_measurements(saved(reshape(long_table()))) == read_measurements(saved(long_table()))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t[["length", "time"]], "has only the columns"),
        (lambda t: pd.concat([t, t.iloc[[3]]]), "already has a time at this length"),
        (lambda t: t.assign(length=t["length"] - 9), "must be above zero"),
        (lambda t: t.assign(time=t["time"].astype(object).mask(t.index == 5, "soon")), "soon"),
        (lambda t: t.assign(cycles=t["time"]), "cannot tell which .* holds the time"),
        (lambda t: t.assign(time=-t["time"]), "times fall as the lengths grow"),
        (lambda t: t.assign(time=np.nan), "no row has both"),
        (lambda t: t[t["specimen"] < "S04"], "4 specimen"),
        (lambda t: t.iloc[:-12], "shortest specimen has 4 measurement"),
    ],
)
def test_a_faulty_file_is_explained(run, saved, spoil, message):
    with pytest.raises(SimstudyError, match=message):
        run("crack_data", data=saved(spoil(long_table())), observed=5)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"train": 12}, "give train from 5 to 11"),
        ({"observed": 16}, "leaves nothing to predict"),
        ({"horizons": (13,)}, "must lie after the observed part"),
        ({"horizons": (20.4,)}, "the nearest is 20"),
        ({"data": None}, "BaPreStoPro"),
    ],
)
def test_faulty_split_settings_are_explained(run, saved, values, message):
    with pytest.raises(SimstudyError, match=message):
        run("crack_data", **{"data": saved(long_table()), "observed": 5, **values})


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"observed": 100}, "leaves nothing to predict"),
        ({"near": 10.0}, "lengths still to come: 11 to 28.8"),
        ({"cov12": 500.0}, "not positive semidefinite"),
    ],
)
def test_faulty_simulation_settings_are_explained(run, values, message):
    with pytest.raises(SimstudyError, match=message):
        run("crack_growth", **values)


def test_a_split_scores_each_other_specimen_once(run, saved):
    table = long_table()
    result = run(
        "crack_data", data=saved(table), observed=5, train=7, horizons=(15, 24), replicates=4
    )
    times = table.pivot(index="specimen", columns="length", values="time") / 1e4
    records = result.records()
    assert records["target"].value_counts().to_dict() == {"all": 40, "at_15": 20, "at_24": 20}
    chosen = set()
    for replicate, rows in records[records["target"] == "at_24"].groupby("replicate"):
        new = [np.isclose(times[24], truth).argmax() for truth in rows["truth"]]
        old = times.drop(times.index[new])
        assert len(old) == 7, replicate
        line = np.polyfit(old[13], old[24], 1)
        assert_allclose(rows["estimate"], np.polyval(line, times[13].iloc[new]))
        chosen.add(frozenset(new))
    assert len(chosen) > 1
    assert "sampling error of the specimens" in " ".join(result.provenance()["note"].split())


@pytest.mark.long
def test_unbalanced_specimens(run, saved):
    table = long_table(30, jitter=0.4).drop([10, 28, 29, 47])
    methods = ["recommended", "hall", "lr", "swamy_l2"]
    quick_fit = replace(splits.shared["pb"], compiler_options=UNOPTIMISED)
    result = run(
        replace(splits, shared=splits.shared | {"pb": quick_fit}),
        data=saved(table),
        observed=5,
        horizons=(16.5, 21),
        methods=methods,
        replicates=8,
    )
    summary = result.summary().query("target == 'all'").set_index(["measure", "method"])["estimate"]
    assert summary["failure_rate"].to_dict() == dict(zip(methods, [0, 0, 1, 1], strict=True))
    assert (summary["coverage"][["recommended", "hall"]] > 0.85).all()
    assert (summary["width"][["recommended", "hall"]] < 1.5).all()  # the times range over 10
    messages = result.messages()
    assert (
        messages[messages["method"].isin(methods[2:])]["message"].str.contains("unbalanced").all()
    )


def test_the_simulator_draws_the_stated_model():
    defaults = {name: parameter.default for name, parameter in growth.parameters.items()}
    with jax.enable_x64(True):
        values = defaults | {"train": 4000, "points": 30, "near": 12.0}
        moved = {name: values[name] for name in values if name.startswith("cov")} | {"rho": 0.0}
        draw = jax.jit(lambda moved: growth.simulate(jax.random.key(0), **values | moved))
        data, truth = jax.device_get(draw(moved))
        errors = np.asarray(draw(dict.fromkeys(moved, 0.0) | {"rho": 0.6})[0].old.y)
    lengths, alpha = 9 + 0.2 * np.arange(30), [36, -190, -0.7]
    assert_allclose(np.exp(data.horizons), [[12, 14.8]])
    assert truth["cov23"] == 2.5
    cov = [[19, 48, 0.3], [48, 846, 2.5], [0.3, 2.5, 0.01]]
    curves = literal.curve(
        np.random.default_rng(0).multivariate_normal(alpha, cov, 50_000).T[..., None],
        lengths[[0, -1]],
    )
    assert_allclose(data.old.y[:, [0, -1]].mean(0), curves.mean(0), atol=0.2)
    assert_allclose(np.cov(data.old.y[:, [0, -1]].T), np.cov(curves.T), rtol=0.1)
    errors = errors - literal.curve(alpha, lengths)
    lags = np.abs(np.arange(30)[:, None] - np.arange(30))
    assert_allclose(errors.T @ errors / 4000, 0.04 * 0.6**lags, atol=0.004)
