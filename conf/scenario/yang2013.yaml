# @package _global_
study: simstudy.studies.papers.glmm.study:any_family
description: The 112 GLMM cells of Yang (2013), with a method for each published column
methods: [pl, laplace, quadrature, bp, bp_naive, bp_2tr, blp, blp_naive, hpd,
          pl_boot, laplace_boot, quadrature_boot, bp_boot, bp_naive_boot, blp_boot, blp_naive_boot,
          recommended, oracle]
replicates: 1000
grid:
  - {family: negbin, m: [10, 20], n: [5, 10], kappa: [1, 2, 5], beta: [1, 2], sigma: [0.2, 0.4],
     # The dissertation has no HPD interval for this family.
     methods: [pl, laplace, quadrature, bp, bp_naive, bp_2tr, blp, blp_naive,
               pl_boot, laplace_boot, quadrature_boot, bp_boot, bp_naive_boot, blp_boot, blp_naive_boot,
               recommended, oracle]}
  - {family: poisson, m: [10, 20], n: [5, 10], beta: [1, 1.5, 2, 2.5], sigma: [0.2, 0.4]}
  - {family: bernoulli, m: [10, 20], n: [5, 10], beta: [-2.5, -0.5, 0.5, 2], sigma: [0.2, 2]}
