"""A copy of a program that checks the sizes which Stan checks and stanli does not.

stanli takes a container of one element for a scalar, and lets an assignment change a variable's
size. Only the referee runs this copy, so the checks cost the sampler nothing.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

from aestan.common.templates import render
from aestan.stan.portable.reading import (
    COMPOUND,
    RUN,
    adding_functions,
    beside,
    definitions,
    parts,
    written,
)
from aestan.stan.program import Program
from aestan.stan.scanner import names_in, scan
from aestan.stan.syntax import Node, Type, edited, walk

_MARKER = "aestan: sizes differ in check"
_FAILED = re.compile(rf"{_MARKER} (\d+) (\S+) ([\d.e+]+)")
_SUFFIX = re.compile(r"_(lu?p[dm]f|lc?cdf|cdf)$")
_UNIVARIATE = re.compile(
    r"(std_|skew_|log|exp_mod_)?normal|student_t|cauchy|(skew_)?double_exponential|exponential"
    r"|(log)?logistic|gumbel|((scaled_)?inv_)?chi_square|(inv_)?gamma|weibull|frechet|rayleigh"
    r"|pareto(_type_2)?|beta(_proportion)?|von_mises|uniform|wiener|bernoulli(_logit)?|yule_simon"
    r"|(beta_)?(neg_)?binomial(_2)?(_log|_logit)?|poisson(_log)?|discrete_range|fma"
)
# For other functions, the measure of each argument that must agree with the others'.
_MEASURES = {
    "diag_pre_multiply": ("length", "rows"),
    "diag_post_multiply": ("cols", "length"),
    "quad_form_diag": ("rows", "length"),
    "normal_id_glm": ("length", "rows", "length", None, "length"),
    "neg_binomial_2_log_glm": ("length", "rows", "length", None, "length"),
    "poisson_log_glm": ("length", "rows", "length"),
    "bernoulli_logit_glm": ("length", "rows", "length"),
    "binomial_logit_glm": ("length", "length", "rows", "length"),
}


@dataclass(frozen=True)
class _Check:
    statement: Node
    sizes: tuple[str, str]  # as Stan expressions
    complaint: str  # with <one> and <other> for the sizes
    is_after: bool = False


class SizeChecks:
    def __init__(self, program: Program) -> None:
        self._original, self._checks = program, list[_Check]()
        for body in (found.body or [] for found in definitions(program)):
            self._checks += _Body(program, body).checks(body)
        blocks = _Body(program, program.statements("data", "parameters", *RUN))
        self._checks += blocks.checks(program.statements(*RUN))
        self.program = self._checking() if self._checks else program

    def explained(self, message: str) -> str | None:
        """The user's line and the two sizes, if this is the message of a check that failed."""
        if not (found := _FAILED.search(message)):
            return None
        check, program = self._checks[int(found[1])], self._original
        where = program.source.where(program.text.count("\n", 0, check.statement.start) + 1)
        return f"{where}: {check.complaint}".replace("<one>", found[2]).replace("<other>", found[3])

    def _checking(self) -> Program:
        program, prefix = self._original, self._original.prefix
        texts: dict[Node, list[str]] = {}
        for number, check in enumerate(self._checks):
            call = f"{prefix}agree({number}, {', '.join(check.sizes)})"
            around = texts.setdefault(check.statement, ["", ""])
            around[check.is_after] += f"{{ real {prefix}checked = {call}; }} "
        edits = [
            edit
            for statement, around in texts.items()
            for edit in beside(statement, *around, is_listed=bool(statement.declared))
        ]
        tokens = scan(render("size_checks.stan.j2", prefix=prefix, marker=_MARKER))
        edits.insert(0, adding_functions(program, " ".join(token.text for token in tokens)))
        return Program(replace(program.source, text=edited(program.text, edits)))


class _Body:
    """A function's statements, or the blocks'. A name with several types counts as unknown."""

    def __init__(self, program: Program, body: Sequence[Node]) -> None:
        self._program, nodes = program, list(walk(body))
        self._types: dict[str, list[Type]] = {}
        for found in (found for node in nodes for found in node.declared):
            self._types.setdefault(found.name, []).append(found.type)
        self._counters = {
            n.text for n in nodes if n.kind == "for" and n.children[0].kind == "range"
        }
        self._assigned = {name for n in nodes if n.kind == "assignment" for name in written(n)}

    def checks(self, body: Sequence[Node]) -> Iterator[_Check]:
        for statement in body:
            if statement.kind in COMPOUND:
                yield from self.checks(parts(statement)[1])
            else:
                for call in _always_evaluated(statement):
                    yield from self._of_arguments(statement, call)
                yield from self._of_assignment(statement)

    def _of_arguments(self, statement: Node, call: Node) -> Iterator[_Check]:
        name, quote, prefix = _SUFFIX.sub("", call.text), self._program.quote, self._program.prefix
        if name in self._program.functions or len(statement.declared) > 1:
            return
        given = call.children[:-2] if call.kind == "truncated" else call.children
        is_density = call.kind != "call" or name != call.text or name == "fma"
        measures = _MEASURES.get(name, ())
        if is_density and _UNIVARIATE.fullmatch(name):
            measures = ("length",) * len(given)
        sized = [
            (f"{prefix}{measure}({quote(argument)})", self._as_written(argument))
            for measure, argument in zip(measures, given, strict=False)
            if measure and not self._is_scalar(argument) and not _has_effect(argument)
        ]
        for (one, first), (other, second) in combinations(sized, 2):
            complaint = f"the sizes in {name} do not match: <one> for {first}, <other> for {second}"
            yield _Check(statement, (one, other), complaint)

    def _of_assignment(self, statement: Node) -> Iterator[_Check]:
        """Stan lets a variable that was declared empty take any size."""
        if statement.kind == "assignment" and statement.children[0].kind != "name":
            return
        for name in sorted(written(statement)) if len(statement.declared) < 2 else []:
            kinds = [found.type for found in statement.declared] or self._types.get(name, [])
            if (
                not kinds
                or any(kind != kinds[0] for kind in kinds)
                or not (shape := kinds[0].shape)
            ):
                continue
            if not statement.declared and names_in(" ".join(shape)) & self._assigned:
                continue
            total = " * ".join(f"({size})" for size in shape)
            measures = [("elements", f"num_elements({name})", total)]
            if len(shape) > 1:
                measures += [("rows", f"{'size' if kinds[0].dims else 'rows'}({name})", shape[0])]
            for unit, found, declared in measures:
                complaint = f"{name} is assigned <other> {unit}, which does not match its <one>"
                sizes = f"{total} > 0 ? {declared} : -1", found
                yield _Check(statement, sizes, complaint, is_after=True)

    def _as_written(self, expression: Node) -> str:
        return " ".join(self._program.text[expression.start : expression.end].split())

    def _is_scalar(self, expression: Node) -> bool:
        """False where that cannot be told from the text."""
        waiting = [expression]
        for node in waiting:
            if node.kind in ("name", "index"):
                variable, *indices = node.children or [node]
                ranks = {len(kind.shape) for kind in self._types.get(variable.text, [])}
                if ranks | ({0} if variable.text in self._counters else set()) != {len(indices)}:
                    return False
                waiting += indices
            elif node.kind == "range" or node.text in ("[", "{") or node.text.startswith("rep_"):
                return False
            else:
                waiting += node.children
        return True


def _always_evaluated(statement: Node) -> Iterator[Node]:
    """The statement's calls and distribution, less those that a condition may skip."""
    waiting = [statement]
    for node in waiting:
        if node.kind in ("call", "tilde", "truncated"):
            yield node
        is_lazy = node.kind == "ternary" or node.text in ("&&", "||")
        waiting += node.children[:1] if is_lazy else node.children


def _has_effect(expression: Node) -> bool:
    calls = (node.text for node in walk([expression]) if node.kind == "call")
    return any(name.endswith(("_rng", "_lp", "_jacobian")) for name in calls)
