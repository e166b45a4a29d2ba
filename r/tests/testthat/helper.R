# Where all is meant to be installed, a skip would hide a fault.
skip_without <- function(package = NULL) {
  if (nzchar(Sys.getenv("AESTAN_TEST_R"))) {
    return(invisible())
  }
  skip_if_not(nzchar(Sys.which("aestan")) || nzchar(Sys.getenv("AESTAN_COMMAND")), "no aestan")
  if (!is.null(package)) skip_if_not_installed(package)
}

seed <- 1 + as.integer(Sys.getenv("AESTAN_TEST_SHIFT", "0"))

# For short runs, whose verdict is not what the test is about.
unjudged <- function(code) suppressWarnings(suppressMessages(code), classes = "aestan_warning")

matches <- function(draws, mean, sd) {
  errors <- c(posterior::mcse_mean(draws), posterior::mcse_sd(draws))
  all(abs(c(base::mean(draws) - mean, stats::sd(draws) - sd)) < 5 * errors, errors < sd / 10)
}

awkward_folder <- function(envir = parent.frame()) {
  name <- paste0("-it's $(a) \"b\"; ", if (l10n_info()[["UTF-8"]]) "donn\u00e9es")
  folder <- file.path(withr::local_tempdir(.local_envir = envir), trimws(name))
  dir.create(folder)
  normalizePath(folder)
}

# A shell script stands in for the command.
local_command <- function(script, envir = parent.frame()) {
  skip_on_os("windows")
  path <- file.path(awkward_folder(envir), "aestan")
  writeLines(c("#!/bin/sh", "[ \"$2\" = --help ] && echo --chain-ids && exit", script), path)
  Sys.chmod(path, "755")
  withr::local_envvar(AESTAN_COMMAND = path, .local_envir = envir)
  path
}

# The arguments that `code` gives the command.
arguments_of <- function(code) {
  path <- local_command("printf '%s\\n' \"$@\" > \"$0.log\"; exit 1")
  expect_error(code, "status 1")
  readLines(paste0(path, ".log"))
}

expect_flags <- function(code, present = character(), absent = character()) {
  found <- arguments_of(code)
  expect_equal(setdiff(present, found), character())
  expect_equal(intersect(absent, sub("=.*", "", found)), character())
}
