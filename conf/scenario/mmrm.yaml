# @package _global_
study: simstudy.studies.papers.mmrm.study:trial
description: Intervals of an MMRM in a two-arm trial with dropout
