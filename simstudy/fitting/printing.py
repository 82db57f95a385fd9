"""A fit as text, laid out like lme4's summary."""

from math import isfinite
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from simstudy.analysis.text_rows import aligned
from simstudy.data.design import Design
from simstudy.data.structured import BETWEEN
from simstudy.families.zeros import WithZeros

if TYPE_CHECKING:
    from simstudy.fitting.result import Fit

_MOST_CORRELATIONS = 12  # coefficients, as in lme4
_ENOUGH_CLUSTERS = 40  # for z tests
_METHODS = {
    "reml": "REML",
    "ml": "maximum likelihood",
    "gee": "generalised estimating equations",
    "pl": "pseudo-likelihood",
    "laplace": "maximum likelihood (Laplace approximation)",
    "quadrature": "maximum likelihood (adaptive Gauss-Hermite quadrature)",
    "lindstrom_bates": "maximum likelihood (Lindstrom-Bates)",
    "fo": "maximum likelihood (first-order approximation, FO)",
    "foce": "maximum likelihood (first-order conditional approximation, FOCE)",
    "mcem": "Monte Carlo EM",
    "mcem_prior": "Monte Carlo EM with draws from the population",
    "nls": "least squares",
    "swamy": "Swamy's moment estimator",
    "liski_nummi": "maximum likelihood (Liski and Nummi's EM)",
}
_WARNINGS = {
    "boundary": "Boundary (singular) fit: a variance is 0, or a correlation is 1 or -1.",
    "not_converged": "WARNING: the fit did not converge. Do not rely on these figures.",
    "error": "WARNING: the fit failed. Do not rely on these figures.",
}


def describe(fit: "Fit") -> str:
    method = _METHODS["nls" if _is_least_squares(fit) else fit.method]
    heading = [f"{fit.title} fitted by {method}"]
    sections = [
        [*heading, f"Formula: {fit.formula}", *fit._preamble()],
        _criteria(fit),
        [*variances(fit), *fit._notes()],
        _sizes(fit) + _dropped(fit),
        _coefficients(fit) + _few_clusters(fit),
        _correlations(fit),
        _status(fit),
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def cautions(fit: "Fit") -> list[str]:
    """What a user must be told who sees results of the fit but not its summary."""
    return (
        [x for x in fit._preamble() if not x.startswith("Family:")] + _dropped(fit) + _status(fit)
    )


def about_the_response(design: Design) -> list[str]:
    family, lines = design.distribution, []
    if not family.linear:
        lines.append(f"Family: {family.name} ({family.link.name} link)")
    if design.success:
        lines.append(f"Success: {design.success}")
    if family.linear and np.isin(design.y, (0, 1)).all():
        lines.append("The response is 0 or 1: for a logistic model, give the family binomial.")
    if design.weights is not None:
        kind = "Known variances" if family.known_variances else "Weights"
        lines.append(f"{kind}: {design.weights_column}")
    return lines


def remarks_on_weights(design: Design) -> list[str]:
    """Where R's glm takes them as precisions."""
    if not design.counts_rows or design.distribution.discrete or np.all(design.weights == 1):
        return []
    return [
        f"In a {design.family} model a weight multiplies its row's log density, as in glmmTMB, so "
        "it counts the row that often. R's glm takes a gamma model's weights as precisions."
    ]


def further_predictors(fit: "Fit") -> list[str]:
    family, lines = fit.design.distribution, []
    if _is_least_squares(fit):
        sigma, df = fit.variance_components["sd"].iloc[0], fit.n_observations - len(fit.coef)
        lines.append(f"Residual standard error: {sigma:.4g} on {df} degrees of freedom")
    if (known := family.dispersion) and fit.dispersion_coef is not None:
        heading = f"Dispersion, as the log of {known.name} ({known.meaning})"
        lines += with_errors(heading, fit.dispersion_coef, fit.dispersion_se)
    elif known and not family.linear:
        lines.append(f"Dispersion: {known.name} = {getattr(fit, known.name):.4g}; {known.meaning}")
    if isinstance(family, WithZeros):
        lines += with_errors(family.heading, fit.zero_coef, fit.zero_se)
    return lines


def with_errors(heading: str, coef: pd.Series | None, se: pd.Series | None) -> list[str]:
    assert coef is not None
    rows = zip(coef.index, figures(coef), figures(se), strict=True)
    return [f"{heading}:", *aligned([["", "Estimate", "Std. Error"], *rows])]


def _status(fit: "Fit") -> list[str]:
    if fit.status == "boundary" and fit.message:
        return [f"Boundary (singular) fit. {fit.message}"]
    return [line for line in (_WARNINGS.get(fit.status), fit.message) if line]


def _dropped(fit: "Fit") -> list[str]:
    causes = ", ".join(f"{name}: {count}" for name, count in fit.design.missing.items())
    line = f"{fit.n_dropped} row{'s' * (fit.n_dropped != 1)} dropped for missing values"
    return [line + f" ({causes})" * bool(causes)] if fit.n_dropped else []


def figures(values: Any, digits: int = 4) -> list[str]:
    """With common decimals that give the smallest `digits` digits, unless sizes are extreme."""
    values = np.asarray(values, float)
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not sizes.size:
        return [f"{value:g}" for value in values]
    if sizes.min() < 1e-4 or sizes.max() > 1e9:
        return [f"{value:.{digits}g}" for value in values]
    if sizes.max() > 1e4 * sizes.min():
        return [figures([value], digits + 1)[0] for value in values]
    decimals = max(digits - 1 - int(np.floor(np.log10(sizes.min()))), 0)
    return [f"{value:.{decimals}f}" for value in values]


def _criteria(fit: "Fit") -> list[str]:
    if not isfinite(fit.loglik):
        return []
    deviance = "REML criterion" if fit.method == "reml" else "-2 logLik"
    values = [f"{value:.2f}" for value in (fit.aic, fit.bic, fit.loglik, -2 * fit.loglik)]
    return aligned([["AIC", "BIC", "logLik", deviance], values], labels=0)


def _is_ungrouped(fit: "Fit") -> bool:
    return not (fit.groups or fit.design.nonlinear)


def _is_least_squares(fit: "Fit") -> bool:
    design = fit.design
    return _is_ungrouped(fit) and design.distribution.linear and bool(design.one_dispersion)


def variances(fit: "Fit") -> list[str]:
    components: pd.DataFrame = fit.variance_components
    if components.empty or _is_ungrouped(fit):
        return []
    correlations = [
        " ".join(f"{value:5.2f}" for value in row) if np.ndim(row) else ""
        for row in components.get("corr", [()] * len(components))
    ]
    widest = max(map(len, correlations))
    groups = components["group"].astype(str)
    columns = [
        ["Groups", *groups.where(groups != groups.shift(), "")],
        ["Name", *components["term"].fillna("").astype(str)],
        ["Variance", *figures(components["sd"] ** 2)],
        ["Std.Dev.", *figures(components["sd"])],
        [text.ljust(widest) for text in [" Corr" * bool(widest), *correlations]],
    ]
    series = fit.design.repeated if fit.design.series_alone else None
    heading = f"Covariance within subjects ({series.structure}):" if series else "Random effects:"
    meanings = [
        f"In {effect}, Corr is {BETWEEN[effect.pattern.correlation].format(effect.of)}."
        for effect in fit.design.random
        if effect.pattern.one_sd and effect.pattern.n_angles
    ]
    return [heading, *aligned(list(zip(*columns, strict=True)), labels=2), *meanings]


def _sizes(fit: "Fit") -> list[str]:
    groups = "; ".join(f"{name}, {count}" for name, count in fit.groups.items())
    return [f"Number of obs: {fit.n_observations}" + f", groups: {groups}" * bool(groups)]


def coefficient_table(fit: "Fit") -> pd.DataFrame:
    """With p-values for a fit of a formula, if it converged."""
    table = pd.DataFrame({"estimate": fit.coef, "se": fit.se, "statistic": fit.coef / fit.se})
    gaussian = fit.design.distribution.linear
    if _converged(fit) and "satterthwaite" in fit.tests:
        table["df"] = fit.df
    if "df" in table or not gaussian or fit.design.formula.working:
        tails = 2 * stdtr(table.get("df", np.inf), -table["statistic"].abs())
        table["p"] = tails if _converged(fit) else np.nan
    return table


def _converged(fit: "Fit") -> bool:
    return fit.status in ("ok", "boundary")


def _coefficients(fit: "Fit") -> list[str]:
    if fit.coef.empty:
        return []
    table = coefficient_table(fit)
    letter = "z" if "p" in table and "df" not in table else "t"
    both = figures([*fit.coef, *fit.se])
    columns = [
        ["", *table.index],
        ["Estimate", *both[: len(table)]],
        ["Std. Error", *both[len(table) :]],
        [f"{letter} value", *(f"{ratio:.3f}" for ratio in table["statistic"])],
    ]
    by_satterthwaite = "df" in table and not _is_least_squares(fit)
    if by_satterthwaite:
        columns.insert(3, ["df", *(f"{df:.1f}" for df in table["df"])])
    if "p" in table and _converged(fit):
        tails = ("<2e-16" if p < 2e-16 else f"{p:.3g}" for p in table["p"])
        columns.append([f"Pr(>|{letter}|)", *tails])
    heading = "Fixed effects, with Satterthwaite's df:" if by_satterthwaite else "Fixed effects:"
    return [heading, *aligned(list(zip(*columns, strict=True)))]


def _few_clusters(fit: "Fit") -> list[str]:
    """Under z tests."""
    if not (fit.groups and _converged(fit)) or "satterthwaite" in fit.tests:
        return []
    name, count = min(fit.groups.items(), key=lambda group: group[1])
    if count >= _ENOUGH_CLUSTERS or fit.coef.empty or "recommended" not in fit.tests:
        return []
    return [
        f"With few clusters ({count} levels of {name}), these z tests are too liberal.",
        'Use confint("recommended"), which holds its level.',
    ]


def _correlations(fit: "Fit") -> list[str]:
    names = list(fit.coef.index)
    if fit.design.series_alone or _is_ungrouped(fit):
        return []
    if not 1 < len(names) <= _MOST_CORRELATIONS or not (fit.se > 0).all():
        return []
    matrix = fit.cov.to_numpy() / np.outer(fit.se, fit.se)
    short = [name if len(name) <= 7 else f"{name[:4]}~{name[-2:]}" for name in names]
    rows = [["", *("(Intr)" if x == "(Int~t)" else x for x in short[:-1])]]
    for index, name in list(enumerate(names))[1:]:
        cells = [f"{value + 0.0:.3f}" for value in matrix[index, :index].round(3)]
        rows.append([name, *cells, *[""] * (len(names) - 1 - index)])
    return ["Correlation of fixed effects:", *aligned(rows)]
