# Fit each data set of a CSV file (column `set`) with lmer, with mmrm, or with gls and an
# unstructured covariance. Arguments: the file, one of those three names, and the formula.
arguments <- commandArgs(trailingOnly = TRUE)
sets <- read.csv(arguments[1])
sets <- split(sets, sets$set)
formula <- as.formula(arguments[3])

fit_lmer <- function(data) {
  fit <- suppressMessages(suppressWarnings(
    lme4::lmer(formula, data, control = lme4::lmerControl(calc.derivs = FALSE))
  ))
  list(coef = unname(lme4::fixef(fit)), loglik = as.numeric(logLik(fit)))
}

fit_gls <- function(data) {
  fit <- nlme::gls(formula, data,
    correlation = nlme::corSymm(form = ~ visit | id),
    weights = nlme::varIdent(form = ~ 1 | visit),
    control = nlme::glsControl(apVar = FALSE)
  )
  list(coef = unname(coef(fit)), loglik = as.numeric(logLik(fit)))
}

fit_mmrm <- function(data) {
  fit <- mmrm::mmrm(formula, transform(data, id = factor(id), visit = factor(visit)))
  list(coef = unname(coef(fit)), loglik = as.numeric(logLik(fit)))
}

fit_one <- switch(arguments[2], lmer = fit_lmer, mmrm = fit_mmrm, gls = fit_gls)
invisible(fit_one(sets[[1]]))
seconds <- system.time(fits <- lapply(sets, fit_one))[["elapsed"]]
cat(jsonlite::toJSON(
  list(seconds = seconds / length(sets), fits = unname(fits)),
  auto_unbox = TRUE, digits = NA
), "\n")
