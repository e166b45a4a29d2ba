"""From format 1 to format 2, on the stored names alone.

Format 1 kept one `chart` from z to u: learned coordinates with perhaps a funnel, or a network.
Each becomes layers that give the same θ for the same z, so that stopped chains go on.
"""

from typing import Any

import numpy as np

from aestan.common.arrays import Array

Tree = dict[str, Any]

_CORRECTED, _SURFACES = ("latent", "paper"), ("paper", "ae-hmc")


def from_format_1(described: Tree, arrays: Tree, stats: Tree) -> tuple[Tree, Tree, Tree]:
    account, old, new = described["account"], _nested(arrays), dict[str, Array]()
    plan = _plan(old["plan"], account) if "plan" in old else None
    if plan is None and account["method"]:  # a model without parameters
        plan = _plan({"size": 0, "stan_adapts": False, "adapt_delta": 0.0}, account)
    reduction, pre, pending = (old.get(name) for name in ("reduction", "presampled", "pending"))
    state = {
        "kind": "state",
        "starts": old["starts"],
        "regression": _regression(account, reduction),
        "reduction": _stack(
            [{"kind": "subspace", "proven": True} | reduction] if reduction else []
        ),
        "presampled": pre
        and pre
        | {
            "kind": "presampled",
            "samples": pre["samples"] | {"kind": "samples"},
            "probed": _stack([]),
        },
        "plan": plan,
        "walk": old.get("walk") and old["walk"] | {"kind": "walk"},
        "pending": ((pending["z"], pending["stats"]),) if pending else (),
        "stays": (),
    }

    def named(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            new[name := str(len(new))] = value
            return {"array": name}
        if isinstance(value, tuple):
            return {"items": [named(item) for item in value]}
        return {k: named(v) for k, v in value.items()} if isinstance(value, dict) else value

    if "energy" in stats and account["method"] != "ae-hmc":
        stats = stats | {"sampler_energy": stats["energy"]}
    return described | {"state": named(state)}, new, stats


def _nested(arrays: Tree) -> Tree:
    tree: Tree = {}
    for name, array in arrays.items():
        *parents, last = name.split(".")
        branch = tree
        for parent in parents:
            branch = branch.setdefault(parent, {})
        branch[last] = array if array.ndim else array.item()
    return tree


def _regression(account: Tree, reduction: Tree | None) -> Tree | None:
    """Enough to export the fold. `resume` has the data, and finds the regression anew."""
    if not (account["folded"] and account["free_sizes"]):
        return None
    at, sizes = account["parameters"].index(account["folded"]), account["free_sizes"]
    prior = {name: reduction and reduction[name] for name in ("location", "scale")}
    # The rows were not stored. This many make the fold worth its price, as it was.
    own = {"start": sum(sizes[:at]), "size": sizes[at], "rows": 1000 * account["dimension"]}
    return {"kind": "regression", "coefficients": account["folded"]} | own | prior


def _plan(old: Tree, account: Tree) -> Tree:
    method, chart, coordinates = account["method"], old.get("chart"), old.get("coordinates")
    shown, training = chart if method in _SURFACES else old.get("autoencoder"), old.get("training")
    halves = {half: _network(network) for half, network in (shown or {}).items()}
    is_scaled = coordinates and not (chart or old["stan_adapts"])
    return {
        "kind": "plan",
        "method": method,
        "reason": account["reason"],
        "size": old["size"],
        "stack": _stack(
            _layers(chart, coordinates if method == "latent" else None) if chart else []
        ),
        "reduced": method not in _SURFACES,
        "scale": coordinates["scale"] if coordinates and is_scaled else None,
        "corrected": method in _CORRECTED or "rows" in old,
        "rows": old.get("rows"),
        "unreached": 0.0,
        "stan_adapts": old["stan_adapts"],
        "adapt_delta": old["adapt_delta"],
        "autoencoder": shown and {"kind": "autoencoder"} | halves,
        "misfit": old.get("misfit"),
        "training": training
        and {"kind": "training"} | {k: v.tolist() for k, v in training.items()},
    }


def _layers(chart: Tree, sliced: Tree | None) -> list[Tree]:
    if "axes" in chart:
        funnel = chart.get("funnel")
        shift = chart["mean"] - (funnel["centre"] if funnel else 0)
        stretch = {"kind": "stretch", "axes": chart["axes"], "factors": chart["stretch"]}
        linear = [stretch, {"kind": "scale", "shift": shift, "scale": chart["scale"]}]
        if funnel and "precisions" in funnel:
            local = np.setdiff1d(np.arange(len(shift)), funnel["shared"])
            return [*linear, {"kind": "coupled", "local": local} | funnel]
        return linear + ([{"kind": "funnel"} | funnel] if funnel else [])
    decode = chart["decode"]
    if sliced:  # the slice's axes, after whatever turn the chart had given z
        axes, scale = sliced["axes"], sliced["scale"]
        turn = axes.T @ (decode["weights"] / scale[:, None])
        place = {"start": 0, "location": sliced["mean"], "scale": scale, "basis": axes}
        return [_dense(turn, np.zeros(len(turn))), {"kind": "subspace", "proven": False} | place]
    last = _dense(decode["weights"], decode["bias"])
    if hidden := decode.get("hidden"):
        return [
            _dense(hidden["weights"], 0 * hidden["bias"]),
            {"kind": "tanh", "bias": hidden["bias"]},
            last,
        ]
    return [last]


def _dense(matrix: Array, bias: Array) -> Tree:
    return {"kind": "dense", "matrix": matrix, "bias": bias}


def _network(old: Tree | None) -> Tree | None:
    return old and old | {"kind": "network", "hidden": _network(old.get("hidden"))}


def _stack(layers: list[Tree]) -> Tree:
    return {"kind": "stack", "layers": tuple(layers)}
