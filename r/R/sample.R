# A Stan program to a cmdstanr fit.

aestan_sample <- function(model, data = NULL, ..., seed = NULL, init = NULL, chains = 4,
                          parallel_chains = NULL, iter_warmup = NULL, iter_sampling = NULL,
                          thin = NULL, adapt_delta = NULL, max_treedepth = NULL,
                          fixed_param = FALSE, output_dir = getOption("cmdstanr_output_dir"),
                          refresh = NULL, show_messages = TRUE) {
  named <- setdiff(names(formals()), c("model", "data", "...", "fixed_param"))
  settings <- c(Filter(Negate(is.null), mget(named)), list(...))
  if (!is.null(fixed_param) && !isFALSE(as.logical(fixed_param))) settings$fixed_param <- TRUE
  need("cmdstanr", "the instructions at https://mc-stan.org/cmdstanr; CmdStan is not needed")
  need("posterior")
  run <- run_aestan(as_program(model), data, settings, "iter_sampling")
  fit <- keeping_draws(run, read_cmdstan_fit(run$csv_files))
  fit$.__enclos_env__$private$output_files_ <- run$copies %||% run$csv_files
  attr(fit, "aestan_verdict") <- run$verdict
  announced(fit, run$show_progress)
}

as_program <- function(model) {
  if (inherits(model, "CmdStanModel") && model$has_stan_file()) {
    return(from_cmdstan_model(model))
  }
  if (!is.character(model) || !length(model) || anyNA(model)) {
    fail("`model` must be the path of a Stan file, its code, or a CmdStanModel with such a file.")
  }
  is_code <- any(grepl("{", model, fixed = TRUE)) && !isTRUE(utils::file_test("-f", model))
  if (is_code || length(model) > 1) list(code = model) else list(file = model)
}

from_cmdstan_model <- function(model) {
  file <- model$stan_file()
  is_outdated <- isTRUE(file.mtime(model$exe_file()) < file.mtime(file))
  if (is_outdated && !identical(readLines(file, warn = FALSE), model$code())) {
    fail(
      file, " has changed since `model` was compiled, so cmdstanr would sample the old program. ",
      "Give the path of the file, or call cmdstan_model() again."
    )
  }
  # The model's methods give only some of its options, and those only once it is compiled.
  private <- model$.__enclos_env__$private
  paths <- include_paths(list(
    include_paths = private$include_paths_ %||% private$precompile_include_paths_,
    stanc_options = private$precompile_stanc_options_,
    user_header = if (isTRUE(private$using_user_header_)) TRUE
  ))
  # By default it holds the file's own folder, from what was then the working one.
  is_own_folder <- !dir.exists(paths) & endsWith(dirname(file), paste0("/", paths))
  list(file = file, include_paths = paths[!is_own_folder])
}

# cmdstanr puts each path into a shell's command line, so it gets the bare names.
read_cmdstan_fit <- function(files) {
  previous <- setwd(dirname(files[1]))
  on.exit(setwd(previous))
  cmdstanr::as_cmdstan_fit(basename(files), check_diagnostics = FALSE)
}
