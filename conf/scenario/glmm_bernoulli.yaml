# @package _global_
study: simstudy.studies.papers.glmm.study:bernoulli
description: 0/1 responses with a random intercept
methods: [recommended, quadrature, bp, oracle]
