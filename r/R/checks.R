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

need <- function(package, remedy) {
  if (!requireNamespace(package, quietly = TRUE)) {
    fail("This needs the R package ", package, ". Install it with ", remedy, ".")
  }
}

is_text <- function(value) is.character(value) && length(value) == 1 && !is.na(value)

is_number <- function(value) is.numeric(value) && length(value) == 1 && is.finite(value)

whole_number <- function(value, name, least) {
  if (!is_number(value) || value != round(value) || value < least) {
    fail("`", name, "` is ", shown(value), ". Give a whole number of at least ", least, ".")
  }
  value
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
