"""A soft constraint on a variable's sum ties all its values together. Its partial sums have that
term in the last alone, and are nearly as sparse as the values were without it."""

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.densities import Evaluate
from aestan.layers import Differences
from aestan.layers.stack import Stack
from aestan.learning.hierarchy import Variable
from aestan.learning.probing import Probe
from aestan.learning.sparsity import find_ties


def partial_sums(evaluate: Evaluate, point: Array, variables: list[Variable]) -> Stack:
    none = np.zeros(0, int)
    probe = Probe(evaluate, point, np.ones(len(point)), none, {})
    ties = find_ties(probe, [one.span for one in variables])[0]
    return Stack(tuple(Differences(np.flatnonzero(tie), none, np.ones((1, 1))) for tie in ties.T))
