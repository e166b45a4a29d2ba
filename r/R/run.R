# One run of the command, from R's values to Stan CSV files and a verdict.

# The settings that this package acts on, and does not pass on as they are.
handled_settings <- c(
  "chain_id", "chain_ids", "init_r", "output_basename", "output_dir", "quiet", "refresh",
  "sample_file", "show_messages"
)

draws_were_saved <- c(passed = 0, failed = 3)

# `program` is a list with `code` or `file`, and perhaps `include_paths`. `draws_name` is the
# caller's word for `--draws`.
run_aestan <- function(program, data, settings, draws_name) {
  need(c("data.table", "jsonlite", "processx"))
  options <- as_options(settings)
  ids <- options$chain_ids
  command <- find_command()
  folder <- new_folder(options[["output_dir"]])
  copies <- named_csv_files(options, folder)
  model <- program[["file"]] %||% write_text(program$code, file.path(folder, "model.stan"))
  if (!is.null(data) && !is_text(data)) {
    data <- write_values(data, file.path(folder, "data.json"), "`data`")
  }
  # Code has no folder of its own, so its includes are found from the working one, as in rstan.
  has_includes <- any(grepl("#include", program[["code"]], fixed = TRUE))
  paths <- c(options[["include_paths"]], program$include_paths, if (has_includes) getwd())
  options$include_paths <- path.expand(as.character(paths))
  # rstan gives a function for `init` the ids, and cmdstanr their places.
  init_ids <- if (is.null(options[["chain_id"]])) seq_along(ids) else ids
  options$inits <- with_radius(as_inits(options[["inits"]], init_ids, folder), options[["init_r"]])
  options$like <- file_of(options[["like"]], "like")
  options$output <- file_of(options[["output"]] %||% file.path(folder, "fit.nc"), "output")
  flags <- as_flags(without(options, handled_settings))

  show_progress <- !is_quiet(options) && !isTRUE(options[["refresh"]] <= 0)
  files <- path.expand(c(model, data))
  fitted <- run_command(command, c("fit", flags, "--", files), show_progress)
  if (!fitted$status %in% draws_were_saved) {
    text <- gsub(file.path(folder, "data.json"), "`data`", complaint(fitted), fixed = TRUE)
    fail(rescued(in_r_terms(text, draws_name), folder), status = fitted$status)
  }
  run <- list(
    folder = folder,
    file = normalizePath(options$output, mustWork = FALSE),
    chain_ids = ids,
    csv_files = file.path(folder, sprintf("draws_%d.csv", ids)),
    copies = copies,
    show_progress = show_progress
  )
  keeping_draws(run, exported(run, command, draws_name))
}

exported <- function(run, command, draws_name) {
  flags <- as_flags(list(only_draws = TRUE, output = run$folder, chain_ids = run$chain_ids))
  result <- run_command(command, c("export", flags, "--", run$file))
  if (result$status != 0) {
    fail(complaint(result), status = result$status)
  }
  if (length(run$copies) && !all(file.copy(run$csv_files, run$copies, overwrite = TRUE))) {
    fail("Cannot write ", run$copies[1], " and the other chains' files.")
  }
  run$configuration <- jsonlite::read_json(sub("[.]csv$", "_config.json", run$csv_files[1]), TRUE)
  run$verdict <- new_verdict(run$configuration$aestan, run$file, draws_name)
  run
}

# For all that comes after sampling: an error says where the draws are.
keeping_draws <- function(run, code) {
  tryCatch(code, error = function(error) {
    text <- paste0(conditionMessage(error), "\nThe draws are saved in ", run$file, ".")
    fail(rescued(text, run$folder), status = error[["status"]] %||% NA_integer_)
  })
}

# An error ends a script, and R then deletes its temporary folder. So a run that saved anything
# moves out of it, and the message names its new place.
rescued <- function(message, folder) {
  place <- file.path(dirname(dirname(folder)), basename(folder))
  is_temporary <- dirname(folder) == normalizePath(tempdir(), "/")
  if (is_temporary && length(list.files(folder, "^fit[.]nc([.]partial)?$"))) {
    Sys.chmod(folder, "700") # as private as it was
    if (suppressWarnings(file.rename(folder, place))) {
      return(gsub(folder, place, message, fixed = TRUE))
    }
  }
  message
}

# The files that cmdstanr's `output_basename` or rstan's `sample_file` asks for, named as there.
named_csv_files <- function(options, folder) {
  name <- intersect(c("output_basename", "sample_file"), names(options))[1]
  if (is.na(name) || identical(options[[name]], NA)) {
    return(NULL)
  }
  if (!is_text(given <- options[[name]])) {
    fail("`", name, "` is ", shown(given), ". Give the name of a file.")
  }
  files <- if (name == "output_basename") {
    parent <- if (is.null(options[["output_dir"]])) folder else dirname(folder)
    file.path(parent, sprintf("%s-%d.csv", given, options$chain_ids))
  } else if (options$chains > 1) {
    sprintf("%s_%d.csv", sub("[.]csv$", "", given), seq_len(options$chains))
  } else {
    given
  }
  for (file in files) check_writable(file, name)
  files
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
