# Errors, and checks of arguments.

`%||%` <- function(value, default) if (is.null(value)) default else value

fail <- function(..., status = NA_integer_) {
  with_long_messages(stop(errorCondition(paste0(...), status = status, class = "aestan_error")))
}

# R cuts a warning or an error at 1,000 characters, and the remedy comes last.
with_long_messages <- function(code) {
  previous <- options(warning.length = 8170)
  on.exit(options(previous))
  code
}

# Packages load on first use. One that is missing or broken must show before sampling.
need <- function(packages, remedy = NULL) {
  for (package in packages) {
    tryCatch(loadNamespace(package), error = function(error) {
      fail(
        "This needs the R package ", package, ", which does not load: ", conditionMessage(error),
        "\nInstall it with ", remedy %||% sprintf("install.packages(\"%s\")", package), "."
      )
    })
  }
}

is_text <- function(value) is.character(value) && length(value) == 1 && !is.na(value)

is_number <- function(value) is.numeric(value) && length(value) == 1 && is.finite(value)

whole_number <- function(value, name, least) {
  if (length(value) != 1 || !are_whole(value, least)) {
    fail("`", name, "` is ", shown(value), ". Give a whole number of at least ", least, ".")
  }
  value
}

are_whole <- function(values, least) {
  is.numeric(values) && all(is.finite(values) & values == round(values) & values >= least)
}

# By a trial, so that no fit is lost for want of a place.
check_writable <- function(file, name) {
  trial <- tempfile(tmpdir = dirname(file))
  on.exit(unlink(trial))
  is_kept <- file.exists(file) && (dir.exists(file) || file.access(file, 2) != 0)
  if (is_kept || !file.create(trial, showWarnings = FALSE)) {
    fail("Cannot write ", file, ". Choose another `", name, "`.")
  }
}

shown <- function(value) strtrim(deparse(value, nlines = 1), 60)

check_names <- function(values, what) {
  given <- names(values) %||% rep("", length(values))
  if (anyNA(given) || !all(nzchar(given))) {
    fail("Each element of ", what, " needs a name.")
  }
  if (anyDuplicated(given)) {
    fail("`", given[anyDuplicated(given)], "` is in ", what, " twice. Keep one.")
  }
}

only <- function(values, names) values[names(values) %in% names]

without <- function(values, names) values[!names(values) %in% names]

# Unlike modifyList(), this replaces a list whole, and keeps a NULL.
overridden <- function(values, changes) c(without(values, names(changes)), changes)
