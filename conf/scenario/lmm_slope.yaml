# @package _global_
study: simstudy.studies.papers.lmm.study:slope
description: Distribution-free prediction with a random slope, a non-standard model
methods: [eblue, lr, normal, convolution, convolution_scaled]
