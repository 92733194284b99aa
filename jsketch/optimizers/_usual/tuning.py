"""The constants of a training step, each with its reason."""

# A few updates on each minibatch must not pass for training on the whole data.
PATIENCE = 10
# The rate falls as 1/t down to a thousandth, so that training can still follow data that drifts.
REVERSALS_TO_HALVE, MOST_REVERSALS = 10, 10_000
# Fitting each of the first minibatches in turn can switch off all of a deep network's ReLUs. So
# the rate is at most the batch's size over this.
EXAMPLES_AT_FULL_RATE = 640
# One less the momentum, over the rate. Where there is no curvature, steps end up 1/FRICTION
# times as long as the damping alone would make them. That holds only once the rate has decayed,
# since early on a network's curvature grows faster than its damping can follow.
FRICTION = 0.25
# Of a minibatch's loss, the most that a step may promise where only damping holds it back.
# Least squares never promises more than half.
FLAT_GAIN = 1
# The most d_λ for each row of a sketch, and for each example of a minibatch.
DIMENSION_PER_ROW, DIMENSION_PER_EXAMPLE = 0.5, 0.2
# One sketch's estimate of d_λ moves λ by at most this factor. Up to the second, an excess over
# its target may be noise.
LARGEST_ADJUSTMENT, TOLERATED_RATIO = 8, 1.5
# A first step is at most this many times 1 + ‖x‖, however little curvature there is.
FIRST_REACH = 10
# Levenberg-Marquardt damping falls or rises by these factors at most, and at least.
DAMPING_FALL, DAMPING_RISE = 10, 2
# Below this many roundings of the trace, damping has no effect and would be slow to return.
LEAST_DAMPING_ROUNDINGS = 1e-3
# Conjugate gradients stop early before a line search, and late where their result is final.
SEARCHED_TOLERANCE, FINAL_TOLERANCE = 0.35, 1e-6
MOST_PRODUCTS = 50
# Training diverges if the objective is this share above the start's. Minibatches are noisy, so
# the rise and the start's level are means over about so many of them. One alone needs a spike.
DIVERGENT_RISE, SPIKE, RISE_MEMORY, LEVEL_MEMORY = 0.5, 2, 10, 100
# The line search tries multiples of a step between these. It tries a longer one if a step gains
# this many times the model's promise; on the tail of an exponential, a Newton step gains 1.26.
LEAST_SIZE, LONGEST_SIZE, SURPASSING = 2.0**-40, 4, 1.15
