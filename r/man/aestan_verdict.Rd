\name{aestan_verdict}
\alias{aestan_verdict}
\title{aestan's verdict on a fit}
\description{aestan checks every fit. This returns what it found.}
\usage{aestan_verdict(fit)}
\arguments{
  \item{fit}{A result of \code{\link{aestan_brm}} or \code{\link{aestan_sample}}. Combined fits
    give the worst of their verdicts.}
}
\value{
  A list, which prints as the summary and the warnings.
  \item{ok}{Whether the draws passed their check.}
  \item{verdict, warnings, summary}{Text, with brms's names for values where brms keeps them. Other
    names are those of \code{brms::stancode}.}
  \item{file}{The netCDF file, for the command's \command{report} and the like. It is temporary
    unless you gave \code{output} or \code{output_dir}.}
}
\section{Conditions}{
  Doubtful draws raise one warning of class \code{aestan_warning}, however silent the fit. If they
  failed the check, it has the class \code{aestan_failure} too. The fit is still returned, and is the
  warning's element \code{fit}. A fit that is read from \code{file} warns again, and so does the
  \code{summary} of a failed \code{brmsfit}. To stop at a failure, write
  \preformatted{tryCatch(aestan_brm(...), aestan_failure = function(w) stop(conditionMessage(w)))}

  A run without draws is an error of class \code{aestan_error}. Its \code{status} is the command's,
  if that ran: 2 for bad input. An error after sampling names the file that holds the draws, which
  outlasts the R session.
}
