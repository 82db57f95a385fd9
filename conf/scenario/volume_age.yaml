# @package _global_
study: simstudy.studies.papers.nonlinear.volume_age:study
description: NLS, FO and FOCE on the volume-age model, in bias and in forecasts
methods: [nls, fo, foce]
