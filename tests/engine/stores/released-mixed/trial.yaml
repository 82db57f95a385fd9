formula: y ~ arm + t + (1|g)
design:
  g: groups
  arm: {assign: [0, 1], to: g}
  t: [0, 1, 2]
coef: {(Intercept): 1, arm: 0.5, t: -0.3}
sd: {g: 1}
residual_sd: 1
parameters: {groups: 6}
methods: [satterthwaite]
