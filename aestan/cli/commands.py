"""The commands. Each imports its work late, so that --help and refusals are quick."""

import json
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import aestan
from aestan.common.errors import InputError
from aestan.common.settings import AUTOENCODERS, ENGINES, METHODS

if TYPE_CHECKING:
    from aestan.output.result import Fit
    from aestan.stan.source import Source

DONE, FAILED, BAD_INPUT, CHECK_FAILED, INTERRUPTED = 0, 1, 2, 3, 130
_ROWS = 20

option = click.option
_scheduler = option("--scheduler", metavar="ADDRESS", help="Run the chains on this Dask cluster.")
_quiet = option("--quiet", is_flag=True, help="Print only warnings and errors.")
_cores = option("--cores", type=int, help="The most to use at once.  [default: all]")
_max_time = option(
    "--max-time", type=float, metavar="SECONDS", help="End by then, with the best draws so far."
)
_OUTPUT_OPTIONS = (
    option("--var", "vars", multiple=True, metavar="NAME", help="Keep only these variables."),
    option(
        "--log-likelihood", multiple=True, metavar="NAME", help="For ArviZ's group of that name."
    ),
    option("--posterior-predictive", multiple=True, metavar="NAME", help="Likewise."),
    option("--observed-data", multiple=True, metavar="NAME", help="Likewise, from the data."),
)
_FIT_OPTIONS = (
    click.argument("model"),
    click.argument("data", required=False),
    option("--latent", default="auto", metavar="N|auto", help="The latent size."),
    option(
        "--method",
        type=click.Choice(METHODS),
        default="auto",
        help="auto is latent where that is right, else full. stan is plain Stan. "
        "paper and ae-hmc are approximate.",
    ),
    option(
        "--autoencoder",
        type=click.Choice(AUTOENCODERS),
        default="linear",
        help="pca stops at the closed form and needs no Keras. tanh serves the paper's methods.",
    ),
    option(
        "--engine", type=click.Choice(ENGINES), default="auto", help="auto compiles if that pays."
    ),
    option("--chains", default=4, help="The number of chains."),
    option("--draws", type=int, help="Draws per chain; with --ess, the most.  [default: 1000]"),
    option("--ess", type=int, help="Stop once every parameter has this bulk and tail ESS."),
    option("--thin", default=1, help="Keep one in so many of those draws."),
    option("--seed", type=int, help="The same seed gives the same draws.  [default: random]"),
    option("--warmup", type=int, help="Iterations of Stan's own warm-up.  [default: as needed]"),
    option("--adapt-delta", default=0.8, help="Stan's target acceptance."),
    option("--max-depth", default=10, help="Stan's largest tree depth."),
    option(
        "--inits",
        multiple=True,
        metavar="FILE|RADIUS",
        help="Initial values, once or once per chain, or a fit.  [default: a radius of 2]",
    ),
    option("--like", metavar="FIT.nc", help="Reuse what this earlier fit learned, if it suits."),
    option(
        "--volume-correction/--no-volume-correction",
        default=True,
        help="Keep or drop the Gramian terms of ae-hmc.",
    ),
    *_OUTPUT_OPTIONS,
    _cores,
    option("--threads-per-chain", default=1, help="For a program that calls reduce_sum."),
    _scheduler,
    _quiet,
)


def _all_of(options: tuple[Any, ...]) -> Callable[[Any], Any]:
    return lambda command: reduce(lambda own, decorate: decorate(own), reversed(options), command)


_fit_options = _all_of(_FIT_OPTIONS)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(aestan.__version__)
def cli() -> None:
    """Sample high-dimensional Stan models faster, through an autoencoder.

    Exit status: 0 done; 2 bad input; 3 draws saved, but the check failed; 1 anything else;
    130 interrupted.
    """


@cli.command()
@_fit_options
@_max_time
@option("--output", metavar="FILE.nc", help="[default: fit.nc, or the next free fit-N.nc]")
@option("--include-paths", multiple=True, metavar="FOLDER", help="Look here first for includes.")
@option("--fixed-param", is_flag=True, help="Hold the parameters at their initial values.")
def fit(
    output: str | None, include_paths: tuple[str, ...], fixed_param: bool, **options: Any
) -> int:
    """Sample the posterior of MODEL, given DATA (JSON, R dump or .npz)."""
    from aestan.autoencoder.keras_backend import import_if_certain
    from aestan.engines.engine_process import start_in_background

    options = _parsed(options)
    # Before this process's own imports, which leave the other cores idle.
    start_in_background()
    import_if_certain(options["latent"], options["method"], options["autoencoder"])
    from aestan.storage.files import DefaultOutput, check_writable

    options["output"] = DefaultOutput("fit.nc") if output is None else output
    if include_paths:
        check_writable(Path(options["output"]), (options["model"],))
        options["model"] = _with_includes(options["model"], include_paths)
    if fixed_param:
        from aestan.pipeline.fixed import with_fixed_parameters

        return _closing(with_fixed_parameters(**options), options["quiet"])
    return _closing(aestan.fit(**options), options["quiet"])


@cli.command()
@_fit_options
@option("--output", metavar="FILE.nc", help="Keep aestan's draws here.")
@option("--stan-output", metavar="FILE.nc", help="Keep plain Stan's draws here.")
@option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def compare(as_json: bool, **options: Any) -> int:
    """Run aestan and plain Stan: is it the same posterior, and how much faster?"""
    result = aestan.compare(**_parsed(options))
    click.echo(json.dumps(result.to_dict(), indent=2) if as_json else repr(result))
    _warn(result.fit)
    return DONE if result.agrees else CHECK_FAILED


@cli.command()
@click.argument("file")
@option("--draws", type=int, help="The new total per chain.  [default: as first asked]")
@option("--ess", type=int, help="Draw until every parameter has this ESS; --draws is then the cap.")
@_max_time
@option("--model", help="The Stan program, if it has moved.")
@option("--data", help="The data, if it has moved.")
@_scheduler
@_cores
@_quiet
def resume(**options: Any) -> int:
    """Continue an interrupted run, or add draws to a finished one."""
    return _closing(aestan.resume(**options), options["quiet"])


@cli.command()
@click.argument("file")
@option("--model", help="A Stan program with the same parameters.  [default: the fit's]")
@option("--data", help="[default: the fit's]")
@option("--seed", type=int, help="[default: the fit's]")
@option("--engine", type=click.Choice(ENGINES), default="auto", help="auto is the fit's.")
@_all_of(_OUTPUT_OPTIONS)
@option("--output", metavar="FILE.nc", help="[default: FILE's name with -generated]")
@_cores
@_quiet
def generate(file: str, output: str | None, **options: Any) -> int:
    """Run generated quantities at the draws of a saved fit, with new data or a changed block."""
    from aestan.storage.files import DefaultOutput

    default = DefaultOutput(Path(file).parent / f"{Path(file).stem}-generated.nc")
    result = aestan.generate_quantities(file, output=output or default, **options)
    return _closing(result, options["quiet"])


@cli.command()
@click.argument("file")
@option("--var", "names", multiple=True, metavar="NAME", help="A variable, or one value: beta[3].")
@option("--all", "everything", is_flag=True, help=f"Show every value, not {_ROWS} main ones.")
@option("--data", help="For a fit that is still running: its data, if that has moved.")
def summary(file: str, names: tuple[str, ...], everything: bool, data: str | None) -> int:
    """Print the verdict and a table of a saved fit, or of a running fit's draws so far."""
    from aestan.output import estimates
    from aestan.output.labels import selected
    from aestan.output.summary import summary_text

    record = (result := aestan.load(file, data))._record
    chosen = selected(record, names or None)
    total = sum(values[0, 0].size for values in chosen.values())
    is_whole = names or everything or total <= _ROWS
    shown = chosen if is_whole else estimates.main_values(record, _ROWS)
    click.echo(summary_text(record, result._path))
    if shown:
        click.echo(f"\n{estimates.as_text(estimates.rows(shown, record.layout))}")
    if not is_whole:
        click.echo(f"... and {total - len(shown):,} more. Use --var NAME or --all.")
    _warn(result)
    return DONE if result.ok else CHECK_FAILED


@cli.command()
@click.argument("file")
@option("--data", help="The data, if it has moved.")
def explain(file: str, data: str | None) -> int:
    """Say what made the model of a saved fit slow, and what change to it would help."""
    result = aestan.load(file)
    click.echo(result.explain(data))
    _warn(result)
    return DONE


@cli.command()
@click.argument("file")
@option("--output", metavar="FILE.html", help="[default: FILE with .html]")
@option("--var", "names", multiple=True, help="A variable or value to show. May be repeated.")
def report(file: str, output: str | None, names: tuple[str, ...]) -> int:
    """Write one self-contained HTML page about a saved fit."""
    result = aestan.load(file)
    path = Path(file).with_suffix(".html") if output is None else Path(output)
    result.report(path, names or None)
    click.echo(path)
    _warn(result)
    return DONE


@cli.command()
@click.argument("file")
@option("--output", metavar="FOLDER", help="[default: FILE's name with -export]")
@option("--only-draws", is_flag=True, help="Write the Stan CSV alone, which is quicker.")
@option("--chain-ids", type=click.IntRange(1), multiple=True, help="With that: one for each chain.")
def export(file: str, output: str | None, only_draws: bool, chain_ids: tuple[int, ...]) -> int:
    """Write the latent Stan program, the Keras model, and the draws as Stan CSV."""
    from aestan.output.export import prepare_folder, write_draws
    from aestan.output.shapes import output_shapes

    record = (result := aestan.load(file))._record
    chains = record.settings.chains
    if chain_ids and not (only_draws and len(chain_ids) == len(set(chain_ids)) == chains):
        raise InputError(f"--chain-ids needs --only-draws, and {chains} different ids. Give both.")
    folder = Path(file).with_name(f"{Path(file).stem}-export") if output is None else Path(output)
    if only_draws:
        prepare_folder(record, folder)
        paths = write_draws(record, folder, "draws", chain_ids, output_shapes(record, result._path))
    else:
        paths = result.export(folder)
    for path in paths:
        click.echo(path)
    _warn(result)
    return DONE


def _with_includes(model: str, folders: tuple[str, ...]) -> "Source":
    """A fit then holds this text in place of the path, which alone would give another program."""
    from aestan.stan.source import read_source

    if missing := [folder for folder in folders if not Path(folder).is_dir()]:
        raise InputError(f"--include-paths names {missing[0]}, which is no folder. Correct it.")
    return read_source(model, [Path(folder) for folder in folders])


def _parsed(options: dict[str, Any]) -> dict[str, Any]:
    """`fit` judges the values; this only tells numbers from words."""
    inits = [text if Path(text).exists() else _as(float, text) for text in options["inits"]]
    return options | {"latent": _as(int, options["latent"]), "inits": inits or None}


def _as(kind: type, text: str) -> Any:
    try:
        return kind(text)
    except ValueError:
        return text


def _closing(result: "Fit", quiet: bool) -> int:
    if not quiet:
        for line in result._record.account.printed:
            click.echo(f"Stan: {line}", err=True)
        click.echo(repr(result))
    elif not result.complete:
        click.echo(f"The draws so far are in {result._path}.", err=True)
    _warn(result)
    if not result._record.account.complete:
        return INTERRUPTED
    return DONE if result.ok else CHECK_FAILED


def _warn(result: "Fit") -> None:
    for message in result.warnings:
        click.echo(f"Warning: {message}", err=True)
