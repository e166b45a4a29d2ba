skip_without("brms")

cases <- withr::with_seed(1, data.frame(x = rnorm(24), group = rep(letters[1:6], 4), y = rnorm(24)))
cases$y <- cases$y + cases$x + rep(c(-2, -1, 0, 0, 1, 2), 4)
kinship <- 0.7 * diag(6) + 0.3
dimnames(kinship) <- rep(list(letters[1:6]), 2)

# With its scales fixed, the posterior is normal.
priors <- brms::prior(normal(centre, 0.5), class = b) + brms::prior(constant(1), class = sigma) +
  brms::prior(constant(2), class = sd)
stored <- file.path(withr::local_tempdir(), "fit")
fit_cases <- function(..., data = cases) {
  aestan_brm(
    y ~ 0 + x + (1 | gr(group, cov = kinship)), data, gaussian(), priors,
    data2 = list(kinship = kinship), stanvars = brms::stanvar(0.25, "centre"),
    sample_prior = "yes", ...
  )
}
fit <- unjudged(fit_cases(
  iter = 4000, chains = 3, thin = 2, seed = seed, control = list(adapt_delta = 0.85), file = stored
))
draws_of <- function(fit, name) posterior::extract_variable_matrix(fit, name)

test_that("the draws are the posterior, under brms's names", {
  design <- cbind(cases$x, stats::model.matrix(~ 0 + group, cases))
  precision <- crossprod(design) + rbind(c(4, rep(0, 6)), cbind(0, solve(4 * kinship)))
  mean <- solve(precision, crossprod(design, cases$y) + c(4 * 0.25, rep(0, 6)))
  sd <- sqrt(diag(solve(precision)))
  expect_true(matches(draws_of(fit, "b_x"), mean[1], sd[1]))
  expect_true(matches(draws_of(fit, "r_group[e,Intercept]"), mean[6], sd[6]))
  expect_false(matches(draws_of(fit, "r_group[e,Intercept]"), mean[7], sd[7]))
  expect_true(matches(draws_of(fit, "prior_b"), 0.25, 0.5))
  expect_false(any(startsWith(brms::variables(fit), "z_1")))
})

test_that("brms's and rstan's functions take it", {
  expect_s3_class(fit, "brmsfit")
  expect_output(suppressWarnings(print(fit)), "3 chains, each with iter = 4000; warmup = 2000")
  expect_equal(dim(brms::ranef(fit)$group), c(6, 4, 1))
  expect_equal(dim(brms::posterior_predict(fit)), c(3000, 24))
  expect_named(brms::conditional_effects(fit), "x")
  expect_equal(nrow(suppressWarnings(brms::loo(fit))$pointwise), 24)
  expect_equal(brms::control_params(fit)$adapt_delta, 0.85)
  expect_equal(nrow(brms::nuts_params(fit)), 6 * 3000)
  expect_equal(rstan::get_num_divergent(fit$fit), 0)
})

test_that("its stanfit is the one that rstan would read", {
  code <- "parameters { matrix[2, 3] m; real s; } model { to_vector(m) ~ normal(0, 1); s ~ normal(0, 1); }"
  run <- run_aestan(list(code = code), NULL, list(draws = 30, chains = 2, quiet = TRUE), "iter")
  ours <- read_stanfit(run, code, character(), list(iter = 1030, warmup = 1000))
  theirs <- rstan::read_stan_csv(run$csv_files)
  expect_equal(as.array(ours), as.array(theirs))
  expect_equal(ours@par_dims, theirs@par_dims)
  expect_equal(rstan::get_posterior_mean(ours), rstan::get_posterior_mean(theirs))
  statistics <- lapply(c(ours, theirs), function(fit) {
    rstan::get_sampler_params(fit, inc_warmup = FALSE)[[2]]
  })
  expect_equal(statistics[[1]], statistics[[2]][, colnames(statistics[[1]])])
})

test_that("brm()'s settings reach the command", {
  flags_of <- function(...) aestan_brm(y ~ x, cases, ...)
  expect_flags(flags_of(backend = "cmdstanr"), c("--draws=1000", "--chains=4"), "--warmup")
  expect_flags(
    flags_of(iter = 500, warm = 100, cores = 2, inits = "0", control = list(max_treedepth = 12)),
    c("--draws=400", "--warmup=100", "--cores=2", "--inits=0", "--max-depth=12")
  )
  expect_flags(flags_of(ess = 500), "--ess=500", "--draws")
  expect_flags(flags_of(threads = brms::threading(2)), "--threads-per-chain=2")
  starts <- function() list(sigma = 1)
  expect_length(grep("^--inits=", arguments_of(aestan_brm(y ~ x, cases, init = "starts"))), 4)
  expect_error(flags_of(iter = 100, warmup = 100), "`iter` counts")
  expect_error(flags_of(algorithm = "meanfield"), "no `algorithm`")
  expect_error(flags_of(vars = "b"), "`save_pars`")
  expect_flags(flags_of(stan_model_args = list(isystem = "lib")), "--include-paths=lib")
  expect_error(flags_of(stan_model_args = list(includes = "a.hpp")), "C\\+\\+ of `includes`")
  expect_error(flags_of(file = tempfile(), file_compress = "zip"), "`file_compress`")
})

test_that("update() keeps the settings, and starts from an empty fit too", {
  expect_flags(
    update(fit, refresh = 0), c("--draws=2000", "--thin=2", "--adapt-delta=0.84999999999999998")
  )
  empty <- aestan_brm(y ~ x, cases, chains = 0, iter = 300, warmup = 200)
  expect_flags(update(empty), c("--draws=100", "--warmup=200", "--chains=4"))
  expect_flags(update(empty, iter = 600), "--draws=300", "--warmup")
  expect_flags(update(empty, draws = 300), c("--draws=300", "--warmup=200"))
  expect_flags(update(empty, iter_sampling = 30, iter_warmup = 2500), "--warmup=2500")
  expect_flags(aestan_brm(fit = brms::brm(y ~ x, cases, empty = TRUE), iter = 10), "--draws=5")
})

test_that("brm_multiple() refuses `ess` before it samples, unless the fits stay apart", {
  local_command("exit 1")
  empty <- aestan_brm(y ~ x, cases, chains = 0, ess = 500)
  multiple <- function(...) {
    brms::brm_multiple(data = list(cases, cases), fit = empty, silent = 2, ...)
  }
  suppressWarnings({ # of future, about the fits that it cancels
    expect_error(multiple(), "cannot combine", class = "aestan_error")
    expect_error(multiple(combine = FALSE), "status 1")
    expect_error(multiple(ess = NULL), "status 1")
    expect_error(multiple(ess = NULL, max_time = 60), "With `max_time`", class = "aestan_error")
  })
})

test_that("rstan learns the shapes of variables that are left out, or have no values", {
  empty <- "matrix[0, 3] none; array[2] vector[0] hollow;"
  extra <- brms::stanvar(scode = empty, block = "parameters")
  own <- unjudged(aestan_brm(
    y | mi() ~ x + (x | group), cases,
    stanvars = extra, save_pars = brms::save_pars(all = TRUE), iter = 20, chains = 1, rename = FALSE
  ))$fit
  # As rstan's own fit has them.
  dims <- list(
    Ymi = 0, b = 1, Intercept = integer(), sigma = integer(), sd_1 = 2, z_1 = c(2, 6),
    L_1 = c(2, 2), none = c(0, 3), hollow = c(2, 0), r_1 = c(6, 2), r_1_1 = 6, r_1_2 = 6,
    lprior = integer(), b_Intercept = integer(), Cor_1 = c(2, 2), cor_1 = 1, lp__ = integer()
  )
  expect_equal(own@par_dims, dims)
  expect_equal(own@model_pars, names(dims))
  expect_equal(own@sim$dims_oi, without(dims, c("r_1", "Cor_1")))
  expect_equal(rstan::get_posterior_mean(own)["cor_1[1]", 1], mean(as.matrix(own, "cor_1")))
})

test_that("draws of every constraint survive the round trip of moment matching", {
  skip_if_not(nzchar(Sys.getenv("AESTAN_TEST_R")), "rstan would compile the program")
  declared <- "
    array[0] simplex[3] none; array[2] simplex[3] shares; simplex[1] whole; ordered[2] cuts;
    positive_ordered[2] steps; unit_vector[3] way; cov_matrix[2] spread; corr_matrix[3] links;
    cholesky_factor_cov[3, 2] root; array[2] matrix<lower=0, upper=1>[2, 3] cells;
    matrix[2, 0] flat; row_vector<offset=1, multiplier=2>[1] shifted;"
  density <- "
    cuts ~ std_normal(); steps ~ std_normal(); spread ~ wishart(5, identity_matrix(2));
    to_vector(root) ~ std_normal(); shifted ~ std_normal();"
  own <- unjudged(aestan_brm(
    y | mi() ~ x + (x | group), cases,
    stanvars = brms::stanvar(scode = declared, block = "parameters") +
      brms::stanvar(scode = density, block = "model"),
    save_pars = brms::save_pars(all = TRUE), iter = 40, chains = 1, seed = seed
  ))
  own <- suppressMessages(brms::add_rstan_model(own))
  unconstrained <- brms_function(".unconstrain_pars")(own, as.matrix(own))
  again <- brms_function(".update_pars")(own, unconstrained)
  values <- setdiff(brms::variables(own), "lp__")
  expect_equal(as.matrix(again)[, values], as.matrix(own)[, values], ignore_attr = TRUE)
})

test_that("the syntax that only rstan still takes is sampled", {
  old <- brms::stanvar(scode = "real twice[1]; twice[1] <- 2 * fabs(b[1]);", block = "genquant")
  fixed <- brms::prior(constant(1), class = sigma)
  sparse <- unjudged(aestan_brm(
    brms::bf(y ~ 0 + x, sparse = TRUE), cases,
    prior = fixed, stanvars = old, chains = 2, seed = seed
  ))
  slope <- draws_of(sparse, "b_x")
  expect_true(matches(slope, sum(cases$x * cases$y) / sum(cases$x^2), 1 / sqrt(sum(cases$x^2))))
  expect_equal(draws_of(sparse, "twice[1]"), 2 * abs(slope))
  wrong <- brms::stanvar(scode = "real z = absent;", block = "genquant")
  expect_error(aestan_brm(y ~ x, cases, stanvars = wrong, silent = 2), "absent")
})

test_that("a stored fit is reused until its data change", {
  local_command("exit 1")
  again <- function(...) unjudged(fit_cases(file = stored, ...))
  expect_identical(as.matrix(again(data = cases[-1, ])), as.matrix(fit))
  expect_identical(as.matrix(again(file_refit = "on_change")), as.matrix(fit))
  expect_error(again(data = cases[-1, ], file_refit = "on_change"), "status 1")
  expect_error(again(file_refit = "always"), "status 1")
})

test_that("a failure warns at every turn, even where brms suppresses warnings", {
  fewer <- cases[-1, ]
  file <- withr::local_tempfile()
  # Too few draws for any check to pass.
  failed <- expect_warning(class = "aestan_failure", update(
    fit, . ~ . - x,
    newdata = fewer, iter = 16, chains = 2, thin = 1, silent = 2, file = file,
    save_pars = brms::save_pars(all = TRUE)
  ))$fit
  expect_equal(attr(failed$data, "data_name"), "fewer")
  expect_equal(intersect(c("b_x", "z_1[1,1]"), brms::variables(failed)), "z_1[1,1]")
  expect_s3_class(tryCatch(summary(failed), warning = identity), "aestan_failure")
  expect_warning(fit_cases(file = file), class = "aestan_failure")
  combined <- brms::combine_models(fit, with_verdict(fit, aestan_verdict(failed)), fit)
  expect_s3_class(tryCatch(summary(combined), warning = identity), "aestan_failure")
  folds <- rep(1:2, length.out = 23)
  expect_warning(
    suppressMessages(brms::kfold(failed, folds = folds)), "2 of the refits FAILED",
    class = "aestan_failure"
  )
})

test_that("warnings use brms's names", {
  raw <- unjudged(update(fit, iter = 40, chains = 1, rename = FALSE))
  expect_identical(aestan_verdict(brms::rename_pars(raw)), aestan_verdict(raw))
  verdict <- list(warnings = "b[1], z_1[1,5] and L_1[2,1]", summary = "")
  expect_equal(
    in_brms_names(verdict, raw$fit, brms::rename_pars(raw)$fit)$warnings,
    "b_x, standardised r_group[e,Intercept] and L_1[2,1]"
  )
})
