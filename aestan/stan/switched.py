"""One program for every decoder of a model, and for its outputs, so that one compile serves.

Its data say which layers run, in which order, and whether the generated quantities do.
"""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.templates import render
from aestan.stan.emit import (
    Decoder,
    Emitted,
    Fragment,
    as_data,
    fragment_lines,
    render_program,
    restored,
)
from aestan.stan.folding import Fold
from aestan.stan.forms import Form, form_of, forms_for
from aestan.stan.program import Program
from aestan.stan.scanner import names_in, scan
from aestan.stan.syntax import Edit, Node

_NO_INDICES, _NO_VALUES = np.zeros(0, int), np.zeros(0)
_TYPES = {"vector": "vector", "matrix": "matrix", "indices": "array[] int", "integer": "int"}


@dataclass(frozen=True)
class Unfolded:
    """The weights with which a folded program multiplies by the design itself."""

    fold: Fold
    span: slice  # of the coefficients in θ
    prior: dict[str, Array]

    def weights(self, dimension: int) -> dict[str, Array]:
        every = np.arange(1, dimension + 1)
        passed = np.delete(every, self.span) if self.fold.prior else every
        used = every[self.span]
        return {"map": np.zeros((len(used), 0)), "used": used, "passed": passed} | self.prior


def emit_switched(program: Program, decoder: Decoder, unfolded: Unfolded | None) -> Emitted:
    """With `unfolded`, the text is the same whether or not the decoder folds."""
    p, fold = program.prefix, decoder.fold or (unfolded.fold if unfolded else None)
    layers = decoder.fragments[:-1] if decoder.fold else decoder.fragments
    needed = [form_of(one.template.removeprefix("layers/"), set(one.weights)) for one in layers]
    forms, sizes = forms_for(program, needed), [decoder.latent, *(one.size for one in layers)]
    weights = {
        "latent": np.array(decoder.latent),
        "forms": np.array([forms.index(form) + 1 for form in needed], int),
        "sizes": np.array(sizes),
        **_packed(list(zip(needed, layers, strict=True))),
    }
    if decoder.fold:
        weights |= _fold_weights(dict(decoder.fragments[-1].weights), sizes[-1])
    elif unfolded:
        weights |= _fold_weights(unfolded.weights(sizes[-1]), sizes[-1])
    lines, data = as_data({p + name: values for name, values in weights.items()})
    parts = {"p": p, "forms": forms, "types": _TYPES, "fold": fold}
    bodies = [_body(p, form) for form in forms]
    text = render_program(
        program,
        fold,
        render("switched/decoding.stan.j2", **parts).splitlines(),
        f"{p}theta" if fold else f"{p}latest",
        edits=[_unconstrained(program, one) for one in _constrained_generated(program)],
        functions=render("switched/functions.stan.j2", bodies=bodies, **parts),
        as_data=[*lines, *(f"int {name};" for name in switches(program))],
        has_jacobian=True,
        switched=_copies(program),
        restored=restored(program, fold, f"{p}code"),
    )
    return Emitted(text, data)


def switches(program: Program, *, copies: bool = False, generates: bool = False) -> dict[str, int]:
    """The data that turn on copies of the parameters as outputs, and the generated quantities."""
    return {f"{program.prefix}copies": int(copies), f"{program.prefix}generates": int(generates)}


def with_own_names(program: Program, text: str) -> str:
    """A column's name or a message of Stan's, without the marks of a copy."""
    return re.sub(rf"\b{program.prefix}copy_(\w+)(?:\.1\b|\[1\])?", r"\1", text)


def _packed(layers: list[tuple[Form, Fragment]]) -> dict[str, Array]:
    """All weights in two arrays. Each has a row of `places`: its start and its two sizes.

    Each gradient copies its weights out, so the largest dense matrix is kept apart as `basis`.
    """
    dense = [layer.weights["matrix"] for form, layer in layers if form.layer == "dense"]
    basis = max(dense, key=np.size, default=np.zeros((0, 0)))
    reals, ints, places = [_NO_VALUES], [_NO_INDICES], []
    for form, layer in layers:
        for name, kind in form.weights.items():
            values, store = layer.weights[name], reals if kind in ("vector", "matrix") else ints
            values = _NO_VALUES if values is basis else values
            places.append([sum(map(len, store)) + 1, *(*values.shape, 1, 1)[:2]])
            store.append(values.ravel("F"))
    return {
        "basis": basis,
        "reals": np.concatenate(reals),
        "ints": np.concatenate(ints),
        "places": np.array(places, int).reshape(-1, 3),
    }


def _fold_weights(given: dict[str, Array], inputs: int) -> dict[str, Array]:
    """Every form of the fold as one, with empty arrays for the terms that it lacks."""
    used = given.get("used", np.arange(1, inputs + 1))
    ones = np.ones(min(given["map"].shape[1], 1))
    empty = np.zeros((0, len(used) + len(ones)))
    blank = {"used": used, "ones": ones, "passed": _NO_INDICES, "others": empty}
    blank |= {"prior_root": empty, "prior_scale": _NO_VALUES, "prior_shift": _NO_VALUES}
    blank |= {"prior_rest": np.array(0.0), "map": empty}
    return {f"fold_{name}": values for name, values in (blank | given).items()}


def _body(p: str, form: Form) -> list[str]:
    return fragment_lines(f"layers/{form.layer}", set(form.weights), p, f"{p}my", f"{p}x", f"{p}y")


def _type_text(program: Program, declaration: Node) -> str:
    text, name = program.text[declaration.start : declaration.end], declaration.declared[0].name
    return text[: next(token.start for token in scan(text) if token.text == name)]


def _constrained_generated(program: Program) -> list[Node]:
    return [
        one
        for one in program.statements("generated quantities")
        if one.declared
        and _words(_type_text(program, one)) != _words(one.declared[0].type.unconstrained())
    ]


def _unconstrained(program: Program, declaration: Node) -> Edit:
    """The generated quantities become local variables, and their copies keep the constraints."""
    end = declaration.start + len(_type_text(program, declaration))
    return Edit(declaration.start, end, f"{declaration.declared[0].type.unconstrained()} ")


def _copies(program: Program) -> dict[str, list[Any]]:
    """For each switch, the type and name of each output. Switched off, an output is empty."""
    sampled = program.declarations("parameters", "transformed parameters")
    out_of_scope = {one.name for one in (*sampled, *program.declarations("generated quantities"))}
    generated = []
    for statement in program.statements("generated quantities"):
        for one in statement.declared:
            own = " ".join(_words(_type_text(program, statement)))
            kind = one.type.unconstrained() if names_in(own) & out_of_scope else own
            generated.append((kind, one.name))
    kinds = [(one.type.unconstrained(), one.name) for one in sampled], generated
    return {
        switch: [(_array_of(kind, switch), name) for kind, name in own]
        for switch, own in zip(switches(program), kinds, strict=True)
    }


def _array_of(kind: str, count: str) -> str:
    longer, was_array = re.subn(r"^array ?\[", f"array[{count}, ", kind)
    return longer if was_array else f"array[{count}] {kind}"


def _words(text: str) -> list[str]:
    return [token.text for token in scan(text)]
