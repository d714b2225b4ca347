# Rscript bayesm.R FOLDER RESCALED: reads pairs.csv, and writes draws of each unit's intercept,
# slope and variance to draws.bin.
arguments <- commandArgs(trailingOnly = TRUE)
pairs <- read.csv(file.path(arguments[1], "pairs.csv"))
regressions <- lapply(split(pairs, pairs$unit), function(d) list(y = d$y, X = cbind(1, d$lag)))
prior <- list(ncomp = 3)
variance <- summary(lm(y ~ lag, pairs))$sigma^2
if (as.logical(arguments[2])) {
  prior$V <- 0.1 * diag(c(variance, variance / var(pairs$lag)))
  prior$ssq <- rep(variance / 3, length(regressions))
} else {
  # The default, var(y), is undefined or zero for some units.
  own <- sapply(regressions, function(r) var(r$y))
  prior$ssq <- unname(ifelse(is.na(own) | own == 0, variance, own))
}
set.seed(0)
fit <- bayesm::rhierLinearMixture(
  list(regdata = unname(regressions)), prior, list(R = 6000, keep = 4, nprint = 0)
)
kept <- 501:1500
draws <- c(fit$betadraw[, 1, kept], fit$betadraw[, 2, kept], t(fit$taudraw[kept, ]))
writeBin(draws, file.path(arguments[1], "draws.bin"))
