# Seconds for one glmer fit of the epil model, and its coefficients.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
epil <- read.csv(arguments[1])
fit <- function() glmer(y ~ lbase + lage + V4 + trt + (1 | subject), epil, poisson)
first <- fit()
fits <- as.integer(arguments[2])
seconds <- system.time(for (i in seq_len(fits)) fit())[["elapsed"]] / fits
cat(jsonlite::toJSON(
  list(seconds = seconds, coef = unname(fixef(first))),
  auto_unbox = TRUE, digits = NA
), "\n")
