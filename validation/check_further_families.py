"""Ordinal responses, hurdles and dispersion formulas: against R, and the coverage of intervals.

`fits` takes 300 data sets of each cell in one batch, and counts the failures. R fits the first few
and every one that failed here. Times are of the processor, without compilation.

    python -m validation.check_further_families fits|coverage [cell ...]
"""

import sys
import tempfile
import time
from functools import partial

import numpy as np

import simstudy
from simstudy.numerics import threefry
from validation.check_structures import PEERS, SETS, Cell, in_r
from validation.parallel import keep_to_one_core

FORMULA = "y ~ arm + x + (1|clinic)"
METHODS = ["wald", "laplace", "recommended"]


def cell(family: str, call: str, model: dict, truth: dict, clinics: int, alike: bool) -> Cell:
    """With `alike`, x is a clinic's own, so its 30 rows pool. Otherwise it has 12 unlike rows."""
    size = 30 if alike else 12
    x = np.random.default_rng(1).normal(size=clinics * size)
    design = {
        "clinic": np.repeat(range(clinics), size),
        "x": x[::size].repeat(size) if alike else x,
    }
    design["arm"] = design["clinic"] % 2
    study = simstudy.mixed_study(FORMULA, family, method="laplace", design=design, **model, **truth)
    fit = partial(simstudy.fit, FORMULA, family=family, method="laplace", **model)
    return Cell(study, fit, "ordinal" if family == "ordinal" else "glmmTMB", call)


def ordinal(link: str, thresholds: list[float], clinics: int = 12, alike: bool = False) -> Cell:
    theirs = link.replace("cloglog", "loglog")  # clmm 2022.11.16 swaps them; clm does not
    call = f"clmm({FORMULA}, transform(d, y = ordered(y)), link = '{theirs}')"
    truth = {"coef": [0.5, 0.4], "sd": [0.5], "thresholds": thresholds}
    return cell("ordinal", call, {"link": link}, truth, clinics, alike)


def zeros(keyword: str, family: str, theirs: str, clinics: int = 12, alike: bool = False) -> Cell:
    part = "~ arm + (1|clinic)"
    truth = {"coef": [0.7, 0.3, 0.3], "zero_coef": [-0.8, 0.5], "sd": {"clinic": [0.4, 0.7]}}
    truth |= {"kappa": 2} if family == "negbin" else {}
    call = f"glmmTMB({FORMULA}, d, {theirs}, {part})"
    return cell(family, call, {keyword: part}, truth, clinics, alike)


def dispersion(family: str, theirs: str, clinics: int = 12) -> Cell:
    truth = {"coef": [0.7, 0.3, 0.3], "dispersion_coef": [1.5, -1], "sd": [0.4]}
    call = f"glmmTMB({FORMULA}, d, {theirs}, dispformula = ~arm)"
    return cell(family, call, {"dispersion": "~ arm"}, truth, clinics, False)


RARE_ENDS = [-4.5, -1, 1, 4.5]  # so that many data sets lack a category
CELLS = {
    "ordinal": partial(ordinal, "logit", RARE_ENDS),
    "ordinal_alike": partial(ordinal, "logit", RARE_ENDS, alike=True),
    "ordinal_large": partial(ordinal, "logit", RARE_ENDS, 120),
    "probit": partial(ordinal, "probit", [-2.5, -0.5, 0.5, 2.5]),
    "cloglog": partial(ordinal, "cloglog", [-4, -1, 0.3, 1.8]),
    "hurdle": partial(zeros, "hurdle", "poisson", "truncated_poisson"),
    "hurdle_alike": partial(zeros, "hurdle", "poisson", "truncated_poisson", alike=True),
    "hurdle_large": partial(zeros, "hurdle", "poisson", "truncated_poisson", 120),
    "hurdle_negbin": partial(zeros, "hurdle", "negbin", "truncated_nbinom2"),
    "inflated": partial(zeros, "zero_inflation", "poisson", "poisson"),
    "dispersion": partial(dispersion, "negbin", "nbinom2"),
    "dispersion_large": partial(dispersion, "negbin", "nbinom2", 120),
    "dispersion_gamma": partial(dispersion, "gamma", "Gamma('log')"),
}


def fits(name: str) -> None:
    own, is_large = CELLS[name](), "large" in name
    table = own.truth.sample()
    keys = threefry.split(threefry.from_seed(1), 32 if is_large else SETS)[:, 0]
    y = own.truth.simulate(keys)[0].y
    # Each possible response must be in the table that fixes the model.
    model = own.fit(table.assign(y=np.resize(np.unique(y), len(table))))._model
    model.with_responses(y[:2]).fit("laplace")
    started = time.process_time()
    found = model.with_responses(y).fit("laplace")
    seconds = (time.process_time() - started) / len(y)
    failed = np.flatnonzero(~found.scored)
    line = f"{name}: {1e3 * seconds:.2f} ms a fit; {len(failed)} of {len(y)} failed"
    line += f", {np.sum(found.status == simstudy.Status.BOUNDARY)} at a boundary"
    if not is_large:
        some = np.union1d(np.arange(PEERS), failed)
        loglik, theirs = in_r(own, table, y[some])
        ahead = np.where(found.scored[some], found.loglik[some] - loglik, np.nan)
        line += (
            f". {own.package}: {np.median(theirs) / seconds:.0f} times as long; "
            f"{np.isnan(loglik).sum()} of {len(some)} failed; our log-likelihood is higher by "
            f"{np.nanmin(ahead):.4f} to {np.nanmax(ahead):.4f}"
        )
    print(line, flush=True)


def coverage(name: str) -> None:
    with tempfile.TemporaryDirectory() as out:
        result = simstudy.run(
            CELLS[name]().truth, methods=METHODS, replicates=500, out=out, workers=1
        )
        summary = result.summary().query("measure == 'coverage'")
    print(
        name, summary.pivot(index="method", columns="target", values="estimate").round(3), sep="\n"
    )


if __name__ == "__main__":
    keep_to_one_core()
    for each in sys.argv[2:] or CELLS:
        {"fits": fits, "coverage": coverage}[sys.argv[1]](each)
