"""How much of a layer to leave out, since every link and rank makes each gradient dearer."""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.learning import limits


@dataclass(frozen=True)
class Thrift:
    step_price: float  # with the parts of the layer that are always there
    size: int

    def kept(self, energies: Array, price: float) -> Array:
        """The parts, each of this price, that give the cheapest draw. One left out adds its energy
        to the misfit, which shortens the steps less where many dimensions have done so already."""
        order = np.argsort(energies, kind="stable")
        misfits = np.append(0, energies[order].cumsum())
        steps = np.sqrt(1 + limits.HARM * misfits / np.sqrt(self.size))
        prices = self.step_price + price * np.arange(len(order), -1, -1)
        return np.sort(order[np.nan_to_num(steps * prices, nan=np.inf).argmin() :])
