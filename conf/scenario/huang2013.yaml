# @package _global_
study: simstudy.studies.papers.nonlinear.volume_age:study
description: The volume-age model of Huang, Meng and Yang (2013); see `simstudy tables huang2013`
methods: [nls, fo, foce, lindstrom_bates, foce_posterior, mismatched, oracle]
grid:
  - {positive: [true, false]}
