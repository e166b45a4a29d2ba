"""Learned coordinates as the weights of a Stan template."""

import numpy as np

from aestan.autoencoder.coordinates import Coordinates
from aestan.autoencoder.coupled_funnel import CoupledFunnel
from aestan.stan.emit import Decoder


def rotation_decoder(chart: Coordinates) -> Decoder:
    size, funnel = len(chart.mean), chart.funnel
    weights = {"mu": chart.mean, "s": chart.scale, "U": chart.axes, "stretch": chart.stretch}
    if funnel is None:
        return Decoder("rotation", size, weights)
    weights |= {
        "mu": chart.mean - funnel.centre,
        "centre": funnel.centre,
        "pick": 1.0 * (funnel.shared[:, None] == np.arange(size)),
    }
    if isinstance(funnel, CoupledFunnel):
        terms = len(funnel.powers)
        weights |= {
            "place": 1.0 * (np.arange(size)[:, None] == funnel.local),
            "powers": funnel.powers,
            # Each term is one column, which Stan's to_matrix reads by columns.
            "precisions": funnel.precisions.T.reshape(-1, terms),
            "pulls": funnel.pulls.T.reshape(-1, terms),
        }
        return Decoder("coupled", size, weights)
    weights |= {
        "shift": funnel.shift,
        "gauge": (funnel.gauges[:, None] == funnel.shared) / funnel.width[:, None],
        "rates": funnel.rates,
        "total_rates": funnel.rates.sum(axis=0),
    }
    return Decoder("funnel", size, weights)
