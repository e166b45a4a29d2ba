"""The weights that each form of each layer's fragment names, with their types in Stan."""

from typing import NamedTuple

from aestan.stan.program import Program


class Form(NamedTuple):
    """Each field lists names. `indices` are arrays of int."""

    layer: str
    vectors: str = ""
    matrices: str = ""
    indices: str = ""
    integers: str = ""

    @property
    def weights(self) -> dict[str, str]:
        """Each name's kind."""
        kinds = ("vector", "matrix", "indices", "integer")
        listed = zip(kinds, self[1:], strict=True)
        return {name: kind for kind, names in listed for name in names.split()}


_WITHOUT_SHARED = (
    Form("scale", "shift factors"),
    Form("spline", "origin slope sharpness", "bends knots", "own"),
    Form("stretch", "excess", "axes"),
    Form("dense", "bias", "matrix"),
    Form("subspace", "location", "matrix", "", "start"),
    Form("tanh", "bias"),
    Form("differences", "fixed", "", "series"),
    Form(
        "sparse",
        "centre scale links",
        "basis",
        "firsts counts widths offsets core rest parents places",
    ),
)
FORMS = (
    *_WITHOUT_SHARED,
    Form("conditional", "centre sd total_rates", "rates", "shared terms"),
    Form("conditional", "centre", "powers precisions", "shared"),
    Form("conditional", "centre", "powers precisions pulls", "shared terms factors"),
    Form("coupled", "centre", "powers precisions pulls", "shared local"),
    Form("differences", "", "coefficients", "series shared"),
    Form("effects", "", "rates before unit precision pulls means", "scales angles own hubs"),
    Form("funnel", "centre width total_rates", "shift rates", "shared scales"),
    Form("neural", "bias total_rates", "inward shift rates", "shared"),
    Form("shrinkage", "powers slab precision pulls", "rates", "own partners shared"),
    Form(
        "triangular",
        "shift origin slope sharpness rate low high total outer inner mean links centre offset",
        "root bends knots outer_loads outer_code inner_loads inner_code mean_loads mean_code "
        "drift_code factor top_loads dense link_loads",
        "first second third fourth top_moving hubs moving parents "
        "firsts counts widths offsets places",
    ),
    Form("warp", "skew tails"),
)


def form_of(layer: str, weights: set[str]) -> Form:
    return next(form for form in FORMS if form.layer == layer and set(form.weights) == weights)


def forms_for(program: Program, needed: list[Form]) -> tuple[Form, ...]:
    """Fewer compile sooner. With one parameter, there is no other for a layer to follow."""
    is_simple = len(program.declarations("parameters")) < 2
    return _WITHOUT_SHARED if is_simple and set(needed) <= set(_WITHOUT_SHARED) else FORMS
