# @package _global_
study: simstudy.studies.papers.lmm.study:split
description: Distribution-free prediction in a model that splits into two standard ones
methods: [ols, eblue, lr, normal]
