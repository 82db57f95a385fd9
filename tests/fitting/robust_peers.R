# Writes robust_peers.json: clubSandwich's tests and geepack's fits. Run it from this folder.
library(lme4)
library(nlme)
library(clubSandwich)
library(geepack)
read <- function(name) read.csv(file.path("../../../shared/data", paste0(name, ".csv")))
sleep <- transform(read("sleepstudy_gaps"), w = 1 + (Days * 7 + Subject) %% 5)
wedge <- read("stepped_wedge")
herds <- read("cbpp")
epil <- read("epil")
bacteria <- read("bacteria")
teeth <- read("orthodont")
fev <- transform(na.omit(read("fev_data")), visit = as.integer(factor(AVISIT)))

sandwiches <- function(fit, cluster, joint, ...) {
  covariances <- lapply(c(cr0 = "CR0", cr2 = "CR2", cr3 = "CR3"), function(type) {
    vcovCR(fit, cluster = cluster, type = type, ...)
  })
  test <- Wald_test(fit, constrain_zero(joint, reg_ex = TRUE), covariances$cr2, test = "HTZ")
  c(
    lapply(covariances, function(each) unname(sqrt(diag(each)))),
    list(df = coef_test(fit, covariances$cr2)$df, joint = c(test$Fstat, test$df_denom, test$p_val))
  )
}
marginal <- function(fit) {
  found <- summary(fit)
  list(
    coef = unname(coef(fit)), cr0 = found$coefficients[, 2],
    model_based = sqrt(diag(fit$geese$vbeta.naiv)),
    correlation = unname(fit$geese$alpha), scale = unname(fit$geese$gamma)
  )
}
tight <- geese.control(epsilon = 1e-10, maxit = 100)
exact <- glm.control(epsilon = 1e-13)

jsonlite::write_json(list(
  slopes = sandwiches(lmer(Reaction ~ Days + (Days | Subject), sleep), sleep$Subject, "Days"),
  weighted = sandwiches(lm(Reaction ~ Days, sleep, weights = w), sleep$Subject, "Days",
    inverse_var = TRUE
  ),
  nested = sandwiches(
    lmer(y ~ arm + period + (1 | cluster) + (1 | cluster:period), wedge[-(1:100) * 3, ]),
    wedge$cluster[-(1:100) * 3], "period"
  ),
  mmrm = sandwiches(
    gls(FEV1 ~ FEV1_BL + ARMCD + AVISIT, fev, corAR1(form = ~ visit | USUBJID)), fev$USUBJID, "AVISIT"
  ),
  mmrm_by_race = sandwiches(
    gls(FEV1 ~ FEV1_BL + ARMCD, fev, corCompSymm(form = ~ 1 | USUBJID)), fev$RACE, "ARMCD"
  ),
  trials = sandwiches(
    glm(cbind(incidence, size - incidence) ~ factor(period), binomial, herds, control = exact),
    herds$herd, "period"
  ),
  counts = sandwiches(
    glm(y ~ lbase + lage + trt, poisson, epil, control = exact), epil$subject %% 5, "trt"
  ),
  gee_gaussian = marginal(geeglm(Reaction ~ Days, gaussian, sleep,
    id = Subject, corstr = "exchangeable", control = tight
  )),
  gee_ar1 = marginal(geeglm(y ~ trt + lbase + V4, poisson, epil,
    id = subject, corstr = "ar1", control = tight
  )),
  gee_ar1_gaps = marginal(geeglm(y ~ trt + week, binomial("probit"), bacteria,
    id = factor(ID), waves = week, corstr = "ar1", control = tight
  )),
  gee_gamma = marginal(geeglm(distance ~ age + Sex, Gamma("log"), teeth,
    id = factor(Subject), corstr = "exchangeable", control = tight
  ))
), "robust_peers.json", digits = 9, auto_unbox = TRUE)
