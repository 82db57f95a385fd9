"""Held-out coverage and interval score on R's data sets: `python -m validation.check_real_data`."""

import logging

import simstudy
from simstudy.checking.held_out import Trial, leave_groups_out, leave_rows_out
from validation.parallel import each
from validation.r_data import r_data

_MOST_GROUPS = 30
MODELS = [
    ("lme4::sleepstudy", "Reaction ~ Days + (Days|Subject)", "gaussian"),
    ("lme4::Penicillin", "diameter ~ (1|plate) + (1|sample)", "gaussian"),
    ("nlme::Orthodont", "distance ~ age + Sex + (1|Subject)", "gaussian"),
    ("nlme::Oxboys", "height ~ age + (age|Subject)", "gaussian"),
    ("nlme::Milk", "protein ~ Time + Diet + (1|Cow)", "gaussian"),
    ("datasets::ChickWeight", "weight ~ Time * Diet + (1|Chick)", "gaussian"),
    ("mlmRev::Exam", "normexam ~ standLRT + sex + (1|school)", "gaussian"),
    ("MASS::epil", "y ~ lbase + trt + V4 + (1|subject)", "poisson"),
    ("lme4::grouseticks", "TICKS ~ YEAR + cHEIGHT + (1|BROOD)", "poisson"),
    (
        "glmmTMB::Owls",
        "SiblingNegotiation ~ FoodTreatment + offset(logBroodSize) + (1|Nest)",
        "poisson",
    ),
    ("glmmTMB::Salamanders", "count ~ spp + mined + (1|site)", "negbin"),
    ("lme4::cbpp", "cbind(incidence, size - incidence) ~ period + (1|herd)", "binomial"),
]


def _row(name: str, formula: str, family: str) -> str:
    logging.disable(logging.WARNING)
    fit = simstudy.fit(formula, r_data(name), family)
    trial = Trial(
        ["normal" if family == "gaussian" else fit.method, "recommended", "conformal"], 0.95
    )
    cells = [name.partition("::")[2], family]
    for held in leave_rows_out(fit, trial), leave_groups_out(fit, trial, _MOST_GROUPS):
        for row in held.table.to_dict("records"):
            text = f"{row['coverage']:.3f}, {row['score']:#.3g}".rstrip(".")
            best = row["score"] == held.table["score"].min()
            cells.append(
                "too few" if row["method"] in held.refused else f"**{text}**" if best else text
            )
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    print(*each(_row, MODELS), sep="\n")
