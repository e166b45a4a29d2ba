"""`load`: a fit from its file, or from its checkpoint."""

import os
from pathlib import Path

from aestan.common.wording import rewords_errors
from aestan.inputs.data import DataSource
from aestan.output.result import Fit, read_fit, require_draws


@rewords_errors()
def load(file: str | os.PathLike[str], data: DataSource = None) -> Fit:
    """Read a saved fit, or the draws so far of one that is running or was killed.

    Those are labelled as incomplete, and are computed with the fit's data. Give `data` if it has
    moved, or was a mapping.
    """
    fit = read_fit(Path(file))
    if fit._record.drawn == fit._record.draws:
        return require_draws(fit)
    # Imported late, since a finished fit needs no engine.
    from aestan.pipeline.watching import with_draws_so_far

    return with_draws_so_far(fit._record, fit._path or Path(file), data)
