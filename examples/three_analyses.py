"""A trial in 12 unequal clinics, analysed by a mixed model, by GEE and by the clinics' means."""

import simstudy

patients = {"count": 30, "within": "clinic", "cv": 0.6}
gee = {"formula": "y ~ arm", "cluster": "clinic", "working": "exchangeable"}
study = simstudy.mixed_study(
    "y ~ arm + (1|clinic)",
    family="binomial",
    design={"clinic": 12, "arm": {"assign": [0, 1], "to": "clinic"}, "patient": patients},
    coef={"(Intercept)": -1, "arm": "effect"},
    icc={"clinic": 0.1},
    parameters={"effect": [0.0, 1.0]},
    analyses={"mixed": {"method": "reml"}, "gee": gee},
)
methods = ["mixed.between_within", "gee.wald", "gee.cr2", "gee.cluster_means", "gee.permutation"]
result = simstudy.run(study, methods=methods, targets=["arm"], replicates=2000)
print(simstudy.table(result, measures=["power", "coverage"]))
