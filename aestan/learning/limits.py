"""The thresholds of the learners, each with its reason.

Numerical tolerances, and the thresholds of the plan and of the basis, stand beside their code.
"""

BEST_SLOWNESS = 2.5  # what a trial, being so short, shows for independent draws
NOISE = 1.3  # of a trial's price
FLAT = 0.75  # a misfit above this share of the last one has stopped falling
GAUSSIAN, HOPELESS = 0.05, 1.0  # misfit per value: nothing is left to learn, or all of it is
PLAIN_STEPS = 4.5  # for a normal in one dimension: fitted to the scoreboard's references
SAFE_STEP = 0.3  # behind curved layers: longer ones met rare walls that no trial had shown
ROUGH = 4.0  # rare misfit at which that step is cut by √2: fitted to runs with no divergence

# Keras's flow
TRAINED_ON = 1200  # draws: fewer let it overfit
MOST_TRAINED = 300  # values: of more, only the shared are trained, or each gradient would pay

# Lanczos's method
KRYLOV = 480  # gradients, and so directions. Draws find those of under twice as many values.
FLATTEST_AXIS = 0.01  # curvature, against the usual direction's

# Warps
LEAST_MISFIT = 0.1  # that a warp must take from its value, or it is not worth its price
MOST_WARPED = 24

# Effects by group
EFFECTS_POINTS = 12  # over which the data's Gaussian is averaged
MOST_EFFECTS, MOST_HUBS = 16, 48  # per group, and values that they follow: both cost each gradient
FEWEST_GROUPS = 3
TOUCHING = 0.1  # of a group's curvature, which its neighbours may add

# What the general layer can afford
MOST_SHARED = 48  # values in t: the points to fit at grow with their count
MOST_COLOURS = 250  # gradients per Hessian
MOST_LINKS = 400_000  # of a factor: each is kept for every point that is fitted
DEAR_FACTOR, CHEAP_FACTOR = 3, 1e-4  # its links' price: times the gradient's, and in seconds
FEWEST_STEPS = 6  # per draw, with split HMC
LEAST_LEVEL = 300  # entries of a dense core that a level must save, to repay its own operations

# Which values are shared
LONGEST_CANDIDATE, MOST_CANDIDATES = 64, 160  # values that are probed, per variable and in all
LONGEST_HINT = 16  # a constrained variable this short is shared unprobed: a 6 × 6 correlation
LEAST_CHANGE = 0.1  # misfit that ignoring a value's effect on the curvature would cause
ROUGHNESS = 150.0  # values of x whose own effect on it must be outdone, but for a change in step

# Laplace's approximation
SETTLED_HEIGHT = 0.15  # in log density: an error that would not move the peak of t
STIFFER = 1.5  # times the Hessian, across one SD: beyond it, that is no guide to the spread
FEWEST_SMOOTHED = 100  # values of x: with fewer, its noise outweighs the bias of a mode
SPURIOUS = 1000.0  # times the joint curvature of t: integrating x out cannot add so much
MISLED = 2.0  # SDs between the peaks of t that modes and smoothing give
ERRATIC = 2.0  # relative gap between the curvatures of t that heights and slopes give
DEEPEST = 12.0  # in log density: a profile goes this far down, past where any chain turns back
WIDE = 0.1  # SD of a log scale: if it is less, a scale of zero lies deeper than that
# Profiles along which the other shared values move too, at about three times the cost.
MOST_RIDGES = 4
LEAST_EXPLAINED = 0.1  # of a value's variance, by those others
SEARCHES, NEAR_SEARCHES = 25, 6  # steps to the peak; from the smoothed one, more are a drift
PEAKS = 3  # searches, while a profile leads to a higher one
VALLEY = 3.0  # in log density, between two places of t: a smaller gap is noise
COLLAPSE = 8.0  # times: a value whose SD falls by more along a profile is in a neck

# The fit
FARTHEST = 5.5  # SDs of t, beyond which no point is fitted and the products level off
TRIED_PER_POINT = 4  # values of t at which the misfit is tried, at one gradient each
WIDTHS = 0.9, 2.1  # of the points that are fitted, against the posterior of t: chains go far
HARM = 50.0  # of a misfit from leaving parts out, as the safe step would feel it in one dimension
FAINT = 0.005  # misfit that is worth one more hidden unit
GOOD_FIT = 0.6  # misfit at new points, below which no more are sought
DROWNED = 0.1  # of the misfit that a non-Gaussian x leaves anyway, which may be added to that
MOST_POINTS, MOST_NUMBERS = 450, 2e7  # to fit at, and in all their factors
MOST_GRADIENTS = 24_000  # for more points: under half of what a good main run takes
PAIRS = 150  # antithetic draws from the layer, for each correction of it
BATCHES, CORRECTIONS = 4, 6  # of points, and of those corrections, at the most
NEARLY_GAUSSIAN = 0.01  # misfit per value, at which one correction is enough

# Trials in the general layer
START = 0.8  # SDs of the layer: at the edge, a chain may begin behind a wall
# A change is in the logarithm of an SD of t, or in thirds of an SD of its mean.
SETTLED_CHANGE = 0.4  # the fitted points still cover the posterior
FAR_CHANGE = 0.8  # the profiles were taken in the wrong place
