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
  start <- jsonlite::read_json(as_inits(fit$draws(), 1:2, folder)[2], TRUE)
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

test_that("text, dates and factors are not taken for reals, wherever they stand", {
  code <- "data { array[2, 2] real x; } parameters { vector[2] mu; } model { mu ~ normal(0, 1); }"
  sample <- function(x, ...) aestan_sample(code, list(x = x), refresh = 0, ...)
  expect_error(sample(data.frame(a = 1:2, b = c("8", "12"))), "x is .* column `b` is text")
  expect_error(sample(data.frame(a = 1:2, b = factor(8:9))), "`b` is a factor, but is not .* int")
  expect_error(sample(diag(2), chains = 1, init = list(list(mu = factor(8:9)))), "mu is a factor")

  said <- function(value) as_variable(value)$unusable__
  day <- as.Date("2020-01-01") + 0:1
  expect_equal(said(matrix("1", 2, 2)), "text")
  expect_match(said(list(1:2, list(3, "4"))), "element 2 is a list whose element 2 is text")
  expect_equal(said(list(factor(1:2), 3:4)), "a list whose element 1 is a factor")
  expect_equal(said(as.POSIXlt(day)), "an R POSIXlt")
  expect_equal(said(structure(c(1e-323, 2e-323), class = "integer64")), "an R integer64")
  for (column in list(day, as.POSIXct(day), day - day[1], I(list(1, 2)))) {
    expect_match(said(data.frame(a = 1:2, b = column)), "column `b` is (an R|a list)")
  }
  frame <- data.frame(a = c(TRUE, FALSE), b = I(matrix(3:6, 2)), c = factor(c("z", "y")))
  expect_equal(as_variable(frame)$codes, matrix(c(1, 0, 3:6, 2, 1), 2))
})

test_that("jobs with their own chain_ids have their own draws and files", {
  folder <- withr::local_tempdir()
  withr::local_options(cmdstanr_output_dir = folder)
  jobs <- lapply(list(1:2, 3:4), function(ids) {
    unjudged(aestan_sample(
      normal,
      seed = seed, chains = 2, chain_ids = ids, iter_sampling = 50, output_basename = "job"
    ))
  })
  expect_length(intersect(jobs[[1]]$draws("mu"), jobs[[2]]$draws("mu")), 0)
  expect_equal(basename(jobs[[2]]$output_files()), c("job-3.csv", "job-4.csv"))
  withr::local_dir(folder)
  expect_equal(cmdstanr::read_cmdstan_csv(sprintf("job-%d.csv", 1:4))$metadata$id, 1:4)
})

test_that("a model's include paths come before its own folder, and fixed_param holds", {
  withr::local_dir(withr::local_tempdir())
  dir.create("shared")
  writeLines("real y = x + 50;", "shared/part.stan")
  writeLines("real y = x;", "part.stan")
  code <- c("parameters { real x; }", "generated quantities {", "#include part.stan", "}")
  writeLines(code, "m.stan")
  # cmdstan_model() would ask for CmdStan.
  model <- function(...) {
    asNamespace("cmdstanr")$CmdStanModel$new(stan_file = "m.stan", compile = FALSE, ...)
  }
  y_of <- function(model) {
    start <- list(list(x = 7))
    fit <- unjudged(
      aestan_sample(model, chains = 1, iter_sampling = 5, init = start, fixed_param = TRUE)
    )
    unique(as.vector(fit$draws("y")))
  }
  expect_equal(y_of(model(include_paths = "shared")), 57)
  expect_equal(y_of(code), 7)
  expect_flags(
    aestan_sample(model(stanc_options = list("include-paths" = "shared"))), "--include-paths=shared"
  )
  expect_error(aestan_sample(model(cpp_options = list(USER_HEADER = "a.hpp"))), "`user_header`")

  compiled <- model()
  file.create(compiled$exe_file("m"))
  Sys.setFileTime("m", Sys.time() - 60)
  writeLines(normal, "m.stan")
  expect_error(aestan_sample(compiled), "has changed since")
})

test_that("a failure after sampling leaves the draws where they outlast the session", {
  local_mocked_bindings(read_cmdstan_fit = function(files) stop("No grep."))
  error <- expect_error(aestan_sample(normal, iter_sampling = 5, refresh = 0), "No grep")
  file <- sub(".*saved in (.*)[.]$", "\\1", conditionMessage(error))
  expect_true(file.exists(file))
  expect_false(startsWith(file, normalizePath(tempdir())))
  if (startsWith(basename(dirname(file)), "aestan-")) unlink(dirname(file), recursive = TRUE)
})

test_that("bad data and unknown options are errors in the command's words", {
  code <- "data { vector[2] y; } parameters { real mu; } model { y ~ normal(mu, 1); }"
  sample <- function(...) aestan_sample(code, ..., refresh = 0)
  expect_error(sample(list(y = c(1, NA))), "y has a missing value at \\[2\\]")
  expect_error(sample(list(y = c("1", "2"))), "`data`: y is text")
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

test_that("`max_time` reaches the command, and its error comes in R's terms", {
  skip_without("cmdstanr")
  code <- "parameters { real x; } model { x ~ std_normal(); }"
  # A nanosecond has passed on any machine before the model is loaded.
  expect_error(
    aestan_sample(code, max_time = 1e-9, output_dir = withr::local_tempdir(), refresh = 0),
    "raise `max_time`",
    class = "aestan_error"
  )
})
