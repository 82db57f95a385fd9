description: A stepped-wedge trial whose cluster effects decay from period to period
formula: y ~ arm + factor(period) + ar1(0 + period|cluster)
design:
  cluster: clusters
  period: [1, 2, 3, 4, 5]
  arm: {stepped_wedge: [0, 1], to: cluster, over: period}
  patient: size
coef: [0, effect, 0.1, 0.2, 0.3, 0.4]
icc: {cluster: icc}
corr: {cluster: decay}
residual_sd: 1
analyses:
  intercept: y ~ arm + factor(period) + (1|cluster)
  exchangeable: y ~ arm + factor(period) + (1|cluster/period)
  ar1: y ~ arm + factor(period) + ar1(0 + period|cluster)
parameters:
  clusters: 12
  size: 30
  icc: 0.1
  decay: [1.0, 0.6]
  effect: [0.0, 0.4]
targets: [arm]
methods: [intercept.satterthwaite, intercept.cr2, exchangeable.satterthwaite, ar1.satterthwaite, ar1.kenward_roger]
