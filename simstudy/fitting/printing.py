"""A fit as text, laid out like lme4's summary."""

from collections.abc import Sequence
from math import isfinite
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

_MOST_CORRELATIONS = 12  # coefficients, as in lme4
_METHODS = {
    "reml": "REML",
    "ml": "maximum likelihood",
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


def describe(fit: Any) -> str:
    method = getattr(fit, "fitted_by", _METHODS.get(fit.method, fit.method))
    heading = [f"{fit.title} fitted by {method}"]
    sections = [
        [*heading, f"Formula: {fit.formula}", *fit._preamble()],
        _criteria(fit),
        [*_variances(fit), *fit._notes()],
        _sizes(fit) + _dropped(fit),
        _coefficients(fit),
        _correlations(fit),
        _status(fit),
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def cautions(fit: Any) -> list[str]:
    """What a user must be told who sees results of the fit but not its summary."""
    return (
        [x for x in fit._preamble() if not x.startswith("Family:")] + _dropped(fit) + _status(fit)
    )


def _status(fit: Any) -> list[str]:
    if fit.status == "boundary" and fit.message:
        return [f"Boundary (singular) fit. {fit.message}"]
    return [line for line in (_WARNINGS.get(fit.status), fit.message) if line]


def _dropped(fit: Any) -> list[str]:
    causes = ", ".join(f"{name}: {count}" for name, count in fit._missing().items())
    line = f"{fit.n_dropped} row{'s' * (fit.n_dropped != 1)} dropped for missing values"
    return [line + f" ({causes})" * bool(causes)] if fit.n_dropped else []


def aligned(rows: Sequence[Sequence[str]], labels: int = 1) -> list[str]:
    """Columns of text: the first `labels` flush left, the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if index < labels else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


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


def _criteria(fit: Any) -> list[str]:
    if not isfinite(fit.loglik):
        return []
    deviance = "REML criterion" if fit.method == "reml" else "-2 logLik"
    values = [f"{value:.2f}" for value in (fit.aic, fit.bic, fit.loglik, -2 * fit.loglik)]
    return aligned([["AIC", "BIC", "logLik", deviance], values], labels=0)


def _repeated(fit: Any) -> Any:
    return fit.design.repeated if hasattr(fit, "design") else None


def _is_ungrouped(fit: Any) -> bool:
    return hasattr(fit, "design") and not fit.groups


def _variances(fit: Any) -> list[str]:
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
    series = _repeated(fit)
    heading = f"Covariance within subjects ({series.structure}):" if series else "Random effects:"
    return [heading, *aligned(list(zip(*columns, strict=True)), labels=2)]


def _sizes(fit: Any) -> list[str]:
    groups = "; ".join(f"{name}, {count}" for name, count in fit.groups.items())
    return [f"Number of obs: {fit.n_observations}" + f", groups: {groups}" * bool(groups)]


def coefficient_table(fit: Any) -> pd.DataFrame:
    """With p-values for a fit of a formula, if it converged."""
    table = pd.DataFrame({"estimate": fit.coef, "se": fit.se, "statistic": fit.coef / fit.se})
    gaussian = getattr(fit, "family", "gaussian") == "gaussian"
    if _converged(fit) and gaussian and hasattr(fit, "design"):
        table["df"] = fit.df
    if "df" in table or not gaussian:
        tails = 2 * stdtr(table.get("df", np.inf), -table["statistic"].abs())
        table["p"] = tails if _converged(fit) else np.nan
    return table


def _converged(fit: Any) -> bool:
    return fit.status in ("ok", "boundary")


def _coefficients(fit: Any) -> list[str]:
    table = coefficient_table(fit)
    letter = "z" if "p" in table and "df" not in table else "t"
    both = figures([*fit.coef, *fit.se])
    columns = [
        ["", *table.index],
        ["Estimate", *both[: len(table)]],
        ["Std. Error", *both[len(table) :]],
        [f"{letter} value", *(f"{ratio:.3f}" for ratio in table["statistic"])],
    ]
    by_satterthwaite = "df" in table and not _is_ungrouped(fit)
    if by_satterthwaite:
        columns.insert(3, ["df", *(f"{df:.1f}" for df in table["df"])])
    if "p" in table and _converged(fit):
        tails = ("<2e-16" if p < 2e-16 else f"{p:.3g}" for p in table["p"])
        columns.append([f"Pr(>|{letter}|)", *tails])
    heading = "Fixed effects, with Satterthwaite's df:" if by_satterthwaite else "Fixed effects:"
    return [heading, *aligned(list(zip(*columns, strict=True)))]


def _correlations(fit: Any) -> list[str]:
    names = list(fit.coef.index)
    if _repeated(fit) or _is_ungrouped(fit):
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
