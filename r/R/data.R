# R's values as Stan's JSON. The command holds them to their declarations, and names any that fail.

write_values <- function(values, file, what) {
  if (!is.list(values)) {
    fail(what, " is ", shown(values), ". Give a named list, or the path of a file.")
  }
  values <- as.list(unclass(values))
  check_names(values, what)
  values <- lapply(Filter(Negate(is.null), values), as_variable)
  json <- "{}"
  if (length(values)) {
    json <- jsonlite::toJSON(values, auto_unbox = TRUE, digits = I(17), na = "string")
  }
  write_text(json, file)
}

# Only the command knows the declarations. So what is no number goes there marked, and is an error
# only if the program declares it. A factor's codes go along, since they can serve as integers.
as_variable <- function(value) {
  if (length(found <- described(value, function(part) !is_numbers(part) && !is.factor(part)))) {
    return(list(unusable__ = found[1]))
  }
  factors <- described(value, is.factor)
  numbers <- as_numbers(value)
  if (length(factors)) list(unusable__ = factors[1], codes = numbers) else numbers
}

is_numbers <- function(value) {
  # Without its package, bit64's integers would be read as tiny reals.
  if (inherits(value, "integer64") && !isNamespaceLoaded("bit64")) {
    return(FALSE)
  }
  is.numeric(value) || is.logical(value) || is.complex(value) || inherits(value, "Matrix") ||
    identical(length(value), 0L)
}

is_container <- function(value) is.list(value) && !inherits(value, "POSIXlt")

# In words, each part of the value that passes the test.
described <- function(value, test) {
  if (!is_container(value)) {
    return(if (test(value)) kind_of(value))
  }
  parts <- unclass(value)
  unlist(lapply(seq_along(parts), function(at) {
    if (!is.data.frame(value)) {
      return(sprintf("a list whose element %d is %s", at, described(parts[[at]], test)))
    }
    found <- if (is_container(parts[[at]])) "a list" else described(parts[[at]], test)
    sprintf("a data frame whose column `%s` is %s", names(parts)[at], found)
  }))
}

kind_of <- function(value) {
  if (is.character(value)) {
    return("text")
  }
  if (is.factor(value)) "a factor" else paste("an R", c(setdiff(class(value), "AsIs"), "object")[1])
}

as_numbers <- function(value) {
  if (is.data.frame(value)) {
    # A column may be a matrix, which data.matrix() cannot take.
    value <- do.call(cbind, lapply(unname(unclass(value)), as_array))
  } else if (is.list(value)) {
    return(unname(lapply(unclass(value), as_numbers)))
  }
  if (!length(value)) {
    return(list())
  }
  value <- as_array(value)
  shape <- dim(value) %||% length(value)
  if (is.complex(value)) array(c(Re(value), Im(value)), c(shape, 2)) else value
}

as_array <- function(value) {
  if (inherits(value, "Matrix")) value <- as.matrix(value)
  numbers <- if (is.complex(value)) as.complex(value) else as.double(value)
  if (is.null(dim(value))) numbers else array(numbers, dim(value))
}

write_text <- function(text, file) {
  writeLines(enc2utf8(as.character(text)), file, useBytes = TRUE)
  file
}
