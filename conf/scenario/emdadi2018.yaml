# @package _global_
study: simstudy.studies.papers.crack.simulated:growth
description: The simulation of Emdadi Fard (2018), Tables 2 to 7
methods: [wmst, mstconf, mstconf_alpha, pbst, pbst_chain, pbst_error, stconf, stconf_chain, epb, mpb,
          pbliski, pbmswamy, hall, lr, recommended]
replicates: 500
