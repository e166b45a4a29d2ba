"""Layers that nothing learns any more. Stored fits have them, so they must still run."""

from aestan.layers.layer import Layer
from aestan.storage.retired.coupled import Coupled
from aestan.storage.retired.neural import Neural
from aestan.storage.retired.warp import Warp

RETIRED: tuple[type[Layer], ...] = (Coupled, Neural, Warp)
