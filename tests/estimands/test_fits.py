"""`fit.estimate`, against emmeans, closed forms and literal calculations."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import simstudy
from simstudy import SimstudyError
from simstudy.cli.main import main
from tests.design.examples import DATA, EVERY_MODEL, fitted

_RNG = np.random.default_rng(2)
CELLS = pd.DataFrame(
    {
        "arm": _RNG.choice(["a", "b", "c"], 90),
        "site": _RNG.choice(["north", "south"], 90, p=[0.8, 0.2]),
        "x": _RNG.uniform(1, 3, 90),
    }
)
CELLS["y"] = 5 + CELLS.x + (CELLS.arm == "b") * (1 + (CELLS.site == "south")) + _RNG.normal(size=90)
CELLS["count"] = _RNG.poisson(CELLS.x * CELLS.y)


@pytest.mark.long
def test_marginal_means_are_emmeans(shared):
    cases = json.loads((shared / "reference/marginal_means.json").read_text())
    fit = simstudy.fit(cases[0]["formula"], shared / "data/fev_data.csv")
    for theirs in cases:
        ours = fit.estimate({"it": theirs["estimand"]}, method=theirs["test"])
        for name in "estimate", "se", "df":
            np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-4)


def test_marginal_means_weigh_cells_equally_and_populations_weigh_rows():
    fit = simstudy.fit("y ~ arm * site", CELLS)
    cells = CELLS.groupby(["arm", "site"]).y.mean().unstack()
    shares = CELLS.site.value_counts(normalize=True)
    table = fit.estimate(
        {
            "b": {"mean": {"arm": "b"}},
            "all": {"mean": {}},
            "arm": {"difference": "arm"},
            "south": {"difference": "arm", "at": {"arm": ["c", "b"], "site": "south"}},
            "rows": {"mean": {"arm": "b"}, "scale": "response"},
            "ratio": {"ratio": "site", "at": {"arm": ["a", "b"]}},
        }
    )
    arms, sites = cells.mean(axis=1), cells.loc[["a", "b"]].mean()
    assert table.estimate.to_dict() == pytest.approx(
        {
            "b": arms["b"],
            "all": arms.mean(),
            "arm.b": arms["b"] - arms["a"],
            "arm.c": arms["c"] - arms["a"],
            "south": cells.south["b"] - cells.south["c"],
            "rows": cells.loc["b"] @ shares,
            "ratio": sites["south"] / sites["north"],
        }
    )
    assert list(table.columns) == list(fit.confint().columns)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 0 + arm + poly(x, 2)",
        "y ~ C(arm, sum) + scale(x) + I(x^2)",
        "y ~ ARM + I(2 * x) + x + I(x^2)",
    ],
)
def test_an_estimand_does_not_depend_on_the_coding(formula):
    wanted = {
        "mean": {"mean": {"arm": "c"}},
        "arm": {"difference": "arm"},
        "x": {"mean": {"x": 2.5}},
    }
    plain = simstudy.fit("y ~ arm + x + I(x^2)", CELLS)
    pd.testing.assert_frame_equal(
        simstudy.fit(formula, CELLS).estimate(wanted), plain.estimate(wanted)
    )
    at_mean = plain.predict(pd.DataFrame({"arm": ["c"], "x": CELLS.x.mean()}), target="mean")
    assert plain.estimate(wanted).estimate["mean"] == pytest.approx(at_mean.estimate.item())


def test_hypotheses_are_t_tests():
    two = CELLS[CELLS.arm != "c"]
    a, b = (two.y[two.arm == arm] for arm in "ab")
    keys = [(0.5, "two_sided"), (0.5, "greater"), (2, "less"), ([0.5, 2], "equivalent")]
    table = simstudy.fit("y ~ arm", two).estimate(
        {kind: {"difference": "arm", "null": null, "alternative": kind} for null, kind in keys},
        level=0.9,
    )
    for null, kind in keys[:3]:
        theirs = stats.ttest_ind(b - null, a, alternative=kind.replace("_", "-"))
        expected = [*np.add(theirs.confidence_interval(0.9), null), theirs.pvalue]
        np.testing.assert_allclose(table.loc[kind, ["lower", "upper", "p_value"]], expected)
    assert table.p_value["equivalent"] == pytest.approx(table.p_value[["greater", "less"]].max())
    assert table.lower["equivalent"] == table.lower["two_sided"]


def test_adjustments():
    fit = simstudy.fit("y ~ arm + x", CELLS)
    each = {name: {"contrast": name} for name in ("armb", "armc", "x")}
    claims = {
        f"{kind} {x}": {kind: [*each], "adjust": x}
        for kind in ("all", "any")
        for x in ("holm", "bonferroni")
    }
    p = fit.estimate(each | claims | {"every": {"all": [*each]}}).p_value
    low, middle, high = np.sort(p[[*each]])
    assert p["any holm"] == p["any bonferroni"] == pytest.approx(3 * low)
    assert p["all holm"] == pytest.approx(max(3 * low, 2 * middle, high))
    assert p["all bonferroni"] == pytest.approx(min(3 * high, 1))
    assert p["every"] == high


def test_joint_tests_are_those_of_nested_least_squares():
    fit, smaller = (
        simstudy.fit(formula, CELLS) for formula in ("y ~ arm * site + x", "y ~ site + x")
    )
    rise = (smaller.residuals() ** 2).sum() / (fit.residuals() ** 2).sum()
    wanted = {"term": ["arm", "site:arm"]}
    f = (rise - 1) * 83 / 4
    assert fit.estimate(wanted)[["estimate", "df", "p_value"]].iloc[0].tolist() == pytest.approx(
        [f, 83, stats.f.sf(f, 4, 83)]
    )
    ratio = fit.estimate(wanted, "profile").iloc[0]
    assert ratio.estimate * 4 == pytest.approx(90 * np.log(rise))
    assert ratio.p_value == pytest.approx(fit.anova(smaller).p_value.iloc[1])
    assert fit.estimate(wanted, "wald").p_value.item() == pytest.approx(stats.chi2.sf(4 * f, 4))
    exact = fit.estimate({"term": "arm:site"}).p_value.item()
    drawn = fit.estimate(
        {"term": "arm:site"}, "parametric_bootstrap", bootstrap=3999
    ).p_value.item()
    assert drawn == pytest.approx(exact, abs=3 * np.sqrt(exact * (1 - exact) / 3999))
    assert fit.estimate({"term": "arm"}).p_value.item() == pytest.approx(fit.anova().p_value["arm"])


def test_rates_keep_their_offsets_and_ratios_are_tested_against_one():
    fit = simstudy.fit("count ~ arm + offset(log(x))", CELLS, "poisson")
    totals = CELLS.groupby("arm")[["count", "x"]].sum()
    rates = totals["count"] / totals.x
    table = fit.estimate(
        {
            "rate": {"mean": {"arm": "b", "x": 1}, "scale": "response"},
            "count": {"mean": {"arm": "b"}, "scale": "response"},
            "log": {"mean": {"arm": "b"}},
            "ratio": {"ratio": "arm"},
        }
    )
    expected = [rates["b"], rates["b"] * CELLS.x.mean(), np.log(rates["b"] * CELLS.x.mean())]
    np.testing.assert_allclose(table.estimate[:3], expected, rtol=1e-6)
    assert table.se["rate"] == pytest.approx(rates["b"] / np.sqrt(totals["count"]["b"]), rel=1e-5)
    coefficient = fit.confint().loc["armb"]
    limits = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(table.loc["ratio.b", limits], np.exp(coefficient[limits]))
    assert table.p_value["ratio.b"] == pytest.approx(coefficient.p_value)


@pytest.mark.long
def test_a_populations_error_counts_that_of_the_variance():
    """Against the delta method on a literal likelihood, by quadrature."""
    fit, groups = fitted("glmm"), [own for _, own in DATA.groupby("g")]
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)

    def loglik(theta):
        total = 0.0
        for own in groups:
            rate = np.exp(theta[0] + theta[1] * own.x.to_numpy() + theta[2] * nodes[:, None])
            total += special.logsumexp(stats.poisson.logpmf(own["count"], rate).sum(1), b=weights)
        return total

    theta, steps = np.append(fit.coef, fit.variance_components.sd), 1e-3 * np.eye(3)
    hessian = [
        [
            sum(s * t * loglik(theta + s * a + t * b) for s in (1, -1) for t in (1, -1))
            for b in steps
        ]
        for a in steps
    ]
    mean, gradient = np.exp(theta @ [1, 2, theta[2] / 2]), np.array([1, 2, theta[2]])
    se = mean * np.sqrt(gradient @ np.linalg.solve(-np.array(hessian) / 4e-6, gradient))
    found = fit.estimate({"mean": {"x": 2}, "scale": "response"}, "wald").iloc[0]
    assert [found.estimate, found.se] == pytest.approx([mean, se], rel=2e-3)
    assert found.lower * found.upper == pytest.approx(found.estimate**2)


@pytest.mark.long
def test_a_populations_mean_is_that_of_simulated_data(shared):
    data = pd.read_csv(shared / "data/salamanders.csv")
    fit = simstudy.fit("count ~ mined + (cover|site)", data, "negbin", zero_inflation="~ mined")
    means = fit.simulate(4000).mean()
    found = fit.estimate({"mean": {}, "scale": "response"}, "wald").estimate.item()
    assert found == pytest.approx(means.mean(), abs=3 * means.sem())
    assert fit.predict(data, target="population_mean").estimate.mean() == pytest.approx(found)


@EVERY_MODEL
def test_predicted_population_means_are_estimands(name):
    fit = fitted(name)
    rows = fit.predict(pd.DataFrame({"x": [2, 3], "half": 1}), 0.9, target="population_mean")
    table = fit.estimate([{"mean": {"x": x}, "scale": "response"} for x in (2, 3)], level=0.9)
    np.testing.assert_allclose(rows, table[rows.columns], rtol=1e-5)


@pytest.mark.parametrize(
    "name", ["lm", "glm", *(pytest.param(x, marks=pytest.mark.long) for x in ("lmm", "glmm"))]
)
def test_every_method_tests_the_null_that_it_is_given(name):
    """At a limit of its interval, a method's p-value is 1 - level."""
    fit, tried = fitted(name), 0
    for method in fit.tests:
        for scale in "link", "response":
            wanted = {"difference": "x", "at": {"x": [1, 3]}, "scale": scale}
            try:
                limit = fit.estimate(wanted | {"alternative": "less"}, method, 0.9).upper.item()
            except SimstudyError as error:
                assert "cannot serve" in str(error)  # noqa: PT017
                continue
            found = fit.estimate(wanted | {"alternative": "less", "null": limit}, method, 0.9)
            if found.p_value.notna().all():
                assert found.p_value.item() == pytest.approx(0.1, abs=0.004), (method, scale)
                tried += 1
    assert tried >= 7


@pytest.mark.long
def test_recommended_gives_a_populations_estimands_where_an_arm_has_no_events():
    data = DATA.assign(arm=DATA.g % 2, y=DATA["count"] * (DATA.g % 2))
    fit = simstudy.fit("y ~ arm + (1|g)", data, "poisson")
    assert fit.status == "not_converged"
    wanted = {"gap": {"difference": "arm", "scale": "response"}, "arm": {"term": "arm"}}
    table = fit.estimate(wanted, "recommended")
    assert 0 < table.lower["gap"] < data.y[data.arm == 1].mean() < table.upper["gap"]
    assert table.p_value["arm"] == pytest.approx(fit.confint("recommended").p_value["arm"])


def test_a_missing_cell_spoils_only_what_needs_it():
    data = CELLS[(CELLS.arm != "c") | (CELLS.site != "south")]
    fit = simstudy.fit("y ~ arm * site", data)
    for scale in "link", "response":
        with pytest.raises(
            SimstudyError, match="not estimable: it needs a cell that the data lack"
        ):
            fit.estimate({"mean": {"arm": "c"}, "scale": scale})
    north = fit.estimate({"mean": {"arm": "c", "site": "north"}}).estimate.item()
    assert north == pytest.approx(data.y[data.arm == "c"].mean())


@pytest.mark.parametrize(
    ("estimands", "message"),
    [
        ("arm", "estimands gives each a name"),
        ({"e": {"diference": "arm"}}, "Estimand 'e': Unknown key 'diference'. Did you mean"),
        ({"e": {"difference": "arm", "term": "arm"}}, "needs exactly one of"),
        ({"e": {"term": "arm", "null": 1}}, "term takes no null"),
        ({"e": {"term": "arm:x"}}, "Unknown term 'arm:x'. Choose from: arm, x"),
        ({"e": {"difference": "x"}}, "'x' is a covariate with 90 values"),
        ({"e": {"mean": {"x": "high"}}}, "'x' is a number in the model, unlike 'high'"),
        ({"e": {"mean": {"site": "north"}}}, "Unknown column of the model 'site'"),
        ({"e": {"difference": "arm", "at": {"arm": "b"}}}, "needs two levels of 'arm'"),
        ({"e": {"difference": "arm", "alternative": "equivalent"}}, "needs two margins"),
        ({"e": {"difference": "arm", "null": [0, 1]}}, "need the alternative 'equivalent'"),
        ({"e": {"difference": "arm", "alternative": "more"}}, "Unknown alternative 'more'"),
        ({"e": {"ratio": "arm", "null": 0}}, "For no effect, a ratio is 1"),
        ({"e": {"contrast": {"armb": 0}}}, "needs a weight that is not 0"),
        ({"e": {"contrast": {"armd": 1}}}, "Unknown coefficient 'armd'"),
        ({"e": {"all": ["f"]}, "g": {"term": "x"}}, "Unknown estimand 'f'"),
        ({"e": {"icc": "site"}}, "no random effects, so it has no icc"),
    ],
)
def test_a_bad_estimand_is_refused_in_the_users_words(estimands, message):
    with pytest.raises(SimstudyError, match=message):
        simstudy.fit("y ~ arm + x", CELLS).estimate(estimands)


def test_the_command_line(tmp_path, capsys):
    CELLS.to_csv(tmp_path / "cells.csv", index=False)
    (tmp_path / "more.yaml").write_text("estimands:\n  arms: {term: arm}\n")
    command = ["fit", str(tmp_path / "cells.csv"), "--formula", "y ~ arm + x", "--level", "0.9"]
    command += ["--estimand", "gain: {difference: arm, null: -1, alternative: greater}"]
    command += ["--estimand", str(tmp_path / "more.yaml")]
    assert main(command) == 0
    assert "Estimands, with 90% intervals by satterthwaite:" in capsys.readouterr().out
    assert main([*command, "--out", "-"]) == 0
    wanted = {
        "gain": {"difference": "arm", "null": -1, "alternative": "greater"},
        "arms": {"term": "arm"},
    }
    expected = simstudy.fit("y ~ arm + x", CELLS).estimate(wanted, level=0.9)
    written = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col="estimand")
    pd.testing.assert_frame_equal(written, expected)
    assert main([*command, "--estimand", "difference:arm"]) != 0
    assert "with a space after each colon" in capsys.readouterr().err
