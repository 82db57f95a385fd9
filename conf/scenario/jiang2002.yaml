# @package _global_
study: simstudy.studies.papers.lmm.study:nested
description: Table 1 of Jiang and Zhang (2002)
methods: [ols, eblue, lr]
level: 0.9
grid:
  - {case: [1, 2, 3, 4]}
