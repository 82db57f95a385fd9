# @package _global_
study: simstudy.studies.papers.crack.splits:splits
description: The application of Emdadi Fard (2018) to Virkler's data, Table 8 and Figures 5 to 24
# wmst and mstconf cost ten times as much as all these; `simstudy tables` adds them on fewer splits.
methods: [recommended, lr, hall, pbliski, pbmswamy, epb, mpb, pbst, stconf,
          swamy_l2, swamy_l3, erao_l2, erao_l3, mrao_l2, mrao_l3]
replicates: 50
grid:
  - {observed: [15, 131]}
