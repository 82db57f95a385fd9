import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import simstudy
from tests.checking.trial import FORMULA, GROUPS, SIZE, trial
from tests.fitting import dense_gaussian as dense

# Classes within schools, and two factors that cross them and each other.
MIXED = "y ~ x + (x | cls) + (1 | school) + (1 | rater) + (0 + w | day)"
NEW = pd.DataFrame(
    {
        "x": [0.5, -1.0, 2.0, 0.5],
        "w": [1.0, 0.3, -2.0, 1.0],
        "cls": [0, 4, 90, 91],
        "school": [0, 1, 2, 90],
        "rater": [1, 90, 3, 91],
        "day": [2, 0, 90, 91],
    }
)


def school_data():
    rng = np.random.default_rng(3)
    cls = np.r_[np.arange(12), rng.choice(12, 84, p=rng.dirichlet(np.full(12, 5)))]
    x, w, noise = rng.normal(size=(3, 96))
    rater, day = rng.integers(5, size=96), rng.integers(4, size=96)
    u = rng.normal(size=(4, 12))
    y = 1 + (1 + u[0, cls]) * x + u[1, cls] + 2 * (cls // 3) + u[2, rater] + u[3, day] * w
    return pd.DataFrame(
        {"y": y + noise, "x": x, "w": w, "cls": cls, "school": cls // 3, "rater": rater, "day": day}
    )


@pytest.fixture(scope="module")
def schools():
    return school_data()


@pytest.fixture(scope="module")
def mixed(schools):
    return simstudy.fit(MIXED, schools)


def fixed(rows):
    return np.column_stack([np.ones(len(rows)), rows["x"]])


def shared_effects(a, b, parameters):
    """Cov(Z_a alpha, Z_b alpha), for `parameters_of` a fit."""
    intercept, slope, school, rater, day, _, rho = parameters
    g = np.outer([intercept, slope], [intercept, slope]) * [[1, rho], [rho, 1]]
    parts = {"cls": fixed(a) @ g @ fixed(b).T, "school": school**2, "rater": rater**2}
    parts["day"] = day**2 * np.outer(a["w"], b["w"])
    return sum(np.equal.outer(a[k].to_numpy(), b[k].to_numpy()) * v for k, v in parts.items())


def literal(data, parameters):
    v = shared_effects(data, data, parameters) + parameters[5] ** 2 * np.eye(len(data))
    return fixed(data), data["y"].to_numpy(), v


def parameters_of(fit):
    components = fit.variance_components
    return np.r_[components["sd"], components["corr"][1]]


def literal_effects(data, parameters):
    """(18): each term's EBLUPs, as levels by width."""
    x, y, v = literal(data, parameters)
    weights = np.linalg.solve(v, y - x @ dense.gls(x, y, v)[0])
    sd, rho = parameters[:2], parameters[6]
    terms = {
        "cls": (x, np.outer(sd, sd) * [[1, rho], [rho, 1]]),
        "school": (x[:, :1], [[parameters[2] ** 2]]),
        "rater": (x[:, :1], [[parameters[3] ** 2]]),
        "day": (data[["w"]].to_numpy(), [[parameters[4] ** 2]]),
    }
    return {
        name: pd.DataFrame(z * weights[:, None]).groupby(data[name]).sum().to_numpy() @ g
        for name, (z, g) in terms.items()
    }, parameters[5] ** 2 * weights


@pytest.mark.parametrize("index", range(4))
def test_lme4s_fits(shared, index):
    fits = json.loads((shared / "reference" / "mixed_model_fits.json").read_text())["fits"]
    gaussian = [fit for fit in fits if fit.get("family") == "gaussian"]
    assert len(gaussian) == 4
    theirs = gaussian[index]
    fit = simstudy.fit(theirs["formula"], shared / "data" / theirs["data"], method=theirs["method"])
    assert fit.status == ("boundary" if theirs["data"] == "dyestuff2.csv" else "ok")
    assert fit.loglik == pytest.approx(theirs["loglik"], abs=1e-6)
    assert fit.coef.to_dict() == pytest.approx(theirs["coef"], rel=1e-7)
    assert_allclose(fit.se, theirs["se"], rtol=1e-4)
    components = fit.variance_components.set_index("group")
    assert components.loc["Residual", "sd"] == pytest.approx(theirs["residual_sd"], rel=1e-4)
    effects = fit.random_effects.set_index(["group", "level", "term"])["estimate"]
    for group, random in theirs["random"].items():
        assert_allclose(components.loc[[group], "sd"], random["sd"], rtol=1e-4)
        assert_allclose(
            components.loc[[group], "corr"].iloc[-1], random["corr"][-1][:-1], atol=1e-4
        )
        modes = pd.DataFrame(theirs["modes"][group]).set_index("level").stack()
        assert_allclose(effects[group].reindex(modes.index), modes, atol=2e-3)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_nested_and_crossed_terms_maximise_the_dense_likelihood(schools, method):
    fit = simstudy.fit(MIXED, schools, method=method)
    at_fit = literal(schools, parameters_of(fit))
    coef, cov = dense.gls(*at_fit)
    assert fit.status == "ok"
    assert fit.loglik == pytest.approx(dense.loglik(*at_fit, method), abs=1e-7)
    assert_allclose(fit.coef, coef, rtol=1e-7)
    assert_allclose(fit.cov, cov, rtol=1e-7)
    best = optimize.minimize(
        lambda p: -dense.loglik(*literal(schools, p), method),
        np.r_[np.ones(6), 0],
        bounds=[(0.05, None)] * 6 + [(-1, 1)],
    )
    assert_allclose(parameters_of(fit), best.x, rtol=2e-3, atol=1e-4)


def test_the_effects_are_the_eblups(schools, mixed):
    effects, _ = literal_effects(schools, parameters_of(mixed))
    for name, ours in mixed.random_effects.groupby("group"):
        assert_allclose(ours["estimate"], effects[name].ravel(), atol=1e-7)


@pytest.mark.parametrize("target", ["response", "mean"])
def test_the_normal_interval_for_known_and_new_levels(schools, mixed, target):
    def predicted(parameters):
        own = np.diag(shared_effects(NEW, NEW, parameters))
        with_data = shared_effects(NEW, schools, parameters)
        estimate, *parts = dense.blup(*literal(schools, parameters), fixed(NEW), with_data, own)
        return estimate, sum(parts) + (target == "response") * parameters[5] ** 2

    at = parameters_of(mixed)
    cov = dense.inverse_information(lambda p: dense.loglik(*literal(schools, p)), at)
    df = dense.satterthwaite(lambda p: predicted(p)[1], at, cov)
    estimate, variance = predicted(at)
    ours = mixed.predict(NEW, 0.9, target=target)
    assert_allclose(ours["estimate"], estimate, rtol=1e-7)
    assert_allclose(ours["se"] ** 2, variance, rtol=1e-7)
    assert_allclose((ours["upper"] - estimate) / ours["se"], stats.t.ppf(0.95, df), rtol=3e-4)


@pytest.mark.parametrize("method", ["convolution", "convolution_scaled"])
def test_the_convolution_against_a_list_of_all_sums(schools, mixed, method):
    at = parameters_of(mixed)
    effects, residuals = literal_effects(schools, at)
    ours = mixed.predict(NEW, 0.9, method=method)
    assert_allclose(ours["estimate"], fixed(NEW) @ mixed.coef)
    for (_, row), (_, answer) in zip(NEW.iterrows(), ours.iterrows(), strict=True):
        z = {"cls": [1, row.x], "school": [1], "rater": [1], "day": [row.w]}
        samples = [residuals, *(effects[name] @ z[name] for name in z)]
        if method == "convolution_scaled":
            slope = at[1] * row.x
            in_class = np.sqrt(at[0] ** 2 + slope**2 + 2 * at[6] * at[0] * slope)
            sds = [at[5], in_class, at[2], at[3], at[4] * abs(row.w)]
            samples = [sd * stats.zscore(x) for sd, x in zip(sds, samples, strict=True)]
        sums = sum(np.meshgrid(*samples, sparse=True))
        limits = answer[["lower", "upper"]] - answer["estimate"]
        assert_allclose(limits, np.quantile(sums, [0.05, 0.95]), atol=0.01 * sums.std())


@settings(max_examples=10)
@given(seed=st.integers(0, 99), unit=st.sampled_from([1e-6, 1, 1e6]), origin=st.integers(0, 9999))
def test_order_labels_and_units_do_not_matter(schools, mixed, seed, unit, origin):
    labels = np.random.default_rng(seed).permutation(100)

    def changed(rows):
        renamed = {name: [f"L{labels[i]}" for i in rows[name]] for name in NEW.columns[2:]}
        return rows.assign(x=rows["x"] + origin, **renamed)

    data = changed(schools).sample(frac=1, random_state=seed)
    fit = simstudy.fit(MIXED, data.assign(y=unit * (data["y"] + origin)))
    for method in ("normal", "convolution"):
        limits = fit.predict(changed(NEW), method=method)[["lower", "upper"]] / unit - origin
        assert_allclose(limits, mixed.predict(NEW, method=method)[["lower", "upper"]], atol=1e-4)


def test_a_balanced_layout_gives_the_analysis_of_variance():
    data = trial()
    centred = data.assign(x=data["x"] - data["x"].mean())
    fit, means = simstudy.fit(FORMULA, centred), data.groupby("g")["y"].transform("mean")
    between = ((means - means.mean()) ** 2).sum() / (GROUPS - 1)
    df_within = len(data) - GROUPS - 1
    within = np.linalg.lstsq(centred[["x"]], data["y"] - means)[1][0] / df_within
    assert_allclose(fit.variance_components["sd"] ** 2, [(between - within) / SIZE, within])
    parts = np.array([between * (1 + 1 / GROUPS) / SIZE, within * (1 - 1 / SIZE)])
    df = parts.sum() ** 2 / (parts**2 / [GROUPS - 1, df_within]).sum()
    limits = fit.predict(pd.DataFrame({"x": [0], "g": ["new"]}))[["lower", "upper"]].iloc[0]
    assert_allclose(limits, stats.t.interval(0.95, df, means.mean(), parts.sum() ** 0.5), rtol=1e-5)


def test_a_layout_large_enough_for_slabs_gives_the_analysis_of_variance():
    rng, groups, size = np.random.default_rng(5), 700, 100
    y = rng.normal(size=(groups, 1)) + rng.normal(size=(groups, size))
    data = pd.DataFrame({"y": y.ravel(), "g": np.arange(y.size) // size})
    fit = simstudy.fit("y ~ 1 + (1|g)", data.sample(frac=1, random_state=rng))
    within = y.var(axis=1, ddof=1).mean()
    expected = [y.mean(axis=1).var(ddof=1) - within / size, within]
    assert fit.variance_components["sd"].to_numpy() ** 2 == pytest.approx(expected, rel=1e-6)


def test_at_a_variance_of_zero_the_model_is_a_regression():
    from statsmodels.regression.linear_model import OLS

    data = trial()
    data["y"] -= data.groupby("g")["y"].transform("mean")
    fit = simstudy.fit(FORMULA, data)
    assert (fit.status, fit.variance_components["sd"][0]) == ("boundary", 0)
    regression = OLS(data["y"].to_numpy(), fixed(data)).fit().get_prediction(fixed(data))
    for method in ("normal", "lr"):
        limits = fit.predict(data, method=method)[["lower", "upper"]]
        assert_allclose(limits, regression.conf_int(obs=True), atol=1e-6)


@pytest.fixture(scope="module")
def split():
    """Example 6: only the first 60 rows have a random effect, and its clusters are unequal."""
    rng = np.random.default_rng(1)
    g, x, w = rng.integers(10, size=96), rng.normal(size=96), 1.0 * (np.arange(96) < 60)
    y = x + 3 * w * rng.normal(size=10)[g] + rng.exponential(size=96)
    return simstudy.fit("y ~ x + (0 + w | g)", pd.DataFrame({"y": y, "x": x, "w": w, "g": g}))


@pytest.mark.parametrize("method", ["ols", "eblue", "ols_shortest", "eblue_shortest"])
def test_each_submodel_uses_its_own_residuals(split, method):
    data, new = split.data, pd.DataFrame({"x": [2.0, -1.0], "w": [1.0, 0.0], "g": 99})
    coef = np.linalg.lstsq(fixed(data), data["y"])[0] if "ols" in method else split.coef.to_numpy()
    residuals = data["y"] - fixed(data) @ coef
    ours = split.predict(new, 0.75, method=method)
    for row, ranks in enumerate([(8, 53), (5, 32)]):
        ordered = np.sort(residuals[data["w"] == new["w"][row]])
        pair = ordered[np.subtract(ranks, 1)]
        if "shortest" in method:
            pair = min(zip(ordered, ordered[ranks[1] - ranks[0] :], strict=False), key=np.diff)
        assert_allclose(ours.loc[row, ["lower", "upper"]], fixed(new)[row] @ coef + pair)


def test_a_submodel_needs_enough_residuals(mixed):
    with pytest.raises(simstudy.SimstudyError, match=r"needs 20 rows.*convolution"):
        mixed.predict(NEW, method="eblue")


def test_a_known_class_cannot_move_to_another_school(mixed):
    with pytest.raises(simstudy.SimstudyError, match="cls '0' lies within school '0'"):
        mixed.predict(NEW.assign(school=1))


def test_no_variation_within_groups_is_reported():
    data = trial()
    fit = simstudy.fit(FORMULA, data.assign(y=data.groupby("g")["y"].transform("mean")))
    assert fit.status == "not_converged"
    assert "variation within groups" in fit.message


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ x + (x + twice|g)", lambda d: d.assign(twice=2 * d["x"]), "twice"),
        (FORMULA, lambda d: d.assign(g="only"), "'g' has one group only"),
        (FORMULA, lambda d: d.assign(g=range(len(d))), "Each level of 'g' has one row"),
        (FORMULA, lambda d: d.assign(y=3 * d["x"]), "fit 'y' exactly"),
    ],
)
def test_bad_data(formula, change, message):
    with pytest.raises(simstudy.SimstudyError, match=message):
        simstudy.fit(formula, change(trial()))


@pytest.mark.parametrize(("many", "few"), [(1601, 1501), (20_011, 1000)])
def test_crossed_factors_beyond_the_limit_are_refused(many, few):
    row = np.arange(2 * many)
    data = pd.DataFrame({"y": np.sin(row), "pupil": row % many, "item": row % few})
    with pytest.raises(simstudy.SimstudyError, match=f"{few:,} random effects of 'item' cross"):
        simstudy.fit("y ~ (1 | pupil) + (1 | item)", data)
