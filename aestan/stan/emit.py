"""Writing programs that sample z and decode it to the user's parameters."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from aestan.common.arrays import Array
from aestan.common.templates import render
from aestan.stan.constraints import decoding
from aestan.stan.folding import DENSITY_BLOCKS, Fold
from aestan.stan.program import OUTPUT_BLOCKS, Program
from aestan.stan.syntax import Declaration, Edit, edited

Template = Literal["identity", "rotation", "funnel", "coupled", "slice", "folded"]

_BLOCKS = ("functions", "data", "transformed data", *OUTPUT_BLOCKS, "model")


@dataclass(frozen=True)
class Decoder:
    """What a template needs: its name, the size of z, and the arrays that it refers to."""

    template: Template
    latent: int
    weights: Mapping[str, Array]
    fold: Fold | None = None


@dataclass(frozen=True)
class Emitted:
    """`text` depends on no size or weight, so one compiled program serves every round."""

    text: str
    data: dict[str, Any]


def emit_for_sampling(program: Program, decoder: Decoder) -> Emitted:
    """The weights are data, and generated quantities wait for the corrected draws."""
    return _with_weights_as_data(program, decoder, copies=None)


def emit_for_outputs(program: Program, dimension: int) -> Emitted:
    """Every variable as a generated quantity of θ, with the parameters under our prefix."""
    copies = program.declarations("parameters", "transformed parameters")
    return _with_weights_as_data(program, Decoder("identity", max(dimension, 1), {}), copies)


def emit_for_export(program: Program, decoder: Decoder, header: list[str]) -> str:
    """A whole program with the weights written in, for any Stan interface."""
    weights = [
        {"name": name, "shape": array.shape, "rows": _literal_rows(array)}
        for name, array in decoder.weights.items()
    ]
    lines = [line for paragraph in header for line in textwrap.wrap(paragraph, 96)]
    return _render(program, decoder, weights, inline=True, header=lines, copies=[])


def _with_weights_as_data(
    program: Program, decoder: Decoder, copies: list[Declaration] | None
) -> Emitted:
    prefix = program.prefix
    data: dict[str, Any] = {f"{prefix}latent": decoder.latent}
    weights = []
    for name, array in decoder.weights.items():
        sizes = [f"{prefix}{name}_{axis}" for axis in ("rows", "cols")[: array.ndim]]
        data |= {f"{prefix}{name}": array, **dict(zip(sizes, array.shape, strict=True))}
        weights.append({"name": name, "shape": sizes})
    return Emitted(_render(program, decoder, weights, inline=False, header=[], copies=copies), data)


def _render(
    program: Program, decoder: Decoder, weights: list[dict[str, Any]], **options: Any
) -> str:
    fold = decoder.fold
    absent = fold.coefficients if fold and fold.prior else None
    edits = _parameter_edits(program, absent) + (_fold_edits(program, fold) if fold else [])
    decoded = [found for found in program.declarations("parameters") if found is not absent]
    blocks = program.blocks
    return render(
        f"{decoder.template}.stan.j2",
        p=program.prefix,
        user={name: _body(program, name, edits) for name in _BLOCKS},
        lead={name: blocks[name].lead if name in blocks else "" for name in _BLOCKS},
        decoding=decoding(decoded, program.prefix),
        latent=decoder.latent,
        weights=weights,
        has=set(decoder.weights),
        fold=fold,
        predictors=_predictors(program, fold) if fold else {},
        **options,
    )


def _body(program: Program, name: str, edits: list[Edit]) -> str:
    block = program.blocks.get(name)
    if block is None:
        return ""
    body = edited(program.text, edits, block.start, block.end).rstrip()
    first, _, rest = body.partition("\n")
    return (f"  {first.strip()}\n{rest}" if first.strip() else rest).strip("\n")


def _parameter_edits(program: Program, absent: Declaration | None) -> list[Edit]:
    """The declarations lose their constraints, which the decoding applies instead."""
    return [
        Edit(
            statement.start,
            statement.end,
            " ".join(
                f"/* {found.name} is folded into the data */"
                if found is absent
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
        edits.append(Edit(product.node.start, product.node.end, text))
    if prior := fold.prior:
        density = f"-0.5 * {prefix}squares"
        if not prior.scale_is_constant:
            density += f" / square({prior.scale}) - rows({prefix}B) * log({prior.scale})"
        text = f"({density})" if prior.node.kind == "call" else f"target += {density};"
        edits.append(Edit(prior.node.start, prior.node.end, text))
    return edits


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


def _literal_rows(array: Array) -> list[str]:
    if not array.size:
        return []
    return [", ".join(map(repr, row)) for row in np.atleast_2d(array.astype(float)).tolist()]
