"""How often 95% Wald intervals miss with 30, 50 and 100 groups, beside Maas and Hox (2005)."""

from simstudy import mixed_study, run, table

normal = {"normal": [0, 1]}
design = {"g": "groups", "row": "size", "x": normal, "z": normal | {"per": "g"}}
truth = {"coef": [1, 0.3, 0.3, 0.3], "sd": ["sd", "sd"], "residual_sd": 0.5**0.5}
sds = [(0.5 * icc / (1 - icc)) ** 0.5 for icc in (0.1, 0.2, 0.3)]
grid = {"groups": [30, 50, 100], "size": [5, 30, 50], "sd": sds}
asked = {"slope": {"contrast": "x"}, "variance": {"sd": "g", "effect": "(Intercept)"}}
study = mixed_study("y ~ x * z + (x|g)", design=design, parameters=grid, estimands=asked, **truth)

ours = table(run(study, methods="wald"), "groups", "target", "non_coverage", average=["size", "sd"])
print(ours.assign(published_slope=[0.06, 0.057, 0.05], published_variance=[0.089, 0.074, 0.06]))
