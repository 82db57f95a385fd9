# @package _global_
study: simstudy.studies.papers.glmm.study:negbin
description: Overdispersed (negative binomial) counts with a random intercept
methods: [recommended, quadrature, bp, oracle]
