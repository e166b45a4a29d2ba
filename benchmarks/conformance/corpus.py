"""The cases of statements.txt as Stan programs."""

import re
from collections.abc import Sequence
from pathlib import Path

from aestan.engines.payload import Payload
from aestan.stan.scanner import names_in

_HERE = Path(__file__).parent
_FUNCTIONS = (_HERE / "functions.stan").read_text().split("\n\n")
_SUFFIX = re.compile(r"_l(u?p[dm]f|c?cdf)$")

DATA = Payload("the corpus").plus(
    {
        "y": [0.2, 0.55, 0.9],
        "z": [0.7, -1.3, 0.1],
        "n": [1, 2, 4],
        "k": [1, 0, 1],
        "g": [3, 1, 2],
        "X": [[1.0, -0.4], [0.3, 0.8], [-1.1, 0.0]],
    }
)
DECLARED = "vector[3] y, z; array[3] int n, k, g; matrix[3, 2] X;"
PARAMETERS = (
    "real a, b; real<lower=0> s, t; real<lower=0, upper=1> p; vector[3] u, v; "
    "vector<lower=0>[3] w; matrix[3, 3] A; matrix[3, 2] B; simplex[3] q; ordered[3] c; "
    "cov_matrix[3] S; cholesky_factor_corr[3] L;"
)
_ARGUMENTS = (
    "data vector y, data vector z, array[] int n, array[] int k, array[] int g, data matrix X, "
    "real a, real b, real s, real t, real p, vector u, vector v, vector w, matrix A, matrix B, "
    "vector q, vector c, matrix S, matrix L"
)


def cases() -> list[str]:
    lines = (_HERE / "statements.txt").read_text().splitlines()
    return [line for line in lines if line and not line.startswith("//")]


def is_whole(case: str) -> bool:
    return case.startswith("parameters")


def statement(case: str) -> str:
    if case.startswith("* "):
        return f"r = sum(cumulative_sum(to_vector({case[2:]})));"
    return case if case.endswith((";", "}")) else f"r = {case};"


def is_generated(case: str) -> bool:
    return "r" in names_in(statement(case))


def alone(case: str, guard: str = "") -> str:
    """A program of one case, so that a refusal takes no other with it."""
    if is_whole(case):
        return with_functions(f"data {{ {DECLARED} }}\n{case}")
    return _program(DECLARED, [(guard, case)])


def as_data(case: str) -> str:
    """The case in transformed data, with the parameters given as data."""
    return with_functions(
        f"data {{ {DECLARED} {PARAMETERS} }}\n"
        f"transformed data {{ real r = 0; {{ {statement(case)} }} }}\n"
        "parameters { real unused; } generated quantities { real result = r; }"
    )


def in_function(case: str) -> str:
    """The case as a function's body, with the data and the parameters as its arguments."""
    given = ", ".join(argument.split()[-1] for argument in _ARGUMENTS.split(", "))
    name, call = ("whole", "r = whole") if is_generated(case) else ("whole_lp", "whole_lp")
    body = f"real r = 0; {{ {statement(case)} }}"
    own = f"real {name}({_ARGUMENTS}) {{ {body} return r; }}"
    if not is_generated(case):
        own = f"void {name}({_ARGUMENTS}) {{ {body} }}"
    return _program(DECLARED, [("", f"{call}({given});")], own)


def switched(some: Sequence[str]) -> str:
    """A program that runs the case whose position is the datum `which`."""
    guarded = [(f"if (which == {at})", case) for at, case in enumerate(some)]
    return _program(f"{DECLARED} int which;", guarded)


def with_functions(text: str, own: str = "") -> str:
    used = {_SUFFIX.sub("", name) for name in names_in(text + own)}
    needed = [
        group for group in _FUNCTIONS if _SUFFIX.sub("", re.findall(r" (\w+)\(", group)[0]) in used
    ]
    return "functions {\n" + "\n".join(needed) + own + "\n}\n" + text


def _program(declared: str, guarded: list[tuple[str, str]], own: str = "") -> str:
    lines = [(f"{guard} {{ {statement(case)} }}\n", is_generated(case)) for guard, case in guarded]
    model = "".join(line for line, _ in lines)
    generated = "".join(line for line, wanted in lines if wanted)
    return with_functions(
        f"data {{ {declared} }}\nparameters {{ {PARAMETERS} }}\n"
        f"model {{ real r = 0;\n{model}target += r; }}\n"
        f"generated quantities {{ real r = 0;\n{generated}}}",
        own,
    )
