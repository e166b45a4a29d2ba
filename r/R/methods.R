# Where a brmsfit by aestan differs from brms's own: it refits with aestan, and repeats its verdict.

update.aestan_brmsfit <- function(object, formula., newdata = NULL, recompile = NULL, ...) {
  need("brms", "install.packages(\"brms\")")
  changes <- list(formula. = if (!missing(formula.)) formula., newdata = newdata, recompile = TRUE)
  name <- if (!is.null(newdata)) data_name(substitute(newdata))
  by_brms <- function(arguments) {
    class(object) <- "brmsfit"
    object$fit <- object[["fit"]] %||% new_rstan("stanfit") # brms looks inside it
    updated <- brms::do_call(stats::update, c(list(object), changes, arguments))
    attr(updated$data, "data_name") <- name %||% attr(object$data, "data_name")
    updated
  }
  if (!is.null(list(...)[["backend"]])) {
    return(by_brms(list(...)))
  }
  arguments <- split_arguments(list(...), parent.frame())
  earlier <- attr(object, "aestan")$settings
  if ("iter" %in% names(arguments$settings)) {
    earlier <- without(earlier, c("warmup", "draws", "iter_sampling"))
  }
  fit_brms(overridden(earlier, arguments$settings), function() {
    by_brms(c(arguments$model, empty = TRUE))
  })
}

summary.aestan_brmsfit <- function(object, ...) {
  verdict <- verdict_of(object)
  if (!is.null(verdict) && !startsWith(verdict$verdict, "Passed")) {
    announced(object)
  }
  NextMethod()
}

kfold.aestan_brmsfit <- function(x, ...) with_verdicts_of_refits(NextMethod())

reloo.aestan_brmsfit <- function(x, ...) with_verdicts_of_refits(NextMethod())
