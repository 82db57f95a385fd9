description: A random-effects meta-analysis, with the interval for a new study's effect
formula: yi ~ 1 + (1|study)
variances: vi
design:
  study: studies
  vi: {assign: [0.1, 0.02, 0.4, 0.05, 0.2], to: study}
coef: {(Intercept): effect}
sd: {study: tau}
parameters:
  studies: [5, 10, 20]
  tau: [0.15, 0.3, 0.6]
  effect: 0.0
methods: [higgins_thompson_spiegelhalter, recommended]
targets: [mu_new]
