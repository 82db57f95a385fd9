# The clock before and after some glmer fits of the epil model, and its coefficients.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
epil <- read.csv(arguments[1])
fit <- function() glmer(y ~ lbase + lage + V4 + trt + (1 | subject), epil, poisson)
first <- fit()
start <- Sys.time()
for (i in seq_len(as.integer(arguments[2]))) fit()
clock <- as.numeric(c(start, Sys.time()))
cat(jsonlite::toJSON(
  list(clock = clock, coef = unname(fixef(first))),
  auto_unbox = TRUE, digits = NA
), "\n")
