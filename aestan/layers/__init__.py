"""The layers that a decoder is stacked from. docs/architecture.md says how to add one."""

from aestan.layers.conditional import Conditional
from aestan.layers.dense import Dense
from aestan.layers.differences import Differences
from aestan.layers.effects import Effects
from aestan.layers.funnel import Funnel
from aestan.layers.layer import Layer
from aestan.layers.neural import Neural
from aestan.layers.scale import Scale
from aestan.layers.shrinkage import Shrinkage
from aestan.layers.sparse import Sparse
from aestan.layers.spline import Spline
from aestan.layers.stretch import Stretch
from aestan.layers.subspace import Subspace
from aestan.layers.tanh import Tanh
from aestan.layers.triangular import Triangular
from aestan.layers.warp import Warp

LAYERS: tuple[type[Layer], ...] = (
    Conditional,
    Dense,
    Differences,
    Effects,
    Funnel,
    Neural,
    Scale,
    Shrinkage,
    Sparse,
    Spline,
    Stretch,
    Subspace,
    Tanh,
    Triangular,
    Warp,
)
