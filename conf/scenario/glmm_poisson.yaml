# @package _global_
study: simstudy.studies.papers.glmm.study:poisson
description: Poisson counts with a random intercept
methods: [recommended, quadrature, bp, oracle]
