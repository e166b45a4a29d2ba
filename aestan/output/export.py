"""`aestan export`: a fit's parts, for use without aestan."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from aestan.common.errors import AestanError, InputError
from aestan.output.stan_csv import Shapes, stan_csv_files
from aestan.sampling.decoder import decoder_for
from aestan.stan.emit import emit_for_export
from aestan.stan.program import Program
from aestan.stan.source import Source
from aestan.storage.files import check_writable, write_atomically
from aestan.storage.record import Record


def write_export(record: Record, folder: Path) -> list[Path]:
    prepare_folder(record, folder)
    check_writable(folder / "latent.stan", (record.account.model_path,))
    files: dict[str, bytes] = {}
    if record.state.walk:
        files["latent.stan"] = exported_program(record, Program(Source(record.source))).encode()
    if (plan := record.plan).autoencoder:
        from aestan.autoencoder import keras_models

        with tempfile.TemporaryDirectory() as scratch:
            keras_models.save(plan.autoencoder, Path(scratch, "autoencoder.keras"))
            files["autoencoder.keras"] = Path(scratch, "autoencoder.keras").read_bytes()
    written = [_written(folder / name, content) for name, content in files.items()]
    return written + write_draws(record, folder)


def write_draws(
    record: Record,
    folder: Path,
    stem: str = "draws",
    chain_ids: Sequence[int] = (),
    shapes: Shapes | None = None,
) -> list[Path]:
    """The Stan CSV files alone, with their JSON, into a folder that exists. They need no Keras."""
    chain_ids = chain_ids or range(1, record.settings.chains + 1)
    files = stan_csv_files(record, Program(Source(record.source)), stem, chain_ids, shapes or {})
    return [_written(folder / name, text.encode()) for name, text in files.items()]


def prepare_folder(record: Record, folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder}: {error.strerror}. Choose another --output."
        ) from None
    if (stale := folder / f"draws_{record.settings.chains + 1}.csv").exists():
        raise InputError(f"{stale} would be read as a chain of this fit. Choose an empty --output.")
    check_writable(folder / "draws_1.csv")


def _written(path: Path, content: bytes) -> Path:
    try:
        write_atomically(path, content)
    except OSError as error:
        raise AestanError(f"Cannot write {path}: {error.strerror}. The fit is unchanged.") from None
    return path


def exported_program(record: Record, program: Program) -> str:
    state = record.state
    stack = record.plan.stack + state.planned_reduction
    size = state.walk.inv_metric.shape[1] if state.walk else 0
    decoder = decoder_for(program, stack, size, state.regression)
    return emit_for_export(program, decoder, _header(record, size))


def _header(record: Record, size: int) -> list[str]:
    account = record.account
    if size < account.dimension or record.settings.approximate:
        samples = (
            f"This program samples a slice: {size} of the {account.dimension} dimensions. "
            "Without aestan's correction in Python it is the slice, not the posterior: it holds "
            "the other directions fixed, so its intervals are too narrow."
        )
    else:
        samples = (
            f"This program samples all {account.dimension} parameters, in the coordinates that "
            "aestan learned. It is no slice and needs no correction: its draws are the posterior."
        )
    return [
        f"Written by aestan for --method {record.plan.method}.",
        samples,
        "Run it with the original data file. The weights suit that data alone; if transformed "
        f"data draws random numbers, use the seed {record.settings.seed} too.",
    ]
