# brm()'s arguments to a brmsfit: brms writes the program and its data, and aestan draws.

# Those of brm()'s arguments that are not about the model.
brm_settings <- c(
  "algorithm", "backend", "chains", "control", "cores", "empty", "file", "file_compress",
  "file_refit", "fit", "future", "init", "inits", "iter", "opencl", "rename", "seed", "silent",
  "stan_model_args", "thin", "warmup"
)

aestan_brm <- function(formula, data, ...) {
  need(c("brms", "rstan"))
  arguments <- c(
    if (!missing(formula)) list(formula = formula),
    if (!missing(data)) list(data = data),
    list(...)
  )
  arguments <- split_arguments(matched_as_by_brm(arguments), parent.frame())
  name <- data_name(substitute(data))
  fit_brms(arguments$settings, function() {
    earlier <- arguments$settings[["fit"]]
    if (inherits(earlier, "brmsfit")) {
      return(brms::restructure(earlier))
    }
    model <- brms::do_call(brms::brm, c(arguments$model, empty = TRUE, backend = "rstan"))
    attr(model$data, "data_name") <- name
    model
  })
}

# With the full name of each argument that was given by position or in part.
matched_as_by_brm <- function(arguments) {
  places <- stats::setNames(as.list(seq_along(arguments)), names(arguments))
  matched <- unlist(as.list(match.call(brms::brm, as.call(c(quote(brm), places))))[-1])
  stats::setNames(arguments[matched], names(matched))
}

split_arguments <- function(arguments, envir) {
  check_names(arguments, "the arguments")
  about_model <- setdiff(names(formals(brms::brm)), brm_settings)
  settings <- without(arguments, about_model)
  control <- settings[["control"]]
  check_names(control, "`control`")
  settings <- with_own_names(overridden(without(settings, "control"), as.list(control)))
  if (is_text(settings[["inits"]])) settings$inits <- init_by_name(settings$inits, envir)
  list(model = only(arguments, about_model), settings = settings)
}

data_name <- function(expression) substr(deparse(expression, nlines = 1), 1, 50)

# brms exports no way to learn what `save_pars` leaves out, or where `file` is.
brms_function <- function(name) utils::getFromNamespace(name, "brms")

# `describe` returns the brmsfit without its draws. A stored fit may make that unnecessary.
fit_brms <- function(settings, describe) {
  file <- settings[["file"]]
  refit <- settings[["file_refit"]] %||% getOption("brms.file_refit", "never")
  refit <- match.arg(refit, c("never", "always", "on_change"))
  stored <- if (!is.null(file)) brms_function("read_brmsfit")(file)
  if (!is.null(stored) && refit == "never") {
    return(announced(stored))
  }
  fit <- without_draws(describe(), settings)
  if (isTRUE(settings[["empty"]]) || isTRUE(settings[["chains"]] == 0)) {
    return(fit)
  }
  data <- brms::standata(fit)
  if (!is.null(stored) && refit == "on_change") {
    is_silent <- isTRUE(settings[["silent"]] >= 2)
    if (!brms::brmsfit_needs_refit(stored, data, fit$model, fit$data, "sampling", is_silent)) {
      return(announced(stored))
    }
  }
  compress <- settings[["file_compress"]] %||% TRUE
  if (!is.null(file)) check_storable(file, compress)
  run <- run_brms_program(fit, data, settings)
  fit <- keeping_draws(run, with_draws(fit, run, settings))
  if (!is.null(file)) {
    fit <- keeping_draws(run, brms_function("write_brmsfit")(fit, file, compress))
  }
  announced(fit, run$show_progress)
}

check_storable <- function(file, compress) {
  check_writable(brms_function("check_brmsfit_file")(file), "file")
  trial <- tempfile()
  on.exit(unlink(trial))
  tryCatch(saveRDS(NULL, trial, compress = compress), error = function(error) {
    fail("`file_compress` is ", shown(compress), ". Give TRUE, FALSE, or a method of saveRDS().")
  })
}

# brms's default back end, rstan, still takes syntax that Stan has since removed. brms writes some
# for `sparse = TRUE`, and older fits and `stanvars` hold more.
run_brms_program <- function(fit, data, settings) {
  paths <- include_paths(settings[["stan_model_args"]])
  own <- sampler_settings(fit, settings)
  run <- function(code) {
    run_aestan(list(code = code, include_paths = paths), data, own, "iter - warmup")
  }
  tryCatch(run(fit$model), aestan_error = function(error) {
    is_refused <- grepl("^(Syntax|Semantic) error", conditionMessage(error))
    run((if (is_refused) in_current_syntax(fit$model)) %||% stop(error))
  })
}

# By rstan's copy of Stan's compiler. NULL if that refuses the program too.
in_current_syntax <- function(code) {
  compiler <- get0("stanc_ctx", asNamespace("rstan"))
  flags <- as.array(c("auto-format", "canonicalize=deprecations"))
  tryCatch(
    compiler$call("stanc", "model", as.character(code), flags)$result,
    error = function(error) NULL
  )
}

without_draws <- function(fit, settings) {
  algorithm <- settings[["algorithm"]] %||% getOption("brms.algorithm", "sampling")
  if (!identical(algorithm, "sampling")) {
    fail("aestan has no `algorithm` ", shown(algorithm), ". Leave it out, or use brms::brm().")
  }
  fit[c("fit", "file", "criteria")] <- list(NULL, NULL, list())
  # brms then compiles with rstan where it needs a density, as for moment matching.
  fit[c("algorithm", "backend", "stan_args")] <- list("sampling", "rstan", list())
  # The namespace makes readRDS() and parallel workers load this package, and so find update().
  attr(fit, "aestan") <- list(settings = lasting(settings), namespace = topenv())
  class(fit) <- c("aestan_brmsfit", "brmsfit")
  fit
}

# The settings that update() carries over.
lasting <- function(settings) {
  once <- c(
    "backend", "empty", "file", "file_refit", "fit", "like", "output", "output_basename",
    "sample_file", "seed"
  )
  if (is.object(settings[["inits"]])) once <- c(once, "inits")
  if (isTRUE(settings[["chains"]] == 0)) once <- c(once, "chains")
  without(settings, c(once, ignored_settings))
}

iterations <- function(settings) {
  iter <- whole_number(settings[["iter"]] %||% getOption("brms.iter", 2000), "iter", 1)
  warmup <- whole_number(settings[["warmup"]] %||% floor(iter / 2), "warmup", 0)
  if (warmup >= iter && is.null(settings[["draws"]])) {
    fail("`iter` counts the ", warmup, " iterations of `warmup` too. Give more than ", warmup, ".")
  }
  list(iter = iter, warmup = warmup)
}

sampler_settings <- function(fit, settings) {
  if (!is.null(settings[["var"]])) {
    fail("brms chooses the variables to keep. Use `save_pars`.")
  }
  if (isTRUE(settings[["fixed_param"]])) {
    fail("aestan_brm() has no `fixed_param`. Leave it out, or use brms::brm().")
  }
  own <- without(settings, c(
    "algorithm", "backend", "empty", "file", "file_compress", "file_refit", "fit", "iter",
    "rename", "silent", "stan_model_args"
  ))
  counts <- iterations(settings)
  if (!is.null(settings[["draws"]])) {
    if (!is.null(settings[["iter"]])) fail("`iter` and `draws` set the same thing. Keep one.")
  } else if (is.null(settings[["ess"]]) || !is.null(settings[["iter"]])) {
    own$draws <- counts$iter - counts$warmup
  }
  own$threads_per_chain <- own[["threads_per_chain"]] %||% fit$threads$threads
  if (isTRUE(settings[["silent"]] >= 2)) own$quiet <- TRUE
  own
}

with_draws <- function(fit, run, settings) {
  counts <- iterations(settings)
  sample <- run$configuration$method$sample
  if (sample$num_samples != ceiling((counts$iter - counts$warmup) / sample$thin) * sample$thin) {
    counts$iter <- counts$warmup + sample$num_samples
  }
  fit$fit <- read_stanfit(run, fit$model, brms_function("exclude_pars")(fit), counts)
  if (is.null(settings[["output_dir"]])) file.remove(run$csv_files)
  verdict <- run$verdict
  if (!isFALSE(settings[["rename"]])) {
    renamed <- brms::rename_pars(fit)
    verdict <- in_brms_names(verdict, fit$fit, renamed$fit)
    fit <- renamed
  }
  with_verdict(fit, verdict)
}

# `sd_1[1]` becomes `sd_patient__Intercept`. A value is known by its draws, whatever brms calls it.
in_brms_names <- function(verdict, before, after) {
  signatures <- function(stanfit) {
    signature <- function(draws) paste(sprintf("%a", utils::head(draws, 20)), collapse = "")
    stats::setNames(vapply(stanfit@sim$samples[[1]], signature, ""), stanfit@sim$fnames_oi)
  }
  old <- signatures(before)
  new <- signatures(after)
  translated <- function(name) {
    # brms keeps no standardised effect, such as z_1[2,7], but the r_1_2[7] that it is behind.
    effect <- sub("^z_([0-9]+)\\[([0-9]+),([0-9]+)\\]$", "^r_\\1_(.+_)?\\2[[]\\3[]]$", name)
    is_effect <- effect != name
    same <- names(new)[new %in% old[if (is_effect) grep(effect, names(old)) else name]]
    if (length(same) != 1) name else if (is_effect) paste("standardised", same) else same
  }
  for (part in c("warnings", "summary")) {
    verdict[[part]] <- replaced(verdict[[part]], "\\w+\\[[0-9,]+\\]", translated)
  }
  verdict
}
