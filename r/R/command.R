# Finding and running the `aestan` command. No shell is involved, so arguments stay text.

find_command <- function() {
  chosen <- Sys.getenv("AESTAN_COMMAND")
  command <- unname(Sys.which(if (nzchar(chosen)) basename(chosen) else "aestan"))
  if (chosen != basename(chosen)) {
    command <- path.expand(chosen)
  }
  if (!utils::file_test("-f", command) || !utils::file_test("-x", command)) {
    fail(
      if (nzchar(chosen)) {
        paste0("AESTAN_COMMAND is ", chosen, ", which is no program.")
      } else {
        "The `aestan` command is not on R's PATH."
      },
      "\nInstall it with `pip install .` in aestan's folder. Then give its path in R or in ",
      ".Renviron, as in Sys.setenv(AESTAN_COMMAND = \"~/aestan/.venv/bin/aestan\")."
    )
  }
  # Now, and not after a long fit.
  help <- run_command(command, c("export", "--help"))
  if (!any(grepl("--chain-ids", help$output, fixed = TRUE))) {
    fail(
      command, if (help$status == 0) " is older than this package." else " does not start.",
      " Run `pip install .` in the folder that this package came from.",
      paste0("\n", help$complaints, collapse = "")
    )
  }
  command
}

repeatable_options <- c(
  "chain_ids", "include_paths", "inits", "log_likelihood", "observed_data", "posterior_predictive",
  "var"
)

# `--name=value` for each value, so that one that begins with a dash is no option.
as_flags <- function(options) {
  flags <- Map(function(name, value) {
    flag <- gsub("_", "-", name, fixed = TRUE)
    is_plain <- is.character(value) || is.numeric(value) || is.logical(value) && length(value) == 1
    if (!is_plain || anyNA(value) || !grepl("^[A-Za-z][A-Za-z0-9_.]*$", name)) {
      fail(
        "`", name, "` is ", shown(value), ". It is no argument of this function, ",
        "and aestan's own options take numbers, text, TRUE or FALSE."
      )
    }
    # The command would take the last, in silence.
    if (length(value) > 1 && !name %in% repeatable_options) {
      fail("`", name, "` is ", shown(value), ". Give one value.")
    }
    if (is.logical(value)) {
      return(paste0(if (value) "--" else "--no-", flag))
    }
    sprintf("--%s=%s", flag, if (is.numeric(value)) sprintf("%.17g", value) else value)
  }, names(options), options)
  as.character(unlist(flags))
}

# Progress becomes messages as it comes. The closing warnings or error are the `complaints`.
run_command <- function(command, arguments, show_progress = FALSE) {
  output <- tempfile()
  process <- NULL
  on.exit({
    if (!is.null(process)) stop_gently(process)
    unlink(output)
  })
  tryCatch(
    # An interrupt before the assignment would leave the command running.
    suspendInterrupts(process <- processx::process$new(
      command, arguments,
      stdout = output, stderr = "|", encoding = "UTF-8",
      env = c("current", PYTHONIOENCODING = "utf-8")
    )),
    error = function(error) {
      fail(command, " does not start. Install aestan again.\n", conditionMessage(error))
    }
  )
  progress <- complaints <- character()
  while (process$is_incomplete_error()) {
    process$poll_io(200)
    for (line in process$read_error_lines()) {
      if (length(complaints) || grepl("^(Warning|Error|Usage): ", line)) {
        complaints <- c(complaints, line)
      } else {
        progress <- utils::tail(c(progress, line), 5)
        if (show_progress) message(line)
      }
    }
  }
  process$wait()
  list(
    status = process$get_exit_status(),
    output = readLines(output, warn = FALSE),
    complaints = if (length(complaints)) complaints else progress
  )
}

# After an interrupt in R, the command may save its draws and say where. A second one ends it.
stop_gently <- function(process) {
  on.exit(process$kill())
  if (process$is_alive()) {
    process$interrupt()
    message(paste(process$read_all_error_lines(), collapse = "\n"))
  }
}

complaint <- function(result) {
  lines <- result$complaints
  first <- match(TRUE, startsWith(lines, "Error: "))
  if (is.na(first)) {
    how <- if (result$status < 0) "was ended by signal " else "ended with status "
    return(paste(c(paste0("aestan ", how, abs(result$status), "."), lines), collapse = "\n"))
  }
  sub("^Error: ", "", paste(lines[first:length(lines)], collapse = "\n"))
}
