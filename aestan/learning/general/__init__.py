"""The learner of the general layer. It knows no model's family or spelling.

The parameters are split into a few shared ones t, on which the curvature depends, and the rest x.
Given t, x is nearly Gaussian with a sparse Cholesky factor. `steps.py` has the steps in order.
"""
