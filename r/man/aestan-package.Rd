\name{aestan-package}
\alias{aestan-package}
\alias{aestan}
\docType{package}
\title{Faster sampling of brms and Stan models}
\description{
  \code{\link{aestan_brm}} stands for \code{brms::brm}, and \code{\link{aestan_sample}} for
  cmdstanr's \code{$sample()}. Both call the \command{aestan} command.
}
\section{The command}{
  Install it with \command{pip install .} in aestan's folder. If it is not on R's \env{PATH}, set the
  environment variable \env{AESTAN_COMMAND} to its path, best in \file{.Renviron}.

  An interrupt lets the command save its draws so far, and a message says where.
}
\section{Its options}{
  Any option of \command{aestan fit} is an argument, with underscores for dashes: \code{ess = 1000},
  \code{threads_per_chain = 2}, \code{method = "stan"}. A vector repeats an option that may be
  repeated. \code{like} takes an earlier fit, or its file. \code{max_time = 600} ends sampling
  within about 600 seconds, with the draws so far, their verdict and a warning.

  \code{engine} is \code{"auto"} by default, which compiles with CmdStan only where that repays its
  time or is needed. \code{"embedded"} never compiles, and \code{"cmdstan"} always does.
}
\keyword{package}
