"""Examples of lme4, glmmTMB, nlme and mlmRev: `python -m validation.check_r_examples`.

Each is fitted by maximum likelihood: in R by lmer, by glmmTMB or by nlme. They agree if our
log-likelihood is within 0.01 of R's or above it, and the fitted values differ by less than a
hundredth of the response's standard deviation. That holds whatever the contrasts.
"""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

import simstudy
from validation.parallel import each
from validation.r_data import r_data

_CBPP = "cbind(incidence, size - incidence) ~ period + (1|herd)"
_USE = "use ~ age + I(age^2) + urban + livch + "
_LINEAR = [
    ("lme4::sleepstudy", "Reaction ~ Days + (Days|Subject)"),
    ("lme4::sleepstudy", "Reaction ~ Days + (Days||Subject)"),
    ("lme4::Dyestuff", "Yield ~ 1 + (1|Batch)"),
    ("lme4::Dyestuff2", "Yield ~ 1 + (1|Batch)"),
    ("lme4::Penicillin", "diameter ~ (1|plate) + (1|sample)"),
    ("lme4::Pastes", "strength ~ 1 + (1|batch/cask)"),
    ("lme4::cake", "angle ~ recipe * temperature + (1|recipe:replicate)"),
    ("nlme::Orthodont", "distance ~ age + (age|Subject)"),
    ("nlme::Orthodont", "distance ~ age + Sex + (1|Subject)"),
    ("nlme::Rail", "travel ~ 1 + (1|Rail)"),
    ("nlme::ergoStool", "effort ~ Type + (1|Subject)"),
    ("nlme::Machines", "score ~ Machine + (1|Worker/Machine)"),
    ("nlme::Machines", "score ~ Machine + (0 + Machine|Worker)"),
    ("nlme::Oats", "yield ~ ordered(nitro) * Variety + (1|Block/Variety)"),
    ("nlme::Pixel", "pixel ~ day + I(day^2) + (day|Dog) + (1|Dog:Side)"),
    ("nlme::BodyWeight", "weight ~ Time * Diet + (Time|Rat)"),
    ("nlme::Oxide", "Thickness ~ 1 + (1|Lot/Wafer)"),
    ("mlmRev::Oxboys", "height ~ poly(age, 4) + (age + I(age^2)|Subject)"),
    ("mlmRev::Exam", "normexam ~ standLRT + sex + schgend + (1|school)"),
    ("mlmRev::Hsb82", "mAch ~ meanses * cses + sector * cses + (cses|school)"),
    ("mlmRev::Chem97", "score ~ gcsecnt + (1|school) + (1|lea)"),
    ("mlmRev::ScotsSec", "attain ~ verbal * sex + (1|primary) + (1|second)"),
    ("mlmRev::Early", "cog ~ I(age - 0.5) * trt + (I(age - 0.5)|id)"),
    ("mlmRev::egsingle", "math ~ year * size + female + (1|childid) + (1|schoolid)"),
]
_GENERALISED = [
    ("lme4::cbpp", _CBPP, "binomial"),
    ("lme4::cbpp", f"{_CBPP} + (1|obs)", "binomial"),
    ("lme4::cbpp", _CBPP, "betabinomial"),
    ("lme4::VerbAgg", "r2 ~ Anger + Gender + btype + situ + (1|id) + (1|item)", "binomial"),
    (
        "lme4::grouseticks",
        "TICKS ~ YEAR + cHEIGHT + (1|BROOD) + (1|INDEX) + (1|LOCATION)",
        "poisson",
    ),
    ("lme4::Arabidopsis", "total.fruits ~ nutrient * amd + rack + status + (1|popu/gen)", "negbin"),
    ("glmmTMB::Salamanders", "count ~ mined + (1|site)", "poisson", "~ mined"),
    ("glmmTMB::Salamanders", "count ~ spp + mined + (1|site)", "negbin", "~ spp + mined"),
    (
        "glmmTMB::Salamanders",
        "count ~ spp + mined + (1|site)",
        "truncated_poisson",
        "~ spp + mined",
    ),
    (
        "glmmTMB::Owls",
        "SiblingNegotiation ~ FoodTreatment * SexParent + (1|Nest) + offset(log(BroodSize))",
        "negbin1",
        "~ 1",
    ),
    ("glmmTMB::epil2", "y ~ Base * trt + Age + Visit + (Visit|subject)", "negbin"),
    ("mlmRev::Contraception", _USE + "(1|district)", "binomial"),
    ("mlmRev::Contraception", _USE + "(urban|district)", "binomial"),
    ("mlmRev::guImmun", "immun ~ kid2p + mom25p + ord + ethn + rural + (1|comm/mom)", "binomial"),
    ("mlmRev::Mmmec", "deaths ~ uvb + offset(log(expected)) + (1|nation/region)", "poisson"),
]
_NONLINEAR = [
    (
        "datasets::Loblolly",
        "height ~ Asym + (R0 - Asym) * exp(-exp(lrc) * age)",
        "Seed",
        {"Asym": 103, "R0": -8.5, "lrc": -3.3},
    ),
    (
        "datasets::Orange",
        "circumference ~ Asym / (1 + exp((xmid - age) / scal))",
        "Tree",
        {"Asym": 192, "xmid": 727, "scal": 348},
    ),
]


def _in_r(**model: Any) -> dict[str, Any]:
    script = Path(__file__).with_name("r_example.R")
    return json.loads(subprocess.check_output(["Rscript", script, json.dumps(model)]))


def _outcome(name: str, formula: str, family: str = "gaussian", more: Any = None) -> str:
    data = r_data(name)
    try:
        if isinstance(more, dict):
            fit = simstudy.fit_nonlinear(formula, data, group=family, start=more, random="Asym")
            theirs = _in_r(data=name, formula=formula, group=family, start=more)
        else:
            method = "ml" if family == "gaussian" else "laplace"
            counts = family.removeprefix("truncated_")
            zeros = {"zero_inflation" if counts == family else "hurdle": more}
            fit = simstudy.fit(formula, data, counts, method, **zeros)
            theirs = _in_r(data=name, formula=formula, family=family, zeros=more or "~ 0")
    except simstudy.SimstudyError as error:
        return f"refused: {str(error)[:60]}"
    gain, fitted = fit.loglik - theirs["loglik"], fit.fitted()
    response = data[formula.split()[0]] if isinstance(more, dict) else fitted + fit.residuals()
    apart = np.abs(fitted - theirs["fitted"]).max() / response.std()
    agrees = fit.status in ("ok", "boundary") and (gain > 0.01 or (gain > -0.01 and apart < 0.01))
    return f"{'agrees' if agrees else 'DIFFERS'} ({fit.status}, {gain:+.4f}, {apart:.4f})"


def main() -> int:
    models = [*_LINEAR, *_GENERALISED, *_NONLINEAR]
    outcomes = each(_outcome, models)
    for model, outcome in zip(models, outcomes, strict=True):
        print(f"{outcome:<40} {model[0]}: {', '.join(map(str, model[1:3]))}")
    agree = sum(outcome.startswith("agrees") for outcome in outcomes)
    print(f"{agree} of {len(models)} run and agree.")
    return int(agree < 0.9 * len(models))


if __name__ == "__main__":
    sys.exit(main())
