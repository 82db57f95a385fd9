# @package _global_
study: simstudy.studies.papers.glmm.conjugate:conjugate
description: Poisson counts with exponential cluster means (Yang, 2013, Appendix A.19)
methods: [bp, bp_naive, bp_2tr, recommended, oracle]
replicates: 1000
