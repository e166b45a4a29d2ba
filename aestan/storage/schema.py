"""The names in a fit's file, format 4. docs/file-format.md says what they mean.

Each class has the file's names for its fields, in order, and each layer has its own. So a field
can be renamed freely, and a file may lack the last ones, which have defaults. Any other change
here needs a new version and a migration.
"""

from collections.abc import Mapping
from typing import Any

from aestan.autoencoder.misfit import Presamples
from aestan.autoencoder.network import Autoencoder, Network, Training
from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.diagnostics.check import Verdict
from aestan.engines.base import Split
from aestan.layers import LAYERS
from aestan.layers.hidden import Hidden, Output
from aestan.layers.layer import Layer
from aestan.layers.marginal import Marginal
from aestan.layers.stack import Stack
from aestan.sampling.plan import Plan, Presampled
from aestan.sampling.regression import Regression
from aestan.sampling.walk import Walk
from aestan.storage import trees
from aestan.storage.coupled import Coupled
from aestan.storage.record import Account, Layout, Record, Run, State

FORMAT_VERSION = 4
DESCRIBED = ("settings", "account", "layout", "verdict", "state")

_STORED_LAYERS: tuple[type[Layer], ...] = (*LAYERS, Coupled)
_CLASSES: dict[str, tuple[type, str]] = {
    "settings": (
        Settings,
        "seed latent method autoencoder engine chains draws warmup adapt_delta max_depth "
        "volume_correction thin ess threads_per_chain",
    ),
    "account": (
        Account,
        "model_path data_path data_fingerprint engine engine_description parameters free_sizes "
        "dimension folded complete seconds notes printed like generated_from "
        "generated_seed",
    ),
    "layout": (Layout, "places dims coords levels types dropped"),
    "verdict": (
        Verdict,
        "rhat rhat_name ess_bulk ess_bulk_name ess_tail ess_tail_name divergences diverged_often "
        "acceptance pareto_k warnings failures",
    ),
    "state": (
        State,
        "starts regression reduction presampled plan walk pending stays previewed goal is_last "
        "rungs set_aside spent",
    ),
    "run": (Run, "plan walk pending goal verdict is_finished is_checked"),
    "regression": (Regression, "coefficients start size rows location scale"),
    "presampled": (Presampled, "samples ends step_size steps settled probed plain_seconds home"),
    "samples": (Presamples, "points gradients"),
    "plan": (
        Plan,
        "method reason size stack reduced scale corrected rows unreached stan_adapts adapt_delta "
        "autoencoder misfit training thin longest_step",
    ),
    "autoencoder": (Autoencoder, "encode decode"),
    "network": (Network, "weights bias hidden"),
    "training": (Training, "loss held_out"),
    "walk": (Walk, "points inv_metric step_size stream steps split"),
    "split": (Split, "centre scale length step"),
    "stack": (Stack, "layers"),
    "hidden": (Hidden, "marginal rate low high terms"),
    "marginal": (Marginal, "shift root offset slope bends sharpness knots"),
    "output": (Output, "base loads code"),
} | {layer.kind: (layer, " ".join(layer.stored_as)) for layer in _STORED_LAYERS}


def stored(record: Record) -> tuple[dict[str, Any], dict[str, Array]]:
    """Values for JSON, and the arrays that those name."""
    arrays: dict[str, Array] = {}
    if record.state.pending:
        record = record.at(pending=(record.state.joined_pending(),))
    parts = record.settings, record.account, record.layout, record.verdict, record.state
    return {
        key: trees.written(part, _CLASSES, arrays, key)
        for key, part in zip(DESCRIBED, parts, strict=True)
    }, arrays


def restored(described: Mapping[str, Any], arrays: Mapping[str, Array], source: str) -> Record:
    # These hold the user's own names as keys, and no arrays or other classes.
    settings, account, layout, verdict = (
        _CLASSES[key][0](
            *(described[key][n] for n in _CLASSES[key][1].split() if n in described[key])
        )
        for key in DESCRIBED[:-1]
    )
    return Record(
        settings,
        account,
        layout,
        source,
        trees.read(described["state"], _CLASSES, arrays),
        verdict=verdict,
    )
