# nlme's fits of its own examples, with their data and predictions, as JSON.
suppressMessages(library(nlme))
control <- nlmeControl(maxIter = 200, msMaxIter = 500, pnlsMaxIter = 20, pnlsTol = 1e-4, tolerance = 1e-7)
described <- function(fit, data) list(
  data = as.data.frame(lapply(data, function(x) if (is.factor(x)) as.character(x) else x)),
  coef = as.list(fixef(fit)), se = unname(sqrt(diag(vcov(fit)))), loglik = fit$logLik,
  cov = unname(as.matrix(fit$modelStruct$reStruct[[1]]) * fit$sigma^2), df = attr(logLik(fit), "df"),
  fitted = as.vector(fitted(fit)), population = as.vector(fitted(fit, level = 0))
)
theoph <- nlme(
  conc ~ SSfol(Dose, Time, lKe, lKa, lCl), Theoph,
  fixed = lKe + lKa + lCl ~ 1, random = pdDiag(lKa + lCl ~ 1), start = c(-2.4, 0.45, -3.2),
  control = control
)
plants <- transform(as.data.frame(CO2), Type = factor(as.character(Type)), Treatment = factor(as.character(Treatment)))
co2 <- nlme(
  uptake ~ SSasympOff(conc, Asym, lrc, c0), plants,
  fixed = list(Asym ~ Type * Treatment, lrc ~ Type, c0 ~ 1), random = Asym ~ 1, groups = ~Plant,
  start = c(19, 20, 12, -8, -4.6, 0, 48), control = control
)
beans <- transform(as.data.frame(Soybean), Year = factor(paste0("y", Year)))
soybean <- nlme(
  weight ~ SSlogis(Time, Asym, xmid, scal), beans,
  fixed = list(Asym ~ Variety + Year, xmid + scal ~ 1), random = pdDiag(Asym + xmid ~ 1),
  groups = ~Plot, start = c(19, 0, 0, 0, 55, 8), control = control
)
all <- list(
  theoph = described(theoph, Theoph), co2 = described(co2, plants), soybean = described(soybean, beans)
)
cat(jsonlite::toJSON(all, auto_unbox = TRUE, digits = NA, dataframe = "columns"))
