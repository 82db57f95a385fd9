"""With few clusters Wald's z rejects a true null too often, and a t test does much better."""

import simstudy

study = simstudy.mixed_study(
    "y ~ arm + (1|clinic)",
    family="binomial",
    design={"clinic": 6, "arm": {"assign": [0, 1], "to": "clinic"}, "patient": 30},
    coef={"(Intercept)": 0, "arm": 0},
    icc={"clinic": 0.1},
)
result = simstudy.run(study, methods=["wald", "between_within"], replicates=4000)
print(simstudy.table(result, measures="type_i_error", target="arm"))
