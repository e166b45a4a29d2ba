"""The learner of the general layer. It knows no model's family or spelling.

The parameters are split into a few shared ones t, on which the curvature depends, and the rest x.
Given t, x is nearly Gaussian with a sparse Cholesky factor. `steps.py` has the steps in order.
"""

from aestan.learning.hierarchy import variables
from aestan.learning.pilot import Pilot, Proposals


def general(pilot: Pilot) -> Proposals:
    if len(own := variables(pilot.target)) > 1:
        # SciPy's sparse matrices take as long to import as a small fit does.
        from aestan.learning.general.steps import proposals

        yield from proposals(pilot, own)
