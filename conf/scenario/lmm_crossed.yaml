# @package _global_
study: simstudy.studies.papers.lmm.study:crossed
description: Distribution-free prediction with two crossed random intercepts
methods: [ols, eblue, lr, normal, convolution]
