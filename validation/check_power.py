"""A power curve from the sleep study, beside a plain loop over lmerTest.

`python -m validation.check_power` fails if they differ by over three standard errors.
"""

import subprocess
import sys
import tempfile

import numpy as np

import simstudy
from validation.r_data import r_data

_FORMULA, _SLOPE, _SUBJECTS, _R_SETS = "Reaction ~ Days + (Days|Subject)", 4.0, [6, 12, 24], 400
_LOOP = f"""
suppressMessages(library(lmerTest)); set.seed(1)
pilot <- lmer({_FORMULA}, sleepstudy)
for (m in c({", ".join(map(str, _SUBJECTS))})) cat(mean(replicate({_R_SETS}, {{
  d <- expand.grid(Days = 0:9, Subject = seq_len(m))
  b <- MASS::mvrnorm(m, c(fixef(pilot)[1], {_SLOPE}), VarCorr(pilot)$Subject)[d$Subject, ]
  d$Reaction <- rnorm(nrow(d), b[, 1] + b[, 2] * d$Days, sigma(pilot))
  suppressWarnings(suppressMessages(coef(summary(lmer({_FORMULA}, d)))["Days", 5])) <= 0.05
}})), "")
"""


def main() -> int:
    theirs = np.array(
        subprocess.check_output(["Rscript", "-"], input=_LOOP.encode()).split(), float
    )
    pilot = simstudy.fit(_FORMULA, r_data("lme4::sleepstudy"))
    study = simstudy.mixed_study(pilot, coef={"Days": _SLOPE})
    with tempfile.TemporaryDirectory() as out:
        keys = {"methods": ["satterthwaite"], "replicates": 10_000, "workers": 1, "out": out}
        summary = simstudy.run(study, clusters=_SUBJECTS, **keys).summary()
    ours = summary.query("target == 'Days' and measure == 'power'")
    z = (ours["estimate"] - theirs) / np.sqrt(ours["mcse"] ** 2 + theirs * (1 - theirs) / _R_SETS)
    print(
        ours[["clusters", "estimate", "mcse"]].assign(lmerTest=theirs, z=z).to_string(index=False)
    )
    return int(abs(z).max() > 3)


if __name__ == "__main__":
    sys.exit(main())
