"""How many subjects show that a new arm is less than 2 points worse at week 8, with dropout?"""

from simstudy import mixed_study, plan

design = {"id": "subjects", "arm": {"assign": ["old", "new"], "to": "id"}, "week": [2, 4, 6, 8]}
design["base"] = {"normal": [0, 1], "per": "id"}
truth = {"coef": [20, 3, 0, 1, 2, 3, 0, 0, 0], "sd": [5, 6, 6.5, 7], "corr": 0.6}
week8 = {"difference": "arm", "at": {"week": 8}, "null": -2, "alternative": "greater"}
trial = {"missing": {"dropout": 0.1, "by": "id"}, "estimands": {"week8": week8}}
formula = "y ~ base + arm * factor(week) + us(factor(week) | id)"
study = mixed_study(formula, design=design, parameters={"subjects": 400}, **truth, **trial)

goal = {"power": 0.8, "level": 0.975, "target": "week8", "method": "satterthwaite"}
print(plan(study, vary="subjects", values=range(100, 1001, 2), **goal).paragraph)
