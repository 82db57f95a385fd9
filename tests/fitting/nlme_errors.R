# nlme's fits of its own examples with correlated or unequal errors, with their data, as JSON.
suppressMessages(library(nlme))
control <- nlmeControl(maxIter = 200, msMaxIter = 500, pnlsMaxIter = 20, pnlsTol = 1e-4, tolerance = 1e-7)
natural <- function(part) if (is.null(part)) NA else unname(coef(part, unconstrained = FALSE))
described <- function(fit, data) list(
  data = as.data.frame(lapply(data, function(x) if (is.factor(x)) as.character(x) else x)),
  coef = unname(if (inherits(fit, "nlme")) fixef(fit) else coef(fit)),
  se = unname(sqrt(diag(vcov(fit)))), loglik = as.numeric(fit$logLik), df = attr(logLik(fit), "df"),
  sigma = fit$sigma, fitted = as.vector(fitted(fit)),
  correlation = natural(fit$modelStruct$corStruct), power = natural(fit$modelStruct$varStruct)
)
ovary <- nlme(
  follicles ~ A + B * sin(2 * pi * w * Time) + C * cos(2 * pi * w * Time), Ovary,
  fixed = A + B + C + w ~ 1, random = A ~ 1, start = c(12, -3, -1, 1),
  correlation = corCAR1(form = ~Time), control = control
)
logistic <- weight ~ Asym / (1 + exp((xmid - Time) / scal))
soybean <- nlme(
  logistic, Soybean, fixed = Asym + xmid + scal ~ 1, random = pdDiag(Asym + xmid ~ 1),
  start = c(19, 55, 8), weights = varPower(), control = control
)
both <- nlme(
  logistic, Soybean, fixed = Asym + xmid + scal ~ 1, random = Asym ~ 1, start = c(19, 55, 8),
  weights = varPower(), correlation = corCAR1(0.8, form = ~Time), control = control
)
pooled <- gnls(
  logistic, Soybean, start = c(Asym = 17, xmid = 52, scal = 7.5), weights = varPower(),
  control = gnlsControl(nlsTol = 1e-4, tolerance = 1e-8)
)
all <- list(
  ovary = described(ovary, Ovary), soybean = described(soybean, Soybean),
  both = described(both, Soybean), pooled = described(pooled, Soybean)
)
cat(jsonlite::toJSON(all, auto_unbox = TRUE, digits = NA, dataframe = "columns", na = "null"))
