description: Subjects crossed with items, analysed with and without their random slopes
formula: y ~ x + (x|subject) + (x|item)
design:
  subject: subjects
  item: items
  x: {assign: [-0.5, 0.5], to: [subject, item]}
coef: {(Intercept): 0, x: effect}
sd: {subject: [1, slope_sd], item: [0.5, slope_sd]}
residual_sd: 1
analyses:
  maximal: y ~ x + (x|subject) + (x|item)
  intercepts: y ~ x + (1|subject) + (1|item)
parameters:
  subjects: 24
  items: 12
  slope_sd: 0.5
  effect: [0.0, 0.5]
methods: [maximal.satterthwaite, intercepts.satterthwaite]
