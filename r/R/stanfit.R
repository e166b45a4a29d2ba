# The stanfit inside a brmsfit. brms's reader would need cmdstanr, which is not on CRAN, and rstan's
# is ten times as slow and cannot leave variables out.

read_stanfit <- function(run, code, excluded, counts) {
  sample <- run$configuration$method$sample
  chains <- length(run$csv_files)
  kept <- sample$num_samples / sample$thin
  control <- list(
    adapt_delta = sample$adapt$delta,
    max_treedepth = sample$algorithm$hmc$engine$nuts$max_depth
  )
  arguments <- lapply(seq_len(chains), function(chain) {
    c(counts, list(
      chain_id = run$chain_ids[chain], thin = sample$thin, seed = run$configuration$random$seed,
      method = "sampling", algorithm = "NUTS", sampler_t = "NUTS(diag_e)", save_warmup = FALSE,
      control = control
    ))
  })
  # rstan cuts a draw into variables by their shapes. So it needs those that brms leaves out, and
  # those of size 0, which have no column.
  dims <- lapply(c(run$configuration$aestan$shapes, list(lp__ = NULL)), as.integer)
  sizes <- vapply(dims, prod, 0)
  samples <- Map(function(file, own) {
    chain <- as_chain(read_columns(file, kept, excluded), without(sizes, "lp__"))
    structure(chain, args = own, elapsed_time = unlist(run$configuration$aestan$seconds))
  }, run$csv_files, arguments, USE.NAMES = FALSE)

  columns <- names(samples[[1]])
  kept_dims <- without(dims[names(dims) %in% variables_of(columns) | sizes == 0], excluded)
  sim <- c(counts, list(
    samples = samples, thin = sample$thin, chains = chains,
    n_save = rep(kept, chains), warmup2 = rep(0, chains),
    permutation = replicate(chains, sample.int(kept), simplify = FALSE),
    pars_oi = names(kept_dims), dims_oi = kept_dims,
    fnames_oi = columns, n_flatnames = length(columns)
  ))
  model <- new_rstan("stanmodel", model_name = "aestan", model_code = as.character(code))
  new_rstan(
    "stanfit",
    model_name = "aestan", model_pars = names(dims), par_dims = dims, mode = 0L, sim = sim,
    stan_args = arguments, stanmodel = model, date = date(), .MISC = new.env(parent = emptyenv())
  )
}

new_rstan <- function(class, ...) {
  methods::new(methods::getClass(class, where = asNamespace("rstan")), ...)
}

# A list of columns, named as in `z[1,2]`.
read_columns <- function(file, rows, excluded) {
  head <- lines_before_draws(file)
  columns <- strsplit(head[!startsWith(head, "#")], ",", fixed = TRUE)[[1]]
  wanted <- which(!sub("[.:].*", "", columns) %in% excluded)
  table <- data.table::fread(
    file = file, skip = length(head), nrows = rows, header = FALSE, sep = ",", dec = ".",
    select = list(numeric = wanted), showProgress = FALSE, data.table = FALSE
  )
  names <- chartr(".", ",", sub("[.](.*)", "[\\1]", columns[wanted]))
  stats::setNames(as.list(table), names)
}

lines_before_draws <- function(file) {
  connection <- file(file, "r")
  on.exit(close(connection))
  lines <- character()
  while (grepl("^(#|lp__)", line <- readLines(connection, 1), useBytes = TRUE)) {
    lines <- c(lines, line)
  }
  lines
}

variables_of <- function(columns) sub("\\[.*", "", columns)

as_chain <- function(columns, sizes) {
  is_statistic <- endsWith(names(columns), "__")
  values <- columns[!is_statistic]
  # rstan keeps a mean for each value of every variable.
  means <- rep(NA_real_, sum(sizes))
  means[rep(names(sizes), sizes) %in% variables_of(names(values))] <- vapply(values, mean, 0)
  structure(
    c(values, columns["lp__"]),
    sampler_params = without(columns[is_statistic], "lp__"),
    mean_pars = means,
    mean_lp__ = mean(columns$lp__),
    adaptation_info = sprintf("# Step size = %g\n", mean(columns$stepsize__))
  )
}
