# aestan's verdict on the draws, as an object and as a warning.

aestan_verdict <- function(fit) {
  verdict_of(fit) %||% fail("`fit` has no draws from aestan_brm() or aestan_sample().")
}

# Each chain of a brmsfit holds it, so it goes wherever brms takes them. The worst one counts.
verdict_of <- function(fit) {
  holders <- list(fit)
  if (inherits(fit, "brmsfit") && isS4(fit[["fit"]])) holders <- fit$fit@sim$samples
  verdicts <- Filter(Negate(is.null), lapply(holders, attr, "aestan_verdict", exact = TRUE))
  gravity <- vapply(verdicts, function(one) 2 * (!one$ok) + (length(one$warnings) > 0), 0)
  if (length(verdicts)) verdicts[[which.max(gravity)]]
}

with_verdict <- function(fit, verdict) {
  fit$fit@sim$samples <- lapply(fit$fit@sim$samples, `attr<-`, "aestan_verdict", verdict)
  fit
}

new_verdict <- function(exported, file, draws_name) {
  verdict <- list(
    ok = exported$ok,
    verdict = exported$verdict,
    warnings = in_r_terms(as.character(exported$warnings), draws_name),
    summary = in_r_terms(exported$summary, draws_name),
    file = file
  )
  structure(verdict, class = "aestan_verdict")
}

print.aestan_verdict <- function(x, ...) {
  writeLines(c(x$summary, sprintf("Warning: %s", x$warnings)))
  invisible(x)
}

# Last of all, since a handler of the warning may not return. The warning holds the fit for it.
announced <- function(fit, show_summary = FALSE) {
  verdict <- verdict_of(fit)
  if (show_summary) {
    message(verdict$summary)
  }
  if (length(verdict$warnings)) {
    signalCondition(structure(list(verdict = verdict), class = c("aestan_doubt", "condition")))
    warn(c(paste("aestan:", verdict$verdict), verdict$warnings), verdict$ok, fit = fit)
  }
  fit
}

warn <- function(lines, ok, ...) {
  kinds <- c(if (!ok) "aestan_failure", "aestan_warning")
  with_long_messages(warning(warningCondition(paste(lines, collapse = "\n"), ..., class = kinds)))
}

# brms suppresses the warnings of its refits, and so they signal `aestan_doubt` as well.
with_verdicts_of_refits <- function(code) {
  verdicts <- list()
  result <- withCallingHandlers(code, aestan_doubt = function(doubt) {
    verdicts[[doubt$verdict$file]] <<- doubt$verdict
  })
  if (length(verdicts)) {
    failed <- Filter(function(verdict) !verdict$ok, verdicts)
    worst <- if (length(failed)) failed else verdicts
    outcome <- if (length(failed)) "FAILED: do not use this result." else "had warnings."
    lead <- sprintf("aestan: %d of the refits %s The first said:", length(worst), outcome)
    warn(c(lead, worst[[1]]$warnings), !length(failed), result = result)
  }
  result
}

# The command's advice, with R's arguments for its options. Other commands stay as they are.
in_r_terms <- function(text, draws_name) {
  choices <- "auto|cmdstan|embedded|stan|full|latent|paper|ae-hmc|linear|pca|tanh"
  flag <- sprintf("(?<![^\\s`'(])--[a-z][a-z-]*(\\s+(\\d+(\\.\\d+)?|%s)\\b)?", choices)
  own_names <- c(draws = draws_name, inits = "init", max_depth = "max_treedepth", var = "vars")
  as_argument <- function(found) {
    words <- strsplit(gsub("`", "", found), "\\s+")[[1]]
    name <- gsub("-", "_", substring(words[1], 3), fixed = TRUE)
    name <- if (name %in% names(own_names)) own_names[[name]] else name
    if (startsWith(name, "no_")) {
      return(sprintf("`%s = FALSE`", substring(name, 4)))
    }
    if (length(words) == 1) {
      return(sprintf("`%s`", sub(" - warmup", "", name, fixed = TRUE)))
    }
    value <- if (grepl("^[a-z]", words[2])) dQuote(words[2], FALSE) else words[2]
    sprintf("`%s = %s`", name, value)
  }
  replaced(text, paste0("`aestan\\s[^`]*`|`", flag, "`|", flag), function(found) {
    if (grepl("^`aestan\\s+resume\\s+--", found)) {
      flags <- regmatches(found, gregexpr(flag, found, perl = TRUE))[[1]]
      return(paste(vapply(flags, as_argument, ""), collapse = " and "))
    }
    if (startsWith(found, "`aestan")) found else as_argument(found)
  })
}

replaced <- function(text, pattern, replacement) {
  places <- gregexpr(pattern, text, perl = TRUE)
  regmatches(text, places) <- lapply(regmatches(text, places), vapply, replacement, "")
  text
}
