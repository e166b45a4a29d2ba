\name{aestan_sample}
\alias{aestan_sample}
\title{Sample a Stan program with aestan, as a cmdstanr fit}
\description{
  Takes the arguments of cmdstanr's \code{$sample()}. It needs the package cmdstanr, but neither
  CmdStan nor a compiler.
}
\usage{
aestan_sample(model, data = NULL, ..., seed = NULL, init = NULL, chains = 4,
              parallel_chains = NULL, iter_warmup = NULL, iter_sampling = NULL,
              thin = NULL, adapt_delta = NULL, max_treedepth = NULL,
              fixed_param = FALSE, output_dir = getOption("cmdstanr_output_dir"),
              refresh = NULL, show_messages = TRUE)
}
\arguments{
  \item{model}{The path of a Stan file, its code, or a \code{CmdStanModel}, compiled or not.
    Its \code{include_paths} are used, and a \code{user_header} is refused.}
  \item{data}{A named list, a data frame, or the path of a JSON, R dump or \file{.npz} file.
    Logicals, tables, data frames and lists become numbers and arrays. A factor gives its codes to
    an \code{int}, and is refused for a real. Text and dates are refused. Tuples need a file.}
  \item{...}{The command's own options: see \link{aestan-package}. \code{chain_ids} and
    \code{output_basename} work as in \code{$sample()}. A message names its other arguments, which
    have no use here and cannot change the posterior.}
  \item{seed}{By default it is drawn from R's generator, so \code{set.seed} repeats a fit.
    One for each chain, or \code{chain_ids}, are mixed into one seed.}
  \item{init}{A radius; a list with one named list for each chain; a function, perhaps of
    \code{chain_id}, that returns one; one file, or one for each chain; a cmdstanr fit or
    \code{draws} to pick from; or a fit by aestan, to start from its last draws.}
  \item{chains, thin, adapt_delta, max_treedepth}{As in cmdstanr.}
  \item{parallel_chains}{By default \code{getOption("mc.cores")}, or else all cores.}
  \item{iter_warmup}{Iterations of Stan's warm-up. Without it aestan tunes the sampler itself, which
    is quicker.}
  \item{iter_sampling}{Draws per chain: 1000 by default. With \code{ess}, the most.}
  \item{fixed_param}{Holds each chain's parameters at their initial values.}
  \item{output_dir}{A folder in which each run gets one of its own, with its data, the CSV files
    and \file{fit.nc}. By default they go when R ends.}
  \item{refresh, show_messages}{\code{0} or \code{FALSE} hides the progress. Warnings stay.}
}
\value{
  A \code{CmdStanMCMC}, as from \code{cmdstanr::as_cmdstan_fit}: it has \code{$draws()},
  \code{$summary()}, \code{$loo()} and \code{$diagnostic_summary()}, but no methods that need a
  compiled model. Its step size and metric belong to the coordinates that aestan learned. Doubtful
  draws come with a warning: see \code{\link{aestan_verdict}}.
}
\examples{
\dontshow{if (requireNamespace("cmdstanr", quietly = TRUE) && nzchar(Sys.which("aestan"))) withAutoprint(\{}
code <- "
  data { int N; array[N] int y; }
  parameters { real<lower=0> rate; }
  model { rate ~ gamma(2, 1); y ~ poisson(rate); }"
fit <- aestan_sample(code, list(N = 3, y = c(2, 0, 5)), seed = 1)
fit$summary()
aestan_verdict(fit)$ok
\dontshow{\})}
}
