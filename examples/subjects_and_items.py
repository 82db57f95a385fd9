"""The cheapest mix of subjects and items that gives 80% power for an interaction."""

import simstudy

design = {"subject": "subjects", "item": "items", "group": {"assign": ["a", "b"], "to": "subject"}}
design["x"] = {"assign": [-0.5, 0.5], "to": "item"}
truth = {"coef": [0, 0, 0.2, 0.4], "sd": {"subject": [1, 0.3], "item": 0.5}, "residual_sd": 1}
sizes = {"subjects": range(10, 81, 2), "items": range(4, 81, 2)}
formula, asked = "y ~ group * x + (x|subject) + (1|item)", {"by_group": {"term": "group:x"}}
study = simstudy.mixed_study(formula, design=design, parameters=sizes, estimands=asked, **truth)

cost = "subjects * (20 + 0.5 * items)"  # to recruit a subject, and to show them an item
print(simstudy.plan(study, vary=sizes, cost=cost, power=0.8, method="satterthwaite"))
