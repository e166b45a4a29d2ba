# A Stan program to a cmdstanr fit.

aestan_sample <- function(model, data = NULL, ..., seed = NULL, init = NULL, chains = 4,
                          parallel_chains = NULL, iter_warmup = NULL, iter_sampling = NULL,
                          thin = NULL, adapt_delta = NULL, max_treedepth = NULL,
                          fixed_param = FALSE, output_dir = NULL, refresh = NULL,
                          show_messages = TRUE) {
  named <- setdiff(names(formals()), c("model", "data", "...", "fixed_param"))
  settings <- c(Filter(Negate(is.null), mget(named)), list(...))
  need("cmdstanr", "the instructions at https://mc-stan.org/cmdstanr; CmdStan is not needed")
  run <- run_aestan(as_program(model), data, settings, "iter_sampling")
  if (isTRUE(fixed_param) && run$configuration$method$sample$algorithm$value != "fixed_param") {
    fail(
      "`fixed_param` cannot hold this program's parameters still. ",
      "Leave it out, or move them to the data block."
    )
  }
  fit <- read_cmdstan_fit(run$csv_files)
  attr(fit, "aestan_verdict") <- run$verdict
  announced(fit, run$show_progress)
}

as_program <- function(model) {
  if (inherits(model, "CmdStanModel") && model$has_stan_file()) {
    model <- model$stan_file()
  }
  if (!is.character(model) || !length(model) || anyNA(model)) {
    fail("`model` must be the path of a Stan file, its code, or a CmdStanModel with such a file.")
  }
  is_code <- any(grepl("{", model, fixed = TRUE)) && !isTRUE(utils::file_test("-f", model))
  if (is_code || length(model) > 1) list(code = model) else list(file = model)
}

# cmdstanr puts each path into a shell's command line, so it gets the bare names.
read_cmdstan_fit <- function(files) {
  previous <- setwd(dirname(files[1]))
  on.exit(setwd(previous))
  fit <- cmdstanr::as_cmdstan_fit(basename(files), check_diagnostics = FALSE)
  fit$.__enclos_env__$private$output_files_ <- files
  fit
}
