# Where a brmsfit by aestan differs from brms's own: it refits with aestan, and repeats its verdict.

update.aestan_brmsfit <- function(object, formula., newdata = NULL, recompile = NULL, ...) {
  need(c("brms", "rstan"))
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
  settings <- carried_over(attr(object, "aestan")$settings, arguments$settings)
  stops <- Filter(function(name) !is.null(settings[[name]]), c("ess", "max_time"))
  if (length(stops) && will_be_combined(parent.frame())) {
    fail(
      "With `", stops[1], "` the fits can get different numbers of draws, which brm_multiple() ",
      "cannot combine. Give `", stops[1], " = NULL` and `iter`, or `combine = FALSE`."
    )
  }
  fit_brms(settings, function() by_brms(c(arguments$model, empty = TRUE)))
}

# A new setting replaces the earlier ones that said the same in other words.
carried_over <- function(earlier, new) {
  rivals <- list(
    iter = c("draws", "warmup"), draws = "iter", chain_id = "chain_ids", chain_ids = "chain_id",
    inits = if (is.numeric(new[["inits"]])) "init_r",
    init_r = if (is.numeric(earlier[["inits"]])) "inits"
  )
  given <- names(Filter(Negate(is.null), new))
  overridden(without(with_own_names(earlier), unlist(only(rivals, given))), new)
}

# brm_multiple() calls update() from a function that is defined within it, on any worker.
will_be_combined <- function(caller) {
  if (!identical(topenv(caller), asNamespace("brms"))) {
    return(FALSE)
  }
  outer <- parent.env(caller)
  isTRUE(get0("combine", outer, inherits = FALSE)) && length(outer$data) > 1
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
