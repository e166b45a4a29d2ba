# Each form of `init` that rstan, cmdstanr and brms take, as values of `--inits`.

# rstan's `init_r` is the radius for whatever `init` leaves out.
with_radius <- function(inits, radius) {
  if (is.null(radius)) {
    return(inits)
  }
  if (!is_number(radius) || radius < 0) {
    fail("`init_r` is ", shown(radius), ". Give a radius of 0 or more.")
  }
  if (is.numeric(inits) && inits != 0) {
    fail("`init` and `init_r` set the same thing. Keep one.")
  }
  if (is.character(inits)) c(inits, sprintf("%.17g", radius)) else inits %||% radius
}

# A function gets each of the `ids` as its `chain_id`.
as_inits <- function(init, ids, folder) {
  chains <- length(ids)
  if (is.null(init) || identical(init, "random")) {
    return(NULL)
  }
  if (identical(init, "0") || is_number(init)) {
    return(as.numeric(init))
  }
  if (is.character(init)) {
    return(path.expand(init))
  }
  if (!is.null(verdict_of(init))) {
    return(file_of(init, "init"))
  }
  if (inherits(init, c("CmdStanFit", "draws"))) {
    init <- some_draws(if (inherits(init, "draws")) init else init$draws(), chains)
  } else if (is.function(init)) {
    make <- init
    init <- lapply(ids, function(chain) {
      if ("chain_id" %in% names(formals(make))) make(chain_id = chain) else make()
    })
  }
  if (!is.list(init) || length(init) != chains || !all(vapply(init, is.list, NA))) {
    fail(
      "`init` must be a radius, a list with one named list for each of the ", chains, " chains, ",
      "a function that returns one such list, files, draws, or an earlier fit by aestan."
    )
  }
  files <- file.path(folder, sprintf("init_%d.json", seq_len(chains)))
  unlist(Map(write_values, init, files, "`init`"), use.names = FALSE)
}

some_draws <- function(draws, chains) {
  variables <- posterior::as_draws_rvars(draws)
  count <- posterior::ndraws(variables)
  variables <- variables[!grepl("__$|^[.]", names(variables))]
  lapply(sample.int(count, chains, replace = count < chains), function(draw) {
    lapply(variables, function(variable) {
      values <- posterior::draws_of(variable)
      array(values[slice.index(values, 1) == draw], dim(values)[-1])
    })
  })
}

# brms takes the name of a function too.
init_by_name <- function(init, envir) {
  if (!is_text(init) || init %in% c("random", "0", "") || file.exists(init)) {
    return(init)
  }
  get0(init, envir, mode = "function") %||% init
}
