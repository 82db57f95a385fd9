# @package _global_
study: simstudy.studies.papers.lmm.study:nested
description: Distribution-free prediction in a model with a random intercept
methods: [ols, eblue, lr, normal]
