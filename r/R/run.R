# One run of the command, from R's values to Stan CSV files and a verdict.

# What rstan and cmdstanr take, and aestan has no use for.
ignored_settings <- c(
  "adapt_engaged", "adapt_gamma", "adapt_init_buffer", "adapt_kappa", "adapt_t0",
  "adapt_term_buffer", "adapt_window", "chain_id", "chain_ids", "diagnostic_file", "diagnostics",
  "future", "init_buffer", "int_time", "inv_metric", "metric", "metric_file", "opencl",
  "opencl_ids", "open_progress", "output_basename", "sample_file", "save_cmdstan_config",
  "save_latent_dynamics", "save_metric", "save_warmup", "show_exceptions", "sig_figs",
  "stan_model_args", "step_size", "stepsize", "stepsize_jitter", "term_buffer", "verbose", "window"
)

# Their names for aestan's options.
option_synonyms <- c(
  init = "inits", init_r = "inits", iter_sampling = "draws", iter_warmup = "warmup",
  max_treedepth = "max_depth", parallel_chains = "cores", vars = "var"
)

as_options <- function(settings) {
  check_names(settings, "the arguments")
  settings <- Filter(Negate(is.null), settings)
  is_set <- function(value) length(value) > 0 && !isFALSE(value)
  ignored <- names(Filter(is_set, only(settings, ignored_settings)))
  if (length(ignored) && !is_quiet(settings)) {
    message("aestan has no use for ", paste0("`", ignored, "`", collapse = ", "), ".")
  }
  options <- without(settings, ignored_settings)
  given <- names(options)
  has_synonym <- given %in% names(option_synonyms)
  names(options)[has_synonym] <- option_synonyms[given[has_synonym]]
  if (twice <- anyDuplicated(names(options))) {
    same <- given[names(options) == names(options)[twice]]
    fail(paste0("`", same, "`", collapse = " and "), " set the same thing. Keep one.")
  }
  options
}

is_quiet <- function(settings) isTRUE(settings[["quiet"]]) || isFALSE(settings[["show_messages"]])

# `program` is a list with `code` or `file`. `draws_name` is the caller's word for `--draws`.
run_aestan <- function(program, data, settings, draws_name) {
  options <- with_defaults(as_options(settings))
  command <- find_command()
  folder <- new_folder(options[["output_dir"]])
  model <- program$file %||% write_text(program$code, file.path(folder, "model.stan"))
  if (!is.null(data) && !is_text(data)) {
    data <- write_values(data, file.path(folder, "data.json"), "`data`")
  }
  options$inits <- as_inits(options[["inits"]], options$chains, folder)
  options$like <- file_of(options[["like"]], "like")
  options$output <- file_of(options[["output"]] %||% file.path(folder, "fit.nc"), "output")
  flags <- as_flags(without(options, c("output_dir", "quiet", "refresh", "show_messages")))

  show_progress <- !is_quiet(options) && !isTRUE(options[["refresh"]] <= 0)
  files <- path.expand(c(model, data))
  fitted <- run_command(command, c("fit", flags, "--", files), show_progress)
  if (!fitted$status %in% draws_were_saved) {
    fail(in_r_terms(complaint(fitted), draws_name), status = fitted$status)
  }
  file <- normalizePath(options$output, mustWork = FALSE)
  flags <- as_flags(list(only_draws = TRUE, output = folder))
  exported <- run_command(command, c("export", flags, "--", file))
  if (exported$status != 0) {
    fail(complaint(exported), "\nThe fit is in ", file, ".", status = exported$status)
  }
  configuration <- jsonlite::read_json(file.path(folder, "draws_1_config.json"), TRUE)
  list(
    csv_files = file.path(folder, sprintf("draws_%d.csv", seq_len(options$chains))),
    configuration = configuration,
    verdict = new_verdict(configuration$aestan, file, draws_name),
    show_progress = show_progress
  )
}

draws_were_saved <- c(passed = 0, failed = 3)

with_defaults <- function(options) {
  options$chains <- whole_number(options[["chains"]] %||% 4, "chains", 1)
  seed <- options[["seed"]]
  if (is.null(seed) || is.atomic(seed) && identical(is.na(seed), TRUE)) {
    options$seed <- sample.int(.Machine$integer.max, 1) # so that set.seed() repeats a fit
  }
  # R's interfaces count chains at once, and the command counts cores.
  threads <- whole_number(options[["threads_per_chain"]] %||% 1, "threads_per_chain", 1)
  cores <- options[["cores"]] %||% getOption("mc.cores")
  if (!is.null(cores)) {
    options$cores <- whole_number(cores, "cores", 1) * threads
  }
  # `auto` would compile C++ for everyone who has CmdStan.
  options$engine <- options[["engine"]] %||% "embedded"
  options
}

new_folder <- function(parent) {
  parent <- parent %||% tempdir(check = TRUE)
  if (!is_text(parent) || !dir.exists(parent)) {
    fail("`output_dir` is ", shown(parent), ". Give a folder that exists.")
  }
  folder <- tempfile(format(Sys.time(), "aestan-%Y%m%d-%H%M%S-"), normalizePath(parent))
  if (!dir.create(folder, showWarnings = FALSE)) {
    fail("Cannot write in ", parent, ". Choose another `output_dir`.")
  }
  folder
}

# A path, or the netCDF file behind a fit.
file_of <- function(fit, name) {
  if (is.null(fit) || is_text(fit)) {
    return(if (!is.null(fit)) path.expand(fit))
  }
  file <- verdict_of(fit)$file
  if (is.null(file) || name == "output") {
    fail("`", name, "` must be a path", if (name != "output") ", or a fit by aestan", ".")
  }
  if (!file.exists(file)) {
    fail(
      "`", name, "` needs ", file, ", which is gone. ",
      "Fit with `output_dir` to keep such files beyond the R session."
    )
  }
  file
}
