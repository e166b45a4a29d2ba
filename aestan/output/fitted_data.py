"""The data behind a fit, whose file holds only their path and a hash."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aestan.common.errors import InputError
from aestan.engines.constants import Constants
from aestan.engines.payload import fingerprint
from aestan.inputs.conform import conform_data
from aestan.inputs.frames import read_data
from aestan.stan.program import Program
from aestan.stan.source import Source
from aestan.storage.record import Record


def fitted_data(
    record: Record, fit_file: Path | None, held: Mapping[str, Any] | None
) -> Mapping[str, Any]:
    """As `held` in memory, or from where they were, or from beside the fit; but only unchanged."""
    if held is not None and fingerprint(held) == record.account.data_fingerprint:
        return held
    name, stored = fit_file or "The fit", record.account.data_path
    if record.account.data_fingerprint == fingerprint({}):
        return {}
    if not stored:
        raise InputError(f"{name} was fitted to data from Python, which it does not hold.")
    places = [Path(stored), *([fit_file.parent / Path(stored).name] if fit_file else [])]
    program, cause = Program(Source(record.source)), f"are no longer at {stored}"
    for path in filter(Path.is_file, places):
        cause, values = f"have changed in {path}", dict[str, Any]()
        sizes = Constants(program, values, record.settings.seed).integers
        try:
            conform_data(program, read_data(path, program), values, sizes)
        except InputError:
            continue
        if fingerprint(values) == record.account.data_fingerprint:
            return values
    raise InputError(f"The data of {fit_file or 'the fit'} {cause}.")
