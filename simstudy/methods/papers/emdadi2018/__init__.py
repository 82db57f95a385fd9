"""The methods for a partly observed crack: those of Emdadi Fard (2018), and `recommended`."""

from simstudy.methods.papers.emdadi2018 import closed_form, sampled
from simstudy.methods.papers.emdadi2018.fits import SHARED
from simstudy.methods.papers.steps import Step, Steps
from simstudy.study import Parameter, Settings

_NONLINEAR = [
    Step(
        "recommended",
        closed_form.recommended,
        "Ridge regressions on the recent growth, calibrated by leaving out specimens",
    ),
    Step("lr", closed_form.lr, "Regression of the future time on the last observed one"),
    Step(
        "hall", closed_form.hall, "Hall and Clutter's best linear predictor in the linearised model"
    ),
    Step(
        "epb", closed_form.epb, "The old specimens' mean curve; it ignores the new specimen's past"
    ),
    Step("mpb", closed_form.mpb, "The mean curve of a fit that includes the new specimen"),
    Step("pbliski", closed_form.pbliski, "Liski and Nummi's method on the linearised model"),
    Step("pbmswamy", closed_form.pbmswamy, "mSwamy on the linearised model"),
    Step("seber", closed_form.seber, "Gauss-Newton on the new specimen alone"),
    Step(
        "pbst",
        sampled.pbst,
        "Posterior quantiles of the new specimen's curve, without the measurement error",
    ),
    Step("pbst_error", sampled.pbst_error, "PBSt with the measurement error"),
    Step("pbst_chain", sampled.pbst_chain, "PBSt from the thesis's random-walk chain"),
    Step(
        "stconf",
        sampled.stconf,
        "The union of PBSt over a confidence ellipsoid; nominally level squared",
    ),
    Step(
        "stconf_chain",
        sampled.stconf_chain,
        "StConf from the thesis's random-walk chain, one for each point",
    ),
    Step(
        "wmst",
        sampled.on_fit("adaptive_mcem", sampled.wmst),
        "Quantiles of curves from the MCEM fit's population; the limits ignore the past",
    ),
    Step(
        "mstconf",
        sampled.on_fit("adaptive_mcem", sampled.mstconf),
        "The union of WmSt over a Bonferroni box; nominally 2 level - 1",
    ),
    Step(
        "mstconf_alpha",
        sampled.on_fit("adaptive_mcem", sampled.mstconf_alpha),
        "mStConf with only alpha varied over the box",
    ),
    Step(
        "wmst_prior",
        sampled.on_fit("prior_mcem", sampled.wmst),
        "wmst on the thesis's MCEM, with draws from the prior",
    ),
    Step(
        "mstconf_prior",
        sampled.on_fit("prior_mcem", sampled.mstconf),
        "mstconf on the thesis's MCEM, with draws from the prior",
    ),
    Step(
        "mstconf_alpha_prior",
        sampled.on_fit("prior_mcem", sampled.mstconf_alpha),
        "mstconf_alpha on the thesis's MCEM, with draws from the prior",
    ),
]
_LINEAR = {
    "seber": (closed_form.seber_linear, "Least squares on the new specimen alone"),
    "swamy": (closed_form.swamy, "Swamy's mean of the old specimens' fits"),
    "mswamy": (closed_form.mswamy, "A weighted mean of Swamy's and Seber's predictions"),
    "erao": (closed_form.erao, "Rao's shrinkage predictor, with parameters from the old specimens"),
    "mrao": (closed_form.mrao, "Rao's shrinkage predictor, with parameters from all specimens"),
    "liski": (closed_form.liski, "Liski and Nummi's EM fit and best linear predictor"),
}
_OPTIONS = {
    "draws": Parameter(
        5000, "M: simulated curves, and draws of the thesis's MCEM", at_least=100, at_most=1_000_000
    ),
    "candidates": Parameter(100, "L: candidates in each SIR step", at_least=1, at_most=100_000),
    "max_draws": Parameter(
        None,
        "lets the thesis's MCEM raise M this far, by Booth and Hobert",
        kind=int,
        at_least=100,
        at_most=1_000_000,
    ),
    "adaptive_draws": Parameter(
        320, "the most draws a specimen in adaptive MCEM", at_least=100, at_most=100_000
    ),
    "set_points": Parameter(
        None,
        "points of the confidence set: 35 in StConf, 50 in mStConf",
        kind=int,
        at_least=1,
        at_most=10_000,
    ),
}
METHODS = Steps(
    [
        *_NONLINEAR,
        *(
            Step(f"{name}_{model}", closed_form.on_model(model, function), description)
            for name, (function, description) in _LINEAR.items()
            for model in ("l2", "l3")
        ),
    ],
    SHARED,
    _OPTIONS,
)
SIMULATION_METHODS = Steps(
    [
        *METHODS.entries,
        Step(
            "wmst_prior_far",
            sampled.wmst_prior_far,
            "The parameters only, from the thesis's MCEM with the far observation missing",
        ),
    ],
    SHARED,
    _OPTIONS,
)
# Three random effects need four specimens, and leaving one out needs one more.
FEWEST_OLD = 5


def memory(settings: Settings, *, old: int, new: int, points: int, horizons: int) -> float:
    """The largest of the fits' working arrays, and the samples that are kept, in bytes."""
    draws = max(settings["draws"], settings["max_draws"] or 0)
    fitting = (
        old * max(30 * points, 6 * draws, 30 * settings["adaptive_draws"]) + 3 * points * draws
    )
    predicting = draws * (6 * (settings["set_points"] or 50) + 4 * horizons)
    kept = new * (5 * draws + old * (200 + 10 * horizons))
    return 8 * (fitting + predicting + kept)
