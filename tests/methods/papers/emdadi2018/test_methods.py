"""Every method of the thesis against its literal form, on one set of specimens."""

import dataclasses
import inspect
import zlib
from functools import cache, partial

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

from simstudy import Status
from simstudy.methods.papers.emdadi2018 import quantile_intervals
from simstudy.methods.papers.emdadi2018.specimens import PARAMETERS, Specimens
from simstudy.models.nonlinear.parts import Population, Series
from simstudy.numerics.compile.options import UNOPTIMISED
from simstudy.studies.papers.crack.simulated import growth
from tests.methods.papers.emdadi2018 import literal

LEVEL, OLD, SEEN, AHEAD = 0.9, 14, 8, [8, 19]
LENGTHS = 9 + 1.0 * np.arange(20)
PAST, FUTURE = LENGTHS[:SEEN], LENGTHS[AHEAD]
OPTIONS = {"draws": 20_000, "candidates": 10, "max_draws": None}
OPTIONS |= {"adaptive_draws": 100, "set_points": 4}
ALPHA, COV = [36, -190, -0.7], [[19, 48, 0.3], [48, 846, 2.5], [0.3, 2.5, 0.01]]
# Two specimens are new, and the literal forms predict the second.
_RNG = np.random.default_rng(4)
TIMES = literal.curve(_RNG.multivariate_normal(ALPHA, COV, OLD + 2).T[..., None], LENGTHS)
TIMES += 0.1 * _RNG.standard_normal(TIMES.shape)
NEW = TIMES[-1, :SEEN]


@pytest.fixture(scope="module", autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def specimens(times=TIMES, seen=SEEN):
    def series(rows, at):
        return Series(np.log(LENGTHS[at]), rows[:, at], np.ones_like(rows[:, at], bool))

    old, new, horizons = times[:OLD], times[OLD:], np.log([FUTURE, FUTURE])
    parts = series(old, slice(None)), series(new, slice(seen)), horizons, series(old, AHEAD)
    return Specimens(*parts, ("near", "far"), False)


def key(name):
    return jax.random.key(zlib.crc32(name.encode()))


@cache
def compiled(name, **changes):
    """A step as a function of one replicate, and the shared fits that it asks for."""
    step = {**growth.shared, **growth.methods}[name]
    arguments = list(inspect.signature(step.function).parameters)[1:]
    # At one point of the confidence set, the thesis's chain needs this many steps to mix.
    changes = {"draws": 100_000} | changes if name == "stconf_chain" else changes
    settings = {n: v for n, v in (OPTIONS | changes).items() if n in arguments}

    def call(data, inputs, key, level):
        stacked = inputs | ({"key": key} if "key" in arguments else {})
        data, stacked = jax.tree.map(lambda a: a[None], (data, stacked))
        fixed = settings | ({"level": level} if "level" in arguments else {})
        return jax.tree.map(lambda a: a[0], step(data, **stacked, **fixed))

    asked = {argument: step.needs.get(argument, argument) for argument in arguments}
    shared = {argument: name for argument, name in asked.items() if name in growth.shared}
    return jax.jit(call, compiler_options=None if name == "stconf_chain" else UNOPTIMISED), shared


def evaluate(name, data, inputs=None, **changes):
    call, shared = compiled(name, **changes)
    inputs = inputs or {argument: evaluate(fit, data) for argument, fit in shared.items()}
    return jax.device_get(call(data, inputs, key(name), LEVEL))


@cache
def result(name):
    shared = compiled(name)[1]
    return evaluate(name, specimens(), {argument: result(fit) for argument, fit in shared.items()})


def limits(name, target):
    answer = result(name)[target]
    assert answer.status[1] <= Status.BOUNDARY
    return np.array([answer.estimate[1], answer.lower[1], answer.upper[1]])


def agrees(name, formula, df=np.inf, tolerance=1e-6):
    for target, length in zip(("near", "far"), FUTURE, strict=True):
        prediction, variance = formula(length)
        expected = [prediction, *stats.t.interval(LEVEL, df, prediction, np.sqrt(variance))]
        assert_allclose(limits(name, target), expected, rtol=0, atol=tolerance * np.sqrt(variance))


def second(tree):
    return jax.tree.map(lambda values: values[1], tree)


def causes(answer):
    return [message for message, applies in answer.reasons.items() if applies[1]]


@pytest.mark.parametrize("model", ["l2", "l3"])
@pytest.mark.parametrize("method", ["seber", "swamy", "mswamy", "erao", "mrao", "liski"])
def test_linear_methods(method, model):
    design = getattr(literal, model)
    old, new = [(design(LENGTHS), y) for y in TIMES[:OLD]], (design(PAST), NEW)
    formulas = {
        "seber": partial(literal.seber, new),
        "swamy": partial(literal.swamy, old),
        "mswamy": partial(literal.mswamy, old, new),
        "erao": partial(literal.rao, old, new, modified=False),
        "mrao": partial(literal.rao, old, new, modified=True),
    }
    if method == "liski":
        _, _, variance, v = literal.swamy_estimates(old)
        _, cov, variance = literal.maximum_likelihood([*old, new], OLD * v, variance)
        formulas[method] = partial(literal.liski, [*old, new], cov=cov, variance=variance)
    df = SEEN - len(new[0].T) if method == "seber" else np.inf
    tolerance = {"liski": 1e-2, "seber": 1e-3}.get(method, 1e-5)
    agrees(f"{method}_{model}", lambda length: formulas[method](design(length)), df, tolerance)


def test_seber_nonlinear():
    coef, cov = optimize.curve_fit(lambda x, *a: literal.curve(a, x), PAST, NEW, ALPHA, xtol=1e-14)
    variance = ((NEW - literal.curve(coef, PAST)) ** 2).sum() / (SEEN - 3)

    def formula(length):
        row = literal.gradient(coef, length)
        return literal.curve(coef, length), row @ cov @ row + variance

    agrees("seber", formula, tolerance=1e-3)


def test_lr():
    for target, at in zip(("near", "far"), AHEAD, strict=True):
        fit = sm.OLS(TIMES[:OLD, at], sm.add_constant(TIMES[:OLD, SEEN - 1])).fit()
        table = fit.get_prediction([1, NEW[-1]]).summary_frame(1 - LEVEL)
        expected = table.loc[0, ["mean", "obs_ci_lower", "obs_ci_upper"]]
        assert_allclose(limits("lr", target), expected, rtol=1e-5)


def linearised(fit, with_new):
    observed = [(LENGTHS, y) for y in TIMES[:OLD]] + with_new * [(PAST, NEW)]
    modes = fit.coef + fit.effects
    return [literal.pseudo_data(a, *one) for a, one in zip(modes, observed, strict=False)]


@pytest.mark.parametrize("name", ["epb", "mpb"])
def test_population_curves(name):
    modified = name == "mpb"
    fit = second(result("pb").joint.fit) if modified else result("pb").old.fit
    formula = partial(literal.pinheiro_bates, linearised(fit, modified), modified=modified)
    agrees(name, partial(formula, cov=fit.cov, variance=fit.residual_variance), tolerance=1e-3)


@pytest.mark.parametrize("name", ["hall", "pbliski", "pbmswamy"])
def test_linearised_methods(name):
    fit = second(result("pb").joint.fit)
    series, a = linearised(fit, True), fit.coef + fit.effects[-1]
    cov, variance = fit.cov, fit.residual_variance
    if name == "pbliski":
        _, cov, variance = literal.maximum_likelihood(series, 2 * cov, 2 * variance)

    def formula(length):
        row = literal.gradient(a, length)
        if name == "pbmswamy":
            z, nu = literal.mswamy(series[:-1], series[-1], row)
        else:
            z, nu = (literal.hall if name == "hall" else literal.liski)(series, row, cov, variance)
        return z + literal.curve(a, length) - row @ a, nu

    agrees(name, formula, tolerance=1e-2 if name == "pbliski" else 1e-3)


def simulated(population, draws):
    """Curves at both horizons, with their weights."""
    rng, at = np.random.default_rng(0), FUTURE[:, None]
    curves, weights = literal.curves_and_weights(rng, population, PAST, NEW, at, draws)
    kept = weights > 1e-9
    return curves, curves[:, kept], weights[kept]


def close_in_monte_carlo(name, estimates, ranges, tolerance):
    """A 5% quantile from n effective draws has an error of 0.65 / √n widths."""
    for target, estimate, each in zip(("near", "far"), estimates, ranges, strict=True):
        expected = [estimate, np.min(each), np.max(each)]
        assert_allclose(limits(name, target), expected, rtol=0, atol=tolerance * np.ptp(each))


def points(estimate, others):
    return [estimate, *(Population(*one) for one in zip(*jax.device_get(others), strict=True))]


@pytest.mark.parametrize(
    "name", ["pbst", "pbst_error", "stconf", pytest.param("stconf_chain", marks=pytest.mark.long)]
)
def test_posterior_quantiles(name):
    old = result("pb").old
    populations = [old.fit.population]
    if name.startswith("stconf"):
        own = key(name) if name == "stconf" else jax.random.split(key(name))[0]
        draw = jax.jit(
            partial(quantile_intervals.in_ellipsoid, points=4), compiler_options=UNOPTIMISED
        )
        populations = points(*populations, draw(own, *populations, old.parameter_cov, LEVEL))
    samples = [simulated(population, 400_000)[1:] for population in populations]
    estimates = np.average(samples[0][0], 1, samples[0][1])
    sd = np.sqrt(old.fit.residual_variance) * (name == "pbst_error")
    noise = partial(np.random.default_rng(1).normal, 0, sd)
    ranges = [
        [literal.central(curves[at] + noise(len(w)), w, LEVEL) for curves, w in samples]
        for at in range(2)
    ]
    close_in_monte_carlo(name, estimates, ranges, 0.1 if name == "stconf_chain" else 0.05)


@pytest.mark.parametrize("name", ["wmst", "mstconf", "mstconf_alpha"])
def test_prior_quantiles(name):
    populations = [second(result("adaptive_mcem").fit).population]
    if name != "wmst":
        cov, (i, j) = populations[0].cov, np.tril_indices(3)
        nie = np.r_[np.diag(cov), cov[i, i] * cov[j, j] + cov[i, j] ** 2, 0] / (OLD + 1)
        own = jax.random.split(jax.random.split(key(name))[1])[0]
        draw = jax.jit(
            partial(quantile_intervals.in_bonferroni_box, points=4), compiler_options=UNOPTIMISED
        )
        populations = points(*populations, draw(own, *populations, np.diag(nie), LEVEL))
    if name == "mstconf_alpha":
        populations = [population._replace(cov=cov) for population in populations]
    samples = [simulated(population, 50_000) for population in populations]
    estimates = np.average(samples[0][1], 1, samples[0][2])
    ranges = [[literal.central(s[0][at], None, LEVEL) for s in samples] for at in range(2)]
    close_in_monte_carlo(name, estimates, ranges, 0.025)
    curves, weights = samples[0][1][0], samples[0][2]
    spread = np.sqrt(np.cov(curves, aweights=weights, ddof=0))
    sizes = result(name)["near"].diagnostics["ess"][1], weights.sum() ** 2 / (weights @ weights)
    mcse = spread * np.sqrt(1 / sizes[0] + 1 / sizes[1])
    assert_allclose(limits(name, "near")[0], estimates[0], atol=3.5 * mcse)


def test_the_thesis_mcem_has_a_fit_for_each_horizon_and_few_effective_draws():
    data = specimens()
    fits = evaluate("prior_mcem", data, {"pb": result("pb")}, draws=100)
    answers = evaluate("wmst_prior", data, {"fits": fits}, draws=100)
    for at, target in enumerate(data.targets):
        diagnostics = answers[target].diagnostics
        assert (diagnostics["iterations"] == fits.fit.iterations[:, at]).all()
        assert (diagnostics["iterations"] >= 200).all()
        assert (diagnostics["mcem_ess"] < 2).all()
    assert (result("wmst")["far"].diagnostics["mcem_ess"] > 80).all()


def test_parameters_are_targets_in_a_simulation_and_diagnostics_otherwise():
    data, old = dataclasses.replace(specimens(), simulated=True), result("pb").old.fit
    answers, diagnostics = evaluate("epb", data), result("epb")["near"].diagnostics
    expected = {"alpha2": old.coef[1], "cov13": old.cov[0, 2], "cov22": old.cov[1, 1]}
    for name, value in (expected | {"error_variance": old.residual_variance}).items():
        assert_allclose([answers[name].estimate, diagnostics[name]], value)
    assert_allclose(diagnostics["se_alpha2"], np.sqrt(old.coef_cov[1, 1]), rtol=1e-3)
    assert set(answers) == {"near", "far", *PARAMETERS}


def test_no_method_sees_a_new_specimens_future_or_another_new_specimen():
    times = TIMES.copy()
    times[OLD:, SEEN:] += 5
    times[OLD] += 1
    for name in ("recommended", "lr", "hall", "mrao_l3", "pbst"):
        ours, changed = result(name)["far"], evaluate(name, specimens(times))["far"]
        assert_allclose(changed.upper[1], ours.upper[1], rtol=1e-12)
        assert changed.upper[0] != ours.upper[0]


@pytest.mark.parametrize("name", ["seber", "seber_l3", "erao_l3"])
def test_a_series_that_is_too_short_is_named(name):
    answer = evaluate(name, specimens(seen=3))["far"]
    assert (answer.status == Status.ERROR).all()
    assert "too short" in causes(answer)[0]


@pytest.mark.long
def test_a_singular_covariance_is_named():
    times = literal.curve(ALPHA, LENGTHS) + np.arange(OLD + 2)[:, None]
    data = specimens(times + 0.1 * np.random.default_rng(0).standard_normal(times.shape))
    statuses = {"hall": Status.BOUNDARY, "pbst": Status.BOUNDARY, "stconf": Status.ERROR}
    for name, status in statuses.items():
        answer = evaluate(name, data)["far"]
        assert answer.status[1] == status
        assert "singular" in causes(answer)[0]
    assert np.isfinite(evaluate("pbst", data)["far"].upper).all()
    assert "not positive definite" in causes(evaluate("swamy_l3", data)["far"])[0]
