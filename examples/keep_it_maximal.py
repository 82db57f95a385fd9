"""A model with intercepts only rejects too often when slopes vary (Barr et al. 2013)."""

import simstudy

maximal = "y ~ x + (x|subject) + (x|item)"
design = {"subject": 24, "item": 12, "x": {"assign": [-0.5, 0.5], "to": ["subject", "item"]}}
truth = {"coef": [0, 0], "sd": {"subject": [1, 0.5], "item": [0.5, 0.5]}, "residual_sd": 1}
analyses = {"maximal": maximal, "intercepts": "y ~ x + (1|subject) + (1|item)"}

study = simstudy.mixed_study(maximal, design=design, analyses=analyses, **truth)
result = simstudy.run(study, methods=["maximal.satterthwaite", "intercepts.satterthwaite"])
print(simstudy.table(result, measures="type_i_error", target="x"))
