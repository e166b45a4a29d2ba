import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import chains, loaded, matches

import aestan
from aestan import InputError
from aestan.inputs.problem import read_program
from aestan.stan.program import Program
from aestan.stan.scanner import scan
from aestan.stan.source import Source

PIECES = "model { } ( ) [ ] < > real array tuple x , ; = ~ : ? ' \" /* */ // 1 .2 for in if else"
TEXTS = st.lists(st.sampled_from([*PIECES.split(), " ", "\n", "#include"]) | st.text(max_size=2))


@given(TEXTS)
def test_tokens_are_in_order_and_all_else_is_space_or_comment(pieces):
    text, end = "".join(pieces), 0
    for token in scan(text):
        assert text[token.start : token.end] == token.text
        assert text[end : token.start].lstrip()[:2] in ("", "//", "/*")
        end = token.end


@given(TEXTS)
def test_any_block_parses_or_is_refused(pieces):
    program = Program(Source(f"model {{ {' '.join(pieces)} }}"))
    with contextlib.suppress(InputError):
        assert all(node.start < node.end for node in program.statements("model"))


def test_comments_strings_and_template_syntax_stay_text(write):
    model = write(
        "/* parameters { real ghost; } {{ 6 * 7 }} {% if %} #include nothing */\n"
        'transformed data { print("model { // {# é"); }\n'
        "parameters // } closes nothing\n{ real /* real hidden; */ ae_z, ae_theta; // mine\n}\n"
        "model { ae_z ~ normal(1, 1); ae_theta ~ normal(ae_z, 0.1); } // the end"
    )
    fit = aestan.fit(model, method="full", latent=2, autoencoder="pca", seed=1)
    assert list(fit.stan_variables()) == ["ae_z", "ae_theta"]
    assert matches(chains(fit, "ae_theta"), 1, np.sqrt(1.01))
    assert "{{ 6 * 7 }} {% if %}" in fit._record.program
    assert "// mine" in fit._record.program


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_program_saved_on_windows(write, encoding):
    model = write("// Régression\r\nparameters {\r\n real a;\r\n}\r\n".encode(encoding))
    assert [found.name for found in read_program(model).declarations("parameters")] == ["a"]


def test_errors_point_into_the_users_own_files(write):
    write("// one\nreal twice(real x) {\n  return 2 * x;\n}\n", "my parts/f.stan")
    model = 'functions {\n#include "my parts/f.stan"\n}\nparameters { real a; }\n'
    model += "model { b ~ std_normal(); }"
    with pytest.raises(InputError, match=r"model\.stan, line 5"):
        read_program(write(model))
    write("// one\nreal twice(real x) {\n  return 2 * y;\n}\n", "my parts/f.stan")
    with pytest.raises(InputError, match=r"f\.stan, line 3"):
        read_program(write(model))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("\n#include gone.stan", "line 2: cannot find"),
        ("#include model.stan", "includes itself"),
        ("model { target += " + "(" * 500 + "1" + ")" * 500 + "; }", "nested past the limit"),
        ("", "nothing to draw"),
        (b"\x7fELF\x02\x01\x00\x00", "not a text file"),
        ("parameters { vector[2000000000] a; }", "the limit is"),
    ],
    ids=range(6),
)
def test_refusals(write, text, words):
    with pytest.raises(InputError, match=words):
        aestan.fit(write(text))


def test_too_many_draws_are_refused_before_sampling(write):
    with pytest.raises(InputError, match="fewer `draws`"):
        aestan.fit(write("parameters { vector[100000] a; }"), draws=10**8)


def test_an_edited_include_is_never_stale(write, engine):
    model = write("parameters { real a; } model {\n#include prior.stan\n}")
    for centre in (3, 7):
        write(f"a ~ normal({centre}, 1);", "prior.stan")
        problem, _ = loaded(model, engine=engine)
        assert problem.model.log_density(np.zeros((1, 1)))[1] == centre


def test_functions_are_read_with_their_arguments():
    program = Program(
        Source("""functions {
          tuple(real, int) f(tuple(real, array[,] int) a, data array[,] real b);
          tuple(real, int) f(tuple(real, array[,] int) a, data array[,] real b) { return (a.1, 2); }
          void g() { return; }
          void g(vector v) { print(v); return -v; }
        }""")
    )
    found = {name: [f.arguments for f in own] for name, own in program.functions.items()}
    assert found == {"f": [["a", "b"]], "g": [[], ["v"]]}
