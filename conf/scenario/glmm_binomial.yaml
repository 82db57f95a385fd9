# @package _global_
study: simstudy.studies.papers.glmm.study:binomial
description: Successes out of several trials, with a random intercept
methods: [recommended, quadrature, bp, oracle]
