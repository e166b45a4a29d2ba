# The arguments of rstan, cmdstanr and brms as aestan's options.

# These tune Stan's sampler, choose hardware, or ask for diagnostics that aestan does not write.
# None of them changes the posterior.
ignored_settings <- c(
  "adapt_engaged", "adapt_gamma", "adapt_init_buffer", "adapt_kappa", "adapt_t0",
  "adapt_term_buffer", "adapt_window", "diagnostic_file", "diagnostics", "future", "init_buffer",
  "int_time", "inv_metric", "metric", "metric_file", "opencl", "opencl_ids", "open_progress",
  "save_cmdstan_config", "save_latent_dynamics", "save_metric", "save_warmup", "show_exceptions",
  "sig_figs", "step_size", "stepsize", "stepsize_jitter", "term_buffer", "verbose", "window"
)

# Their names for aestan's options.
option_synonyms <- c(
  init = "inits", iter_sampling = "draws", iter_warmup = "warmup", max_treedepth = "max_depth",
  parallel_chains = "cores", vars = "var"
)

# A NULL stays if nothing else sets its option, since update() unsets an option with it.
with_own_names <- function(settings) {
  check_names(settings, "the arguments")
  given <- as.character(names(settings))
  own <- ifelse(given %in% names(option_synonyms), option_synonyms[given], given)
  is_set <- !vapply(settings, is.null, NA)
  if (twice <- anyDuplicated(own[is_set])) {
    same <- given[is_set & own == own[is_set][twice]]
    fail(paste0("`", same, "`", collapse = " and "), " set the same thing. Keep one.")
  }
  stats::setNames(settings, own)[is_set | !own %in% own[is_set] & !duplicated(own)]
}

as_options <- function(settings) {
  options <- Filter(Negate(is.null), with_own_names(settings))
  asks <- function(name) {
    length(options[[name]]) > 0 && !identical(options[[name]], name == "adapt_engaged")
  }
  ignored <- Filter(asks, intersect(names(options), ignored_settings))
  if (length(ignored) && !is_quiet(options)) {
    message("aestan has no use for ", paste0("`", ignored, "`", collapse = ", "), ".")
  }
  with_defaults(without(options, ignored_settings))
}

is_quiet <- function(settings) isTRUE(settings[["quiet"]]) || isFALSE(settings[["show_messages"]])

with_defaults <- function(options) {
  options$chains <- whole_number(options[["chains"]] %||% 4, "chains", 1)
  options$chain_ids <- chain_ids(options)
  options$seed <- one_seed(options[["seed"]], options$chain_ids)
  # R's interfaces count chains at once, and the command counts cores.
  threads <- whole_number(options[["threads_per_chain"]] %||% 1, "threads_per_chain", 1)
  cores <- options[["cores"]] %||% getOption("mc.cores")
  if (!is.null(cores)) {
    options$cores <- whole_number(cores, "cores", 1) * threads
  }
  options
}

# cmdstanr's `chain_ids` has one for each chain. rstan counts on from the largest of its `chain_id`.
chain_ids <- function(options) {
  chains <- options$chains
  name <- intersect(c("chain_ids", "chain_id"), names(options))
  if (length(name) > 1) {
    fail("`chain_ids` and `chain_id` set the same thing. Keep one.")
  }
  given <- ids <- if (length(name)) options[[name]] else seq_len(chains)
  if (identical(name, "chain_id") && length(ids) && is.numeric(ids)) {
    ids <- c(ids, max(ids) + seq_len(chains))[seq_len(chains)]
  }
  if (!are_whole(ids, 1) || length(ids) != chains || anyDuplicated(ids) || max(ids) >= 2^31) {
    fail(
      "`", name, "` is ", shown(given), ". Give each of the ", chains, " chains ",
      "a whole number of its own, from 1."
    )
  }
  as.integer(ids)
}

# As in Stan, jobs with one seed and other ids give independent chains. aestan's chains learn
# together from one seed, so the ids, or a seed for each chain, are mixed into it.
one_seed <- function(seed, ids) {
  if (is.null(seed) || is.atomic(seed) && identical(is.na(seed), TRUE)) {
    seed <- sample.int(.Machine$integer.max, 1) # so that set.seed() repeats a fit
  }
  seeds <- if (is.character(seed)) suppressWarnings(as.numeric(seed)) else seed
  if (!are_whole(seeds, 0) || any(seeds >= 2^32) || !length(seeds) %in% c(1, length(ids))) {
    fail("`seed` is ", shown(seed), ". Give a whole number below 2^32, or one for each chain.")
  }
  if (length(seeds) == 1 && identical(ids, seq_along(ids))) {
    return(seeds)
  }
  # Park and Miller's generator, whose products are exact in doubles.
  Reduce(function(mixed, part) ((mixed + part) * 48271) %% (2^31 - 1), c(seeds, ids), 1)
}

# Of the arguments of cmdstan_model() and stan_model(), only the includes can change a result.
include_paths <- function(build) {
  stanc <- as.list(build[["stanc_options"]])
  given <- names(Filter(function(value) length(value) > 0, c(build, build[["cpp_options"]])))
  if (length(external <- given[tolower(given) %in% c("user_header", "includes")])) {
    fail(
      "aestan cannot run the external C++ of `", external[1], "`. ",
      "Write the functions in Stan, or use Stan's own sampler."
    )
  }
  listed <- unlist(only(stanc, c("include-paths", "include_paths")))
  listed <- unlist(strsplit(as.character(listed), ",", fixed = TRUE))
  # In the order in which cmdstanr gives them to Stan's compiler.
  path.expand(as.character(c(unlist(only(build, c("include_paths", "isystem"))), listed)))
}
