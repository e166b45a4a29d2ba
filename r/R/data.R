# R's values as Stan's JSON. The command holds them to their declarations, and names any that fail.

write_values <- function(values, file, what) {
  if (!is.list(values)) {
    fail(what, " is ", shown(values), ". Give a named list, or the path of a file.")
  }
  values <- as.list(unclass(values))
  check_names(values, what)
  values <- lapply(Filter(Negate(is.null), values), as_stan_value)
  json <- "{}"
  if (length(values)) {
    json <- jsonlite::toJSON(values, auto_unbox = TRUE, digits = I(17), na = "string")
  }
  write_text(json, file)
}

as_stan_value <- function(value) {
  if (is.data.frame(value)) {
    value <- data.matrix(value)
  } else if (inherits(value, "Matrix")) {
    value <- as.matrix(value)
  }
  if (!length(value)) {
    return(list())
  }
  if (is.list(value)) {
    return(unname(lapply(value, as_stan_value)))
  }
  shape <- dim(value)
  if (is.complex(value)) {
    return(array(c(Re(value), Im(value)), c(shape %||% length(value), 2)))
  }
  if (!is.numeric(value) && !is.logical(value) && !is.factor(value)) {
    # An error only if the program declares it.
    return(paste("an R", class(value)[1]))
  }
  numbers <- as.double(value)
  if (is.null(shape)) numbers else array(numbers, shape)
}

write_text <- function(text, file) {
  writeLines(enc2utf8(as.character(text)), file, useBytes = TRUE)
  file
}
