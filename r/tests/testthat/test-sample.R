skip_without("cmdstanr")

normal <- "parameters { vector[2] mu; } model { mu ~ normal(3, 2); }"

test_that("it gives a cmdstanr fit of the posterior, from any folder", {
  folder <- awkward_folder()
  writeLines(normal, model <- file.path(folder, "-m.stan"))
  said <- capture_messages(fit <- suppressWarnings(classes = "aestan_warning", aestan_sample(
    model,
    seed = seed, chains = 3, iter_sampling = 2001, thin = 2, max_treedepth = 7, step_size = 1,
    output_dir = folder
  )))
  expect_match(said, "no use for `step_size`", all = FALSE)
  expect_match(said, "^Passed", all = FALSE)
  expect_s3_class(fit, "CmdStanMCMC")
  expect_equal(dim(fit$draws()), c(1001, 3, 3))
  draws <- posterior::extract_variable_matrix(fit$draws(), "mu[2]")
  expect_true(matches(draws, 3, 2))
  expect_false(matches(draws, 3, 1.6))
  expect_equal(fit$metadata()$max_treedepth, 7)
  expect_equal(fit$diagnostic_summary(quiet = TRUE)$num_divergent, c(0, 0, 0))
  expect_true(all(file.exists(fit$output_files(), aestan_verdict(fit)$file)))
  expect_output(print(aestan_verdict(fit)), "Worst R-hat")

  # The other readers of Stan CSV in R.
  skip_without("brms")
  file.copy(fit$output_files(), plain <- withr::local_tempdir())
  for (read in c(rstan::read_stan_csv, brms::read_csv_as_stanfit)) {
    expect_no_warning(stanfit <- read(list.files(plain, full.names = TRUE)))
    expect_equal(as.array(stanfit)[, , "mu[2]"], draws, ignore_attr = TRUE)
  }

  expect_flags(
    aestan_sample(normal, init = fit, like = fit),
    paste0(c("--inits=", "--like="), aestan_verdict(fit)$file)
  )
  start <- jsonlite::read_json(as_inits(fit$draws(), 2, folder)[2], TRUE)
  expect_named(start, "mu")
  expect_true(start$mu[2] %in% draws)
})

test_that("data keep their shapes and every digit", {
  code <- "
    data {
      real x; int big; array[1] int one; matrix[1, 1] square; vector[0] none; matrix[2, 0] flat;
      array[2, 3, 2] real cube; array[2] vector[3] rows; matrix[2, 2] frame; array[3] int group;
      array[2] int flags; array[2] int counts; vector[3] odd;
    }
    generated quantities {
      real last_bit = (x - 1) * 2^52; int big_ = big; int one_ = one[1]; real square_ = square[1, 1];
      array[2, 3, 2] real cube_ = cube; real row_ = rows[2, 1]; real frame_ = frame[1, 2];
      array[3] int group_ = group; int flag_ = flags[2]; int count_ = counts[1];
      int is_odd = is_nan(odd[1]) && odd[2] > 1e308 && odd[3] < -1e308;
    }"
  data <- list(
    x = 1 + 2^-52, big = 2e9, one = 7, square = matrix(1.5), none = numeric(),
    flat = matrix(0, 2, 0), cube = array(1:12, c(2, 3, 2)), rows = list(a = 1:3, b = 4:6),
    frame = data.frame(a = 1:2, b = 3:4), group = factor(c("z", "y", "z")), flags = c(FALSE, TRUE),
    counts = table(c(5, 5, 9)), odd = c(NaN, Inf, -Inf), unused = "NA \" }", also = mean, gap = NA
  )
  fit <- unjudged(aestan_sample(code, data, chains = 1, iter_sampling = 10, fixed_param = TRUE))
  found <- as.vector(fit$draws()[1, 1, ])
  expect_equal(found, c(1, 2e9, 7, 1.5, 1:12, 4, 3, 2, 1, 2, 1, 2, 1), tolerance = 1e-14)
})

test_that("bad data and unknown options are errors in the command's words", {
  code <- "data { vector[2] y; } parameters { real mu; } model { y ~ normal(mu, 1); }"
  sample <- function(...) aestan_sample(code, ..., refresh = 0)
  expect_error(sample(list(y = c(1, NA))), "y has a missing value at \\[2\\]")
  expect_error(sample(list(y = c("1", "2"))), "y holds 'an R character'")
  expect_error(sample(list(y = 1:2), adapt_detla = 0.9), "`adapt_detla`.*`adapt_delta`")
  expect_error(sample(list(y = 1, y = 2)), "`y` is in `data` twice")
  expect_error(aestan_sample("absent.stan", refresh = 0), "absent.stan", class = "aestan_error")
})

test_that("each chain starts at its own values, and a failure warns however silent the fit", {
  code <- "
    parameters { real x; }
    model { target += log_sum_exp(normal_lpdf(x | -50, 1), normal_lpdf(x | 50, 1)); }"
  start <- function(chain_id) list(x = c(-50, 50)[chain_id])
  failure <- expect_warning(
    aestan_sample(code, chains = 2, init = start, method = "stan", show_messages = FALSE),
    "FAILED",
    class = "aestan_failure"
  )
  expect_false(aestan_verdict(failure$fit)$ok)
  expect_equal(sign(as.vector(failure$fit$draws("x")[1, , ])), c(-1, 1))
})
