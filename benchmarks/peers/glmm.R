# Seconds for one fit by lme4 or glmmTMB, over the data sets in a CSV file with a column `set`.
# Arguments: the file, the formula, the family, lme4's nodes, and "fit", "bootstrap" or "alone",
# which is for data sets whose rows differ, and so cannot be refitted.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
sets <- split(data, if (is.null(data$set)) 1 else data$set)
formula <- as.formula(arguments[2])
family <- arguments[3]
by_tmb <- family %in% c("negbin", "beta")
suppressMessages(library(if (by_tmb) "glmmTMB" else "lme4", character.only = TRUE))
fit <- switch(family,
  negbin = function(rows) glmmTMB(formula, rows, family = nbinom2),
  beta = function(rows) glmmTMB(formula, rows, family = beta_family),
  gaussian = function(rows) lmer(formula, rows),
  function(rows) glmer(formula, rows, family, nAGQ = as.integer(arguments[4]))
)
quietly <- function(work) suppressWarnings(suppressMessages(work))
first <- quietly(fit(sets[[1]]))
again <- function(y) if (by_tmb) fit(replace(sets[[1]], "y", y)) else refit(first, y)
each <- function(work) sum(system.time(quietly(lapply(sets, work)))[1:2]) / length(sets)

set.seed(1)
result <- if (arguments[5] == "bootstrap") {
  list(draw = each(function(rows) again(simulate(first)[[1]])))
} else if (by_tmb || is.null(data$set) || arguments[5] == "alone") {
  list(fit = each(fit))
} else {
  list(fit = each(fit), refit = each(function(rows) again(rows$y)))
}
cat(jsonlite::toJSON(result, auto_unbox = TRUE, digits = NA), "\n")
