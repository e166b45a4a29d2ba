"""Every tuned constant of this learner, each with its reason."""

# What the layer can afford
MOST_SHARED = 48  # values in t: the points to fit at grow with their count
MOST_COLOURS = 250  # gradients per Hessian
MOST_LINKS = 400_000  # of a factor: each is kept for every point that is fitted
LEAST_LEVEL = 300  # entries of a dense core that a level must save, to repay its own operations

# Which values are shared
LONGEST_CANDIDATE, MOST_CANDIDATES = 64, 160  # values that are probed, per variable and in all
LONGEST_HINT = 16  # a constrained variable this short is shared unprobed: a 6 × 6 correlation
LEAST_CHANGE = 0.1  # misfit that ignoring a value's effect on the curvature would cause
ROUGHNESS = 150.0  # values of x whose own effect on it must be outdone, but for a change in step

# Laplace's approximation
SETTLED_GAIN = 0.01  # in log density: a larger step shifts the determinant of many values visibly
DEEPEST = 12.0  # in log density: a profile goes this far down, past where any chain turns back
PEAKS = 3  # searches, while a profile leads to a higher one
VALLEY = 3.0  # in log density, on the way from a chain to the peak: a shallower one is noise
COLLAPSE = 8.0  # times: a value whose SD falls by more along a profile is in a neck

# The fit
FARTHEST = 5.5  # SDs of t, beyond which no point is fitted and the products level off
TRIED_PER_POINT = 4  # values of t at which the misfit is tried, at one gradient each
WIDTHS = 0.9, 2.1  # of the points that are fitted, against the posterior of t: chains go far
LOST = 0.04  # misfit that fixing links, or dropping them, may add
FAINT = 0.005  # misfit that is worth one more hidden unit, or one more rank of an output
GOOD_FIT = 0.6  # misfit at new points, below which no more are sought
DROWNED = 0.1  # of the misfit that a non-Gaussian x leaves anyway, which may be added to that
MOST_POINTS, MOST_NUMBERS = 450, 2e7  # to fit at, and in all their factors
MOST_GRADIENTS = 12_000  # for more points: a fifth of what a good main run takes
PAIRS = 150  # antithetic draws from the layer, for each correction of it
BATCHES, CORRECTIONS = 4, 4  # of points, and of those corrections, at the most
NEARLY_GAUSSIAN = 0.01  # misfit per value, at which one correction is enough

# Rounds of Stan
START = 0.8  # SDs of the layer: at the edge, a chain may begin behind a wall
ROUNDS = (200, 320, 480)  # draws over all chains
# A change is in the logarithm of an SD of t, or in thirds of an SD of its mean.
SETTLED_CHANGE = 0.4  # the fitted points still cover the posterior
FAR_CHANGE = 0.8  # the profiles were taken in the wrong place
