"""Writing programs that sample z and decode it to the user's parameters."""

import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.templates import render
from aestan.stan.constraints import decoding
from aestan.stan.folding import Fold
from aestan.stan.program import DENSITY_BLOCKS, OUTPUT_BLOCKS, Program
from aestan.stan.syntax import Declaration, Edit, edited

_BLOCKS = ("functions", "data", "transformed data", *OUTPUT_BLOCKS, "model")


@dataclass(frozen=True)
class Fragment:
    """One step of the decoder: a template, the name of its result, and the arrays that it names."""

    template: str
    output: str
    weights: Mapping[str, Array]
    size: int = 0  # of a layer's result


@dataclass(frozen=True)
class Decoder:
    """With a `fold`, the last fragment is the fold's. With no fragments, z is θ."""

    latent: int
    fragments: Sequence[Fragment] = ()
    fold: Fold | None = None


@dataclass(frozen=True)
class Emitted:
    """`text` depends on no size or weight."""

    text: str
    data: dict[str, Any]


class _OwnNames:
    """In a fragment, `my.axes` is a name that no other fragment and no user has."""

    def __init__(self, stem: str) -> None:
        self._stem = stem

    def __getattr__(self, name: str) -> str:
        return f"{self._stem}_{name}"


def emit_for_sampling(program: Program, decoder: Decoder) -> Emitted:
    """The weights are data, and generated quantities wait for the corrected draws."""
    lines, data = _as_data(_named_weights(program, decoder))
    return Emitted(_with_program(program, decoder, as_data=lines), data)


def emit_decoder(program: Program, decoder: Decoder) -> Emitted:
    """The layers as a program of their own, which is chained to the user's compiled one."""
    p, size = program.prefix, np.array(decoder.fragments[-1].size)
    declarations, data = _as_data(_named_weights(program, decoder) | {f"{p}size": size})
    lines, theta = _layer_lines(p, decoder)
    text = render("decoder.stan.j2", p=p, as_data=declarations, decoding=lines, theta=theta)
    return Emitted(text, data)


def emit_for_export(program: Program, decoder: Decoder, header: list[str]) -> str:
    """A whole program with the weights written in, for any Stan interface."""
    lines = ["// The decoder's size and weights."]
    for name, array in _named_weights(program, decoder).items():
        lines += _written_in(name, array)
    return _with_program(
        program,
        decoder,
        written_in=lines,
        header=[line for paragraph in header for line in textwrap.wrap(paragraph, 96)],
        generates=True,
        restored=_restored(program, decoder.fold),
    )


def _as_data(weights: Mapping[str, Array]) -> tuple[list[str], dict[str, Any]]:
    """The lines that declare these arrays, and the data with their sizes."""
    data: dict[str, Any] = {}
    lines = []
    for name, array in weights.items():
        sizes = [f"{name}_{axis}" for axis in ("rows", "cols")[: array.ndim]]
        data |= {name: array, **dict(zip(sizes, array.shape, strict=True))}
        lines += [*(f"int {size};" for size in sizes), f"{_type(array, sizes)} {name};"]
    return lines, data


def _numbered(decoder: Decoder) -> list[tuple[Fragment, str, str]]:
    """Each fragment with the stem of its own names, and its result's. Repeats get numbers."""
    found, seen = [], Counter[str]()
    for fragment in decoder.fragments:
        kind = fragment.template.rpartition("/")[2]
        seen[kind] += 1
        number = str(seen[kind]) if seen[kind] > 1 else ""
        found.append((fragment, kind + number, fragment.output + number))
    return found


def _named_weights(program: Program, decoder: Decoder) -> dict[str, Array]:
    weights = {f"{program.prefix}latent": np.array(decoder.latent)}
    for fragment, stem, _ in _numbered(decoder):
        weights |= {f"{program.prefix}{stem}_{k}": v for k, v in fragment.weights.items()}
    return weights


def _layer_lines(p: str, decoder: Decoder) -> tuple[list[str], str]:
    """Return the statements that decode z, and the name of their result."""
    lines, x = list[str](), f"{p}z"
    for fragment, stem, output in _numbered(decoder):
        names = {"x": x, "y": p + output, "my": _OwnNames(p + stem)}
        parts = {"p": p, "has": set(fragment.weights), "log_jacobian": f"{p}log_jacobian"}
        lines += render(f"{fragment.template}.stan.j2", **names, **parts).splitlines()
        x = p + output
    return lines, x


def _with_program(program: Program, decoder: Decoder, **options: Any) -> str:
    """Write the user's program behind the layers."""
    p, blocks, fold = program.prefix, program.blocks, decoder.fold
    lines, theta = _layer_lines(p, decoder)
    has_jacobian = any(line.startswith(f"{p}log_jacobian") for line in lines)
    if lines and _decoded(program, fold) and not options.get("generates"):
        lines, theta = lines + _detached(theta, f"{p}theta"), f"{p}theta"
    if decoded := _decoded(program, fold):
        lines = [*lines, "// Constrain each parameter as it was declared.", f"int {p}at = 0;"]
        lines += decoding(decoded, p, theta)
    edits = _parameter_edits(program, decoded)
    edits += _fold_edits(program, fold) if fold else []
    optional = ("as_data", "written_in", "header", "generates")
    return render(
        "program.stan.j2",
        p=p,
        user={name: _body(program, name, edits) for name in _BLOCKS},
        lead={name: blocks[name].lead if name in blocks else "" for name in _BLOCKS},
        decoding=lines,
        has_jacobian=has_jacobian,
        fold=fold,
        predictors=_predictors(program, fold) if fold else {},
        **dict.fromkeys(optional, "") | options,
    )


def _decoded(program: Program, fold: Fold | None) -> list[Declaration]:
    absent = fold.coefficients if fold and fold.prior else None
    return [found for found in program.declarations("parameters") if found is not absent]


def _detached(vector: str, name: str) -> list[str]:
    """stanli's fast mode would trace a linear decoder into every row, at four times the cost."""
    return [
        "// A copy, which keeps the engine from merging the decoder into the likelihood.",
        f"vector[rows({vector}) + 1] {name} = append_row({vector}, 0);",
    ]


def _body(program: Program, name: str, edits: list[Edit]) -> str:
    block = program.blocks.get(name)
    if block is None:
        return ""
    body = edited(program.text, edits, block.start, block.end).rstrip()
    first, _, rest = body.partition("\n")
    return (f"  {first.strip()}\n{rest}" if first.strip() else rest).strip("\n")


def _parameter_edits(program: Program, decoded: list[Declaration]) -> list[Edit]:
    """The declarations lose their constraints, which the decoding applies instead."""
    return [
        Edit(
            statement.start,
            statement.end,
            " ".join(
                f"/* {found.name} is folded into the data */"
                if found not in decoded
                else f"{found.type.unconstrained()} {found.name};"
                for found in statement.declared
            ),
        )
        for statement in program.statements("parameters")
    ]


def _fold_edits(program: Program, fold: Fold) -> list[Edit]:
    prefix = program.prefix
    edits = []
    for product in fold.products:
        rows = f"[{program.quote(product.rows)}]" if product.rows else ""
        design = f"{prefix}folded_{product.design}"
        if product.argument:
            edits.append(Edit(product.argument.start, product.argument.end, design + rows))
            text = f"{prefix}code"
        else:
            text = f"{prefix}eta_{product.design}{rows}" if rows else f"{design} * {prefix}code"
        if factors := product.multiple.factors:
            text = f"({' * '.join(factors)} * ({text}))"
        edits.append(Edit(product.node.start, product.node.end, text))
    for alias in fold.aliases if fold.prior else ():
        note = f"/* {alias.declared.name} is folded into the data */"
        edits += [Edit(statement.start, statement.end, note) for statement in alias.statements]
    if (prior := fold.prior) and prior.node:
        density = f"-0.5 * {prefix}prior_squares"
        if not prior.scale_is_constant:
            density += f" / square({prior.scale}) - rows({prefix}fold_map) * log({prior.scale})"
        text = f"({density})" if prior.node.kind == "call" else f"target += {density};"
        edits.append(Edit(prior.node.start, prior.node.end, text))
    return edits


def _restored(program: Program, fold: Fold | None) -> list[str]:
    """The variables that a fold removed, as generated quantities."""
    if not (fold and fold.prior):
        return []
    p, own = program.prefix, fold.coefficients
    multiplier = f"({found}) .* " if (found := own.type.bounds.get("multiplier")) else ""
    kept = program.declarations("transformed parameters")
    return [f"vector[rows({p}fold_map)] {own.name} = {multiplier}({p}fold_map * {p}code);"] + [
        f"vector[rows({p}fold_map)] {alias.declared.name} = {program.quote(alias.value)};"
        for alias in fold.aliases
        if alias.declared in kept
    ]


def _predictors(program: Program, fold: Fold) -> dict[str, str]:
    """For each design that is used row by row, the first block that needs its product."""
    first_use: dict[str, str] = {}
    for product in fold.products:
        if product.rows and not product.argument:
            in_model = (
                "model" in program.blocks and product.node.start >= program.blocks["model"].start
            )
            first_use.setdefault(product.design, DENSITY_BLOCKS[in_model])
    return first_use


def _type(array: Array, sizes: Sequence[object]) -> str:
    listed = ", ".join(map(str, sizes))
    if array.dtype.kind == "i":
        return f"array[{listed}] int" if sizes else "int"
    return ("real", f"vector[{listed}]", f"matrix[{listed}]")[array.ndim]


def _written_in(name: str, array: Array) -> list[str]:
    declared = f"{_type(array, array.shape)} {name}"
    rows = [", ".join(map(repr, row)) for row in np.atleast_2d(array).tolist()]
    if array.ndim == 2 or not array.size:
        filled = [
            f"{name}[{n}] = to_row_vector({{{row}}});" for n, row in enumerate(rows, 1) if row
        ]
        return [f"{declared};", *filled]
    form = "{}" if not array.ndim else "{{{}}}" if array.dtype.kind == "i" else "to_vector({{{}}})"
    return [f"{declared} = {form.format(rows[0])};"]
