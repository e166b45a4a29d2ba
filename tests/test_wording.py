"""Each caller reads its own names for the options."""

import pickle

import click
import pytest

import aestan
from aestan.cli.commands import cli
from aestan.common.wording import OPTIONS, reworded, worded_as

NORMAL = "parameters { real x; } model { x ~ std_normal(); }"

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("Raise --adapt-delta toward 1, or --var.", "Raise `adapt_delta` toward 1, or `vars`."),
        ("Use --engine cmdstan (--latent 5).", 'Use `engine="cmdstan"` (`latent=5`).'),
        ("--no-volume-correction and `--ess`", "`volume_correction=False` and `ess`"),
        ("--method standard", "`method` standard"),
        ("Use `aestan resume --ess 50 --draws`.", "Use `aestan.resume(fit, ess=50, draws=...)`."),
        ("`aestan explain` may say how.", "`fit.explain()` may say how."),
    ],
)
def test_python_reads_keywords_and_the_command_options(written, read):
    assert reworded(written) == reworded(read) == read
    with worded_as(None):
        assert reworded(written) == written


def test_paths_values_and_other_programs_options_stay():
    text = "runs/--draws --data.json a--ess '--thin' --auto-format --output=x"
    assert reworded(text) == text


def test_every_option_with_a_keyword_is_known():
    options = {
        flag.removeprefix("--")
        for name in ("fit", "compare", "resume", "generate")
        for parameter in cli.commands[name].params
        if isinstance(parameter, click.Option)
        for flag in parameter.opts
    }
    assert options - {"json", "include-paths", "fixed-param"} == set(OPTIONS)


def test_errors_and_warnings_of_the_public_functions(folder):
    with pytest.warns(aestan.AestanWarning, match="Raise `draws`"):
        fit = aestan.fit(NORMAL, draws=5, latent=3, autoencoder="pca", seed=1, quiet=True)
    assert "--" not in repr(fit) + " ".join(fit.warnings)
    assert "`latent=3` was lowered" in repr(fit)
    for call, words in (
        (lambda: aestan.fit(NORMAL, max_depth=0), "^`max_depth` is 0"),
        (lambda: aestan.resume(fit, draws=2), "`draws` is the new total"),
        (lambda: aestan.generate_quantities(fit, vars="y"), "^`vars` names 'y'"),
        (lambda: aestan.compare(NORMAL, output="a", stan_output="a"), "`stan_output` are both"),
        (lambda: fit.save(folder), "Choose another `path`"),
    ):
        with pytest.raises(aestan.InputError, match=words) as caught:
            call()
        assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
