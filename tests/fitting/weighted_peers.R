# Writes weighted_peers.json: fits with weights or with no random term. Run it from this folder.
library(lme4)
read <- function(name) read.csv(file.path("../../../shared/data", paste0(name, ".csv")))
sleep <- transform(read("sleepstudy"), w = 1 + (seq_len(180) * 7) %% 5)
herds <- transform(read("cbpp"), share = incidence / size, w = 0.5 + herd %% 3)
epil <- transform(read("epil"), w = 0.5 + subject %% 3)
fev <- transform(read("fev_data"), visit = as.integer(factor(AVISIT)))

figures <- function(fit, coef = stats::coef(fit), ...) {
  list(
    names = names(coef), coef = unname(coef), se = unname(sqrt(diag(as.matrix(vcov(fit))))),
    loglik = c(logLik(fit)), ...
  )
}
linear <- function(fit, w) {
  new <- data.frame(Days = c(0.5, 12))
  figures(fit,
    aic = AIC(fit), bic = BIC(fit), reml = c(logLik(fit, REML = TRUE)), sigma = sigma(fit),
    p = unname(coef(summary(fit))[, 4]),
    mean = predict(fit, new, interval = "confidence", level = 0.9),
    response = predict(fit, new, interval = "prediction", level = 0.9, weights = w)
  )
}
general <- function(fit) {
  link <- predict(fit, fit$model[1:3, ], se.fit = TRUE)
  figures(fit, aic = AIC(fit), link = unname(link$fit), link_se = unname(link$se.fit), kappa = fit$theta)
}
mixed <- function(fit) {
  figures(fit, fixef(fit),
    sd = c(unname(attr(VarCorr(fit)[[1]], "stddev")), sigma(fit)), fitted = unname(fitted(fit)[1:12])
  )
}
series <- function(data, ...) {
  fit <- nlme::gls(FEV1 ~ ARMCD, data, na.action = na.omit, ..., correlation = nlme::corAR1(form = ~ visit | USUBJID))
  figures(fit, sigma = sigma(fit))
}
tight <- glm.control(epsilon = 1e-13, maxit = 100)
exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
fits <- list(
  lm = linear(lm(Reaction ~ poly(Days, 2), sleep), 1),
  lm_weighted = linear(lm(Reaction ~ poly(Days, 2), sleep, weights = w), c(0.5, 4)),
  poisson = general(glm(y ~ lbase + trt, poisson, epil, control = tight)),
  poisson_weighted = general(glm(y ~ lbase + trt, poisson, epil, weights = w, control = tight)),
  negbin = general(MASS::glm.nb(y ~ lbase + trt, epil, control = tight)),
  binary = general(glm(y > 4 ~ lbase + trt, binomial, epil, control = tight)),
  proportion = general(glm(share ~ herd, binomial, herds, weights = size, control = tight)),
  pairs_weighted = general(
    glm(cbind(incidence, size - incidence) ~ herd, binomial, herds, weights = w, control = tight)
  ),
  reml = mixed(lmer(Reaction ~ Days + (Days | Subject), sleep, weights = w, control = exact)),
  ml = mixed(lmer(Reaction ~ Days + (Days | Subject), sleep, FALSE, weights = w, control = exact)),
  ar1_weighted = series(fev, weights = nlme::varFixed(~ I(1 / WEIGHT))),
  ar1h_with_gap = series(subset(fev, visit != 3), weights = nlme::varIdent(form = ~ 1 | visit))
)
writeLines(jsonlite::toJSON(fits, digits = I(11), auto_unbox = TRUE, null = "null"), "weighted_peers.json")
