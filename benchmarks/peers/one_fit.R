# A whole R process that fits one model with glmmTMB.
# Arguments: the file, the formula, simstudy's name of the family, the link, and the zeros' formula.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(glmmTMB))
names <- c(negbin = "nbinom2", negbin1 = "nbinom1", gamma = "Gamma", beta = "beta_family")
family <- get(if (arguments[3] %in% names(names)) names[[arguments[3]]] else arguments[3])
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
link <- arguments[4]
print(summary(glmmTMB(as.formula(arguments[2]), data, family(link = link), as.formula(arguments[5]))))
