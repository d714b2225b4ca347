# Rscript peers.R FOLDER PEER WARMUP DRAWS: reads y.csv (a row per unit), runs four chains, and
# writes beta, sigma2, alpha and the first unit's forecast to draws.csv.
arguments <- commandArgs(trailingOnly = TRUE)
y <- as.matrix(read.csv(file.path(arguments[1], "y.csv"), header = FALSE))
warmup <- as.integer(arguments[3])
draws <- as.integer(arguments[4])
now <- y[, -1]
before <- y[, -ncol(y)]
last <- y[1, ncol(y)]

# NP-R with the paper's priors, and our 20 components.
jags <- function(seed) {
  code <- "model {
    for (i in 1:N) {
      label[i] ~ dcat(p)
      lambda[i] ~ dnorm(mu[label[i]], tau[label[i]])
      for (t in 1:T) { now[i, t] ~ dnorm(beta * before[i, t] + lambda[i], precision) }
    }
    for (k in 1:K) {
      tau[k] ~ dgamma(2, between)
      mu[k] ~ dnorm(0, tau[k])
    }
    for (k in 1:(K - 1)) { v[k] ~ dbeta(1, alpha) T(, 0.999999) }
    p[1] <- v[1]
    for (k in 2:(K - 1)) { p[k] <- v[k] * prod(1 - v[1:(k - 1)]) }
    p[K] <- prod(1 - v)
    alpha ~ dgamma(2, 2)
    precision ~ dgamma(2, within)
    beta ~ dnorm(0.5, within * precision)
  }"
  data <- list(
    now = now, before = before, N = nrow(now), T = ncol(now), K = 20,
    within = mean(apply(now, 1, var)), between = var(rowMeans(now))
  )
  start <- list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = seed)
  model <- rjags::jags.model(textConnection(code), data, start, n.adapt = warmup, quiet = TRUE)
  kept <- c("beta", "precision", "alpha", "lambda[1]")
  drawn <- rjags::coda.samples(model, kept, draws, progress.bar = "none")[[1]]
  cbind(drawn[, "beta"], 1 / drawn[, "precision"], drawn[, "alpha"], drawn[, "beta"] * last + drawn[, "lambda[1]"])
}

# The nearest model that bayesm has: a slope and a variance per unit, and no alpha.
bayesm <- function(seed) {
  set.seed(seed)
  regressions <- lapply(seq_len(nrow(now)), function(i) list(y = now[i, ], X = cbind(1, before[i, ])))
  fit <- bayesm::rhierLinearMixture(
    list(regdata = regressions), list(ncomp = 3), list(R = warmup + draws, nprint = 0)
  )
  own <- fit$betadraw[1, , ]
  all <- cbind(colMeans(fit$betadraw[, 2, ]), rowMeans(fit$taudraw), NA, own[1, ] + own[2, ] * last)
  all[warmup + seq_len(draws), , drop = FALSE]
}

chains <- do.call(rbind, lapply(1:4, get(arguments[2])))
write.table(chains, file.path(arguments[1], "draws.csv"), sep = ",", row.names = FALSE, col.names = FALSE)
