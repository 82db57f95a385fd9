# The log-likelihood and the fitted values of one model, which is given as JSON.
model <- jsonlite::fromJSON(commandArgs(trailingOnly = TRUE))
name <- strsplit(model$data, "::")[[1]]
data <- data.frame(as.list(get(data(list = name[2], package = name[1]))))
data$obs <- factor(seq_len(nrow(data)))
formula <- as.formula(model$formula)
fit <- suppressWarnings(suppressMessages(if (!is.null(model$start)) {
  library(nlme)
  fixed <- as.formula(paste(paste(names(model$start), collapse = "+"), "~ 1"))
  random <- as.formula(paste("Asym ~ 1 |", model$group))
  do.call(nlme, list(formula, data, fixed, random, start = unlist(model$start)))
} else if (model$family == "gaussian") {
  lme4::lmer(formula, data, REML = FALSE)
} else {
  library(glmmTMB)
  family <- switch(model$family, negbin = "nbinom2", negbin1 = "nbinom1", model$family)
  glmmTMB(formula, data, get(family)(), as.formula(model$zeros))
}))
cat(jsonlite::toJSON(list(loglik = c(logLik(fit)), fitted = unname(c(fitted(fit)))), auto_unbox = TRUE, digits = NA))
