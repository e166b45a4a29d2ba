"""The learner for Hessians that are too full, or too large, for the general layer's exact factor.

One fixed basis whitens the Hessian at the centre, and only each direction's mean and SD move.
"""
