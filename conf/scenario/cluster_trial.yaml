description: A cluster-randomised trial with a binary outcome
formula: y ~ arm + (1|clinic)
family: binomial
design:
  clinic: clinics
  arm: {assign: [0, 1], to: clinic}
  patient: {count: size, within: clinic}
coef: {(Intercept): -1, arm: effect}
icc: {clinic: icc}
parameters:
  clinics: 10
  size: 30
  icc: 0.1
  effect: [0.0, 0.7]
