# Holds aestan_brm() against brms's own fits: Rscript benchmarks/brmsfit.R FOLDER
# It needs the package in r/, cmdstanr and CmdStan. brms's fits are kept in FOLDER.
suppressMessages(library(brms))
folder <- commandArgs(TRUE)[1]
dir.create(folder, showWarnings = FALSE)

cars <- with(MASS::Cars93, data.frame(
  price = log(Price), mileage = log(MPG.city), weight = c(scale(Weight)), maker = Manufacturer
))
plants <- transform(as.data.frame(CO2), dose = c(scale(log(conc))), Plant = as.character(Plant))
models <- list(
  ordinal = list(rating ~ treat + period + carry + (1 | subject), inhaler, cumulative()),
  nonlinear = list(
    bf(cum ~ top * (1 - exp(-(dev / scale)^shape)), top ~ (1 | AY), shape + scale ~ 1, nl = TRUE),
    loss,
    prior = prior(normal(5000, 1000), nlpar = top) + prior(normal(1, 2), nlpar = shape, lb = 0) +
      prior(normal(45, 10), nlpar = scale, lb = 0)
  ),
  multivariate = list(bf(mvbind(price, mileage) ~ weight + (1 | p | maker)) + set_rescor(), cars),
  counts = list(count ~ zBase * Trt + zAge + (1 | patient), epilepsy, zero_inflated_poisson()),
  smooth = list(bf(uptake ~ s(dose, k = 5) + Type + (dose | Plant), sigma ~ dose), plants)
)

# Each gives estimates and their Monte Carlo errors.
moments <- function(draws, fit) {
  chains <- array(draws, c(niterations(fit), nchains(fit), length(draws) / ndraws(fit)))
  each <- function(...) unlist(lapply(list(...), function(measure) apply(chains, 3, measure)))
  list(value = each(mean, sd), error = each(posterior::mcse_mean, posterior::mcse_sd))
}
outputs <- list(
  summary = function(fit) {
    parts <- summary(fit)
    rows <- do.call(rbind, c(parts[c("fixed", "spec_pars", "splines", "rescor_pars")], parts$random))
    list(value = rows$Estimate, error = rows$Est.Error / sqrt(rows$Bulk_ESS))
  },
  ranef = function(fit) moments(unlist(ranef(fit, summary = FALSE), use.names = FALSE), fit),
  posterior_predict = function(fit) moments(posterior_predict(fit), fit),
  conditional_effects = function(fit) {
    effects <- conditional_effects(fit, spaghetti = TRUE, resolution = 5)
    lines <- do.call(rbind, lapply(effects, function(effect) {
      lines <- attr(effect, "spaghetti")
      if (!is.null(lines)) matrix(lines$estimate__, ncol = ndraws(fit))
    }))
    moments(t(lines), fit)
  },
  loo = function(fit) {
    found <- loo(fit)
    cat(sprintf("  elpd_loo %.1f (%.1f)\n", found$estimates[1, 1], found$estimates[1, 2]))
    # Above 0.7, the error itself is unknown.
    error <- ifelse(loo::pareto_k_values(found) > 0.7, NA, found$pointwise[, "mcse_elpd_loo"])
    list(value = found$pointwise[, "elpd_loo"], error = error)
  },
  # The negative control narrows our effects by a fifth.
  control = function(fit) {
    draws <- matrix(unlist(ranef(fit, summary = FALSE), use.names = FALSE), ndraws(fit))
    if (inherits(fit, "aestan_brmsfit")) {
      draws <- 0.8 * draws + 0.2 * rep(colMeans(draws), each = nrow(draws))
    }
    moments(draws, fit)
  }
)

set.seed(1)
for (name in names(models)) {
  arguments <- c(models[[name]], list(seed = 1, cores = 1, silent = 2, refresh = 0))
  theirs <- do_call(brm, c(arguments, list(
    backend = "cmdstanr", control = list(adapt_delta = 0.95), file = file.path(folder, name)
  )))
  ours <- do_call(aestan::aestan_brm, arguments)
  stopifnot(identical(variables(ours), variables(theirs)))
  cat(name, ": ", aestan::aestan_verdict(ours)$verdict, "\n", sep = "")
  for (output in names(outputs)) {
    both <- lapply(list(ours, theirs), function(fit) suppressWarnings(outputs[[output]](fit)))
    z <- (both[[1]]$value - both[[2]]$value) / sqrt(both[[1]]$error^2 + both[[2]]$error^2)
    cat(sprintf(
      "  %-20s %4d of %4d values, rms z %.2f, largest %.1f\n", output, sum(!is.na(z)), length(z),
      sqrt(mean(z^2, na.rm = TRUE)), max(abs(z), na.rm = TRUE)
    ))
  }
}
