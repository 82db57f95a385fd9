# @package _global_
study: simstudy.studies.papers.crack.splits:splits
description: When a partly observed crack reaches a length, over random splits of real specimens
methods: [recommended, lr, hall, epb, pbmswamy]
replicates: 100
