"""The learner for Hessians that are too full, or too large, for the general layer's exact factor.

One fixed basis whitens the Hessian at the centre, and only each direction's mean and SD move. The
Hessian is probed there and at either side of each scale, anew for each trial.

1. Centre. Non-centred forms are undone, so that the data's curvature stays put when the scales
   move. A factor such as `tau * z` shows in gradients that grow in step with it. Many weakly
   measured effects with an uncertain scale stay as they are.
2. Find the pattern. Columns that never meet share a colour, so each later Hessian costs tens of
   gradients. A soft constraint on a sum is kept apart, and the faint tail of a
   `sum_to_zero_vector` is cut.
3. Whiten. A dense basis makes the Hessian I, and its change with each scale nearly diagonal. A
   sparse one eliminates the parameters in levels, down to a small dense core. It leaves out faint
   links, and a stretch layer mends the few directions that this spoils.
4. Follow the scales. A conditional layer gives each direction the precision Σ aₖ·exp(pₖ·t), and a
   mean of the same form. In a dense basis that is exact for one scale. Other changes in curvature
   get a funnel layer.
5. Correct by draws. If the posterior is not Gaussian, the Hessian gains the diagonal that the draws
   show, as at a Laplace prior's kink. And if the other values' moving with a scale explains much
   of its gradient, a funnel layer makes that move.
"""
