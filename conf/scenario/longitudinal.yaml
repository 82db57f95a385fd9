description: Two arms followed over time, where subjects who do badly drop out
formula: y ~ arm * time + (time|subject)
design:
  subject: subjects
  arm: {assign: [0, 1], to: subject}
  time: [0, 1, 2, 3, 4]
coef: {(Intercept): 20, arm: 0, time: -1, "arm:time": effect}
sd: {subject: [3, 1]}
corr: {subject: -0.2}
residual_sd: 2
missing: {dropout: dropout, by: subject, odds_ratio: 1.2}
parameters:
  subjects: 60
  dropout: 0.1
  effect: [0.0, -0.8]
methods: [wald, satterthwaite, kenward_roger]
