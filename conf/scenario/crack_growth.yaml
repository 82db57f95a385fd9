# @package _global_
study: simstudy.studies.papers.crack.simulated:growth
description: When a partly observed crack reaches a length, in simulated specimens
methods: [recommended, lr, hall, epb, mpb, pbliski, pbmswamy, pbst, pbst_error, stconf]
replicates: 500
