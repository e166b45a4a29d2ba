\name{aestan_brm}
\alias{aestan_brm}
\alias{update.aestan_brmsfit}
\title{Fit a brms model with aestan}
\description{
  Takes what \code{brms::brm} takes, and returns a \code{brmsfit}. brms writes the Stan program and
  its data, and the \command{aestan} command draws from the posterior. It compiles only where that repays its time.
}
\usage{
aestan_brm(formula, data, ...)

\method{update}{aestan_brmsfit}(object, formula., newdata = NULL, recompile = NULL, ...)
}
\arguments{
  \item{formula, data}{As in \code{brms::brm}.}
  \item{...}{The other arguments of \code{brms::brm}, by name or position, and the command's own
    options: see \link{aestan-package}.}
  \item{object}{A fit by \code{aestan_brm}.}
  \item{formula., newdata}{As in \code{brms::update.brmsfit}.}
  \item{recompile}{Has no effect.}
}
\details{
  All that describes the model goes to brms unchanged, such as \code{family}, \code{prior},
  \code{stanvars}, \code{data2}, \code{sample_prior} and \code{save_pars}. \code{chains},
  \code{thin}, \code{seed}, \code{silent}, \code{refresh}, \code{threads}, \code{empty},
  \code{rename}, \code{file} and \code{file_refit} work as they do there.
  \describe{
    \item{\code{iter}, \code{warmup}}{Each chain makes \code{iter - warmup} draws. Stan's warm-up
      runs only if you give \code{warmup}. Without it aestan tunes the sampler itself, which is
      quicker, and the fit still prints brms's default.}
    \item{\code{cores}}{By default \code{getOption("mc.cores")}, or else all. The draws do not depend
      on it.}
    \item{\code{init}}{As in \code{\link{aestan_sample}}, or the name of a function.
      \code{init_r} is the radius for whatever it leaves out.}
    \item{\code{chain_id}, \code{sample_file}}{As in rstan.}
    \item{\code{stan_model_args}}{Include paths are used, and external C++ is refused. The others
      have no effect.}
    \item{\code{control}}{\code{adapt_delta} and \code{max_treedepth} are used. A message names
      other settings of Stan's, which are not.}
    \item{\code{fit}}{Samples the model of this \code{brmsfit} again, whichever sampler made it.}
    \item{\code{algorithm}}{Only \code{"sampling"}.}
    \item{\code{backend}, \code{future}, \code{opencl}}{Have no effect.}
  }
}
\section{Refitting}{
  \code{update} fits with aestan again. It keeps the settings, but for \code{seed}, \code{file},
  \code{output} and \code{like}. With a \code{backend}, it gives brms's own fit instead.
  \code{kfold} and \code{loo(reloo = TRUE)} refit with aestan, and warn if a refit was doubtful. So
  does \code{brm_multiple(data = , fit = aestan_brm(..., chains = 0))}, but brms itself refits the
  result of that. It takes \code{ess} and \code{max_time} only with \code{combine = FALSE}.

  \code{loo(moment_match = TRUE)} and \code{bridge_sampler} need the density in R, so brms compiles
  it with rstan. Fit with \code{save_pars = save_pars(all = TRUE)}, and call
  \code{brms::add_rstan_model} to compile only once. \code{expose_functions} compiles too.
  \code{brm(fit = )} and \code{inits} need what a fit by aestan lacks.
}
\value{
  A \code{brmsfit}, with the further class \code{aestan_brmsfit}. It holds no warm-up draws.
  Doubtful draws come with a warning: see \code{\link{aestan_verdict}}.
}
\examples{
\dontshow{if (requireNamespace("brms", quietly = TRUE) && nzchar(Sys.which("aestan"))) withAutoprint(\{}
fit <- aestan_brm(breaks ~ wool + tension, warpbreaks, family = poisson(), seed = 1)
brms::fixef(fit)
smaller <- update(fit, . ~ . - wool, ess = 400)
\dontshow{\})}
}
