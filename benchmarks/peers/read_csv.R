# Seconds for read.csv on a file.
cat(system.time(read.csv(commandArgs(trailingOnly = TRUE)[1]))[["elapsed"]], "\n")
