"""The solver's tuning, each constant with its reason.

Most affect only the speed. What counts as converged depends on those under "Stopping", and on
NOTICEABLE_LEVERAGE, CHANGE_FACTOR, TIGHT_FORCING, PROBE_SIZE and HIDDEN_SHARE. Costs are in dense
multiply-adds, and seconds are those of such work at the device's rate.
"""

# ---- Defaults of `solve`

# The paper's steps each draw afresh, so they are far dearer and far fewer.
MAX_STEPS = {"accelerated": 1000, "newton_sketch": 100}
# Conjugate gradients correct one worker's bias and noise. The paper's step relies on the average.
NUM_WORKERS = {"accelerated": 1, "newton_sketch": 16}
# Rows of a sketch for each column, and at the least: the preconditioned spectrum then lies within
# about (1 ± √(1/8))², so that a step gains half a digit.
SKETCH_ROWS_PER_COLUMN, SMALLEST_SKETCH = 8, 64
# Outside `jit`, by the cost of the steps' passes alone. A pause takes about a millisecond.
SECONDS_BETWEEN_PAUSES = 0.25
# A step waits for about this many launches. Under `vmap`, briefer steps run side by side.
LAUNCHES_PER_STEP = 10
# Multiply-adds that take as long as drawing a normal number.
DRAW_COST = 1000

# ---- Stopping

# By bytes of a number: about half the digits, the most that a merely smooth loss determines.
TOLERANCE = {8: 1e-7, 4: 1e-4}
# An error this far below `tol`, where the steps before predicted it, needs no second iterate.
DECISIVE_ERROR_RATIO = 0.2
# An error within this many roundings of the margins is as small as it can be, provided that the
# gradient is within this many times that. Rounding can hide an error from the step alone.
ERROR_ROUNDINGS, GRADIENT_ROUNDINGS = 4, 100
# Coefficients are zero if they are within those roundings and this multiple of their error. Others
# must even then be within this multiple of the default `tol`.
ZERO_ERRORS, SETTLED_ERROR = 4, 3
# Once a step gains under this many roundings of the objective, what is left of the error lies where
# it is flat, and the gradient's faintest terms count.
LEVEL_ROUNDINGS = 1000
# A Newton step measures the error only if this share of each row's curvature lasts along it. It
# does not next to a barrier, or on the tail of a loss that never bottoms out.
LASTING_CURVATURE = 0.95
# A direction counts as one of recession although rows move against it by ε to this power of the
# largest move, since the other coordinates converge only to there. The second, looser power
# explains a breakdown, as rounding often stops the solver before the evidence is any sharper.
RECESSION_POWER, NEAR_RECESSION_POWER = 2 / 3, 1 / 4

# ---- Derivatives

# A solve is refined until its error is this share of `tol`, for at most this many rounds, since
# rounding decides the error by then. Past this multiple of `tol` the derivative is NaN.
DERIVATIVE_ERROR_RATIO, DERIVATIVE_ROUNDS, DERIVATIVE_SLACK = 0.3, 5, 5
# Before that x takes at most this many Newton steps, each solved to this relative error.
POLISH_STEPS, POLISH_TOLERANCE = 3, 0.03
# Samples of rounding noise. One falls five times short of the usual size once in six, and the root
# mean square of this many once in 300.
NOISE_SAMPLES = 4
# Slopes this far below the margins lose digits to them, and are refined to this share of `tol`.
CLOSE_FIT, SLOPE_TOLERANCE_SHARE = 0.3, 0.01

# ---- Line searches

# The paper's Armijo parameters τ and c; its first trial a₀ is 1.
BACKTRACKING_FACTOR, SUFFICIENT_DECREASE = 2, 0.1
# Enough to span the exponents of float32, and to bisect a bracket to the last bit of float64.
MOST_HALVINGS, MOST_TRIALS = 120, 60
# The strong Wolfe constant: conjugate directions need a nearly exact search.
SLOPE_REDUCTION = 0.05
# If no margin of a self-concordant loss moves further than this, the Newton size meets it untried.
QUADRATIC_MOVE = 0.04
# A change within this many roundings of the losses is noise, and one this many times that is real.
CHANGE_ROUNDINGS, CLEAR_RISE = 8, 100
# Along a direction that the data lacks, a search would blow rounding error up into x. So a step
# is at most ε to this power, and this long once the iterate looks accurate.
LONGEST_STEP_POWER, LONGEST_FINAL_STEP = -1 / 3, 2

# ---- Looking ahead, on sharded rows

# The step sizes that are tried in one round: halvings of one, or these multiples of the last size.
LADDER_HALVINGS, LADDER_RUNGS = (
    7,
    (1 / 16, 1 / 8, 1 / 4, 0.4, 0.6, 0.8, 1, 1.25, 1.6, 2, 3, 4, 6, 9),
)
# A gradient is interpolated if the step is within this share of the guess, and the error within
# this share of the gradient's change.
FORECAST_REACH, FORECAST_ERROR = 0.75, 0.05

# ---- When to factor again

# Progress is slow if the squared Newton decrement has not fallen by this factor between reviews.
# A sound sample gains that in two or three steps. A given sketch may be slow by the caller's
# choice, and a redraw discards the momentum.
EXPECTED_DECREASE = 0.01
REVIEW_STEPS, SKETCH_REVIEW_STEPS, DIAGONAL_REVIEW_STEPS = 4, 20, 10
# Steps on the diagonal have long plateaus. They have stalled only if the decrement has not fallen
# by this factor, and the gradient is within this many roundings.
DIAGONAL_DECREASE, STALLED_ROUNDINGS = 0.25, 100
# A second stall ends the fit, and in float32 slow steps still gain digits well below that level.
FINAL_ROUNDINGS = 0.25
# The mean relative change of curvature that calls for a new factor. It matches a sample's own
# error; an exact factor that is cheap follows closely, for Newton's quadratic convergence.
TOLERATED_DRIFT, CHEAP_FACTOR_DRIFT = 0.2, 0.02
# Below this drift, slow progress is the factor's own fault, and a better one is called for.
NOTICEABLE_DRIFT = 0.05
# Rows that hold this much leverage, and whose curvature has changed by this factor, can change
# the curvature of a whole direction.
NOTICEABLE_LEVERAGE, CHANGE_FACTOR = 0.25, 3
# A factor is kept for this share of the steps that it costs, and for long enough to gain momentum.
KEPT_COST_SHARE, LEAST_FACTOR_AGE, LEAST_DIAGONAL_AGE = 1 / 4, 2, 3
# After this many draws or steps that gain nothing, more will not either.
MOST_FRUITLESS = 3

# ---- The solver's own sample

# Where an exact factor takes no longer than this, sampling would save nothing.
CHEAP_FACTOR_SECONDS = 0.01
# Above this it is still worth multiplying in float32, if it has to be built several times.
SECONDS_WORTH_NARROWING = 0.003
# A sample may cost as much as this many steps, within bounds on its rows for each column: fewer
# precondition badly, and more gain less than the curvature drifts.
STEPS_PER_SAMPLE, FEWEST_ROWS_PER_COLUMN, MOST_ROWS_PER_COLUMN = 3, 8, 512
# A sample must be this many times smaller than the data. A quadratic's exact factor ends the
# iteration at once, which is worth more rows.
LEAST_SAVING, LEAST_QUADRATIC_SAVING = 2, 3.3
# After a stall the sample grows by this factor, which halves its error.
SAMPLE_GROWTH = 4
# While the curvature drifts this fast, a sample this many times smaller does as well, down to
# this many rows for each column.
FAST_DRIFT, PROVISIONAL_SAVING, FEWEST_PROVISIONAL_ROWS = 0.5, 5, 4
# Random directions for the leverage scores: within a factor of two, in one pass.
SCORE_DIRECTIONS = 8

# ---- Whether to factor at all

# Sparse problems try the diagonal first if a factor takes this long, and as long as so many steps.
SECONDS_WORTH_AVOIDING, STEPS_WORTH_TRYING = 0.2, 200
# What is left of `max_steps` for the factor, should the diagonal not suffice.
STEPS_WITH_FACTOR = 20

# ---- The solver's own partition

# A round's latency is worth this many numbers: 5 ms at 100 Mbit/s, or 50 µs at 10 Gbit/s. The
# distinct entries of a Gram matrix this wide are as many.
ROUND_COST, WIDEST_SENT_GRAM = 8000, 128
# Shards that are alike, and not small, take 10 to 30 steps. Twice that shows that they are not.
FEWEST_PARTITION_STEPS = 60
# Left for the Gram matrix. With a `max_steps` under twice this, a partition is not worth the risk.
STEPS_AFTER_PARTITION = 100
# Where nothing can be factored whole: what the workers' fit costs in the diagonal's steps, and how
# long to bear with them before the diagonal has another turn.
DIAGONAL_PATIENCE, WORKERS_PATIENCE = 120, 250
# The pace is judged over so many steps, against this fall of the squared decrement in a whole fit.
PACE_STEPS, WHOLE_DECREASE = 10, 1e-14
# How often to look for a stall, and for how many builds after it to take Newton steps.
PARTITION_REVIEW_STEPS, CHECKING_BUILDS = 10, 2
# The share of the memory that a float32 copy of the features may take.
NARROW_COPY_SHARE = 1 / 6
# A taller shard is sampled, since all the shards' samples together are ample.
WORKER_ROWS_PER_COLUMN = 16
# The first of these that the memory allows. A worker's rows cost m/90 steps each to factor.
WORKER_SIZES = (2048, 1024, 512, 256, 128, 64, 32)

# ---- Paths

# A sample that was drawn for one l2 serves down to this share of it. Below that it may overstate
# the curvature of directions which had hardly any leverage.
SAMPLE_REACH = 1 / 8
# Mixtures of the targets that check a decomposition. Errors may cancel in one, but not in all.
MIXTURES = 4

# ---- Truncated Newton steps, for softmax regression

# The forcing term: how far a step's linear solve lowers its residual. It tightens between these
# bounds as the decrement falls. A flat direction hardly shows in the residual, so only a tight
# solve may end the loop, with noise well above what that could hide added to its right-hand side.
LEAST_FORCING, MOST_FORCING, TIGHT_FORCING, PROBE_SIZE = 1e-2, 0.3, 1e-5, 1e-3
# The last solve aims to leave the regularizer's bound on the error at this share of `tol`. The
# bound is pursued while it is within this factor of the step, which costs less than a tight solve.
AIMED_ERROR_RATIO, LOOSEST_BOUND = 0.15, 1e4
# Rounding's part in the error is measured once the rest is within this multiple of `tol`. Only
# this share counts, since rounding often leaves less than its usual size.
NEARLY_ACCURATE, HIDDEN_SHARE = 10, 0.5
# Up to this many classes each gets a factor. On pixels that takes under a tenth of the shared
# basis's products.
MOST_FACTORED_CLASSES = 16
# Any number do, if all their exact factors take no longer than this, and fill only a few blocks.
CHEAP_BLOCKS_SECONDS = 0.04
# While the curvature moves fast, a step takes few products even with stale factors. So short of
# this drift, they are kept until their products have cost as much as new ones would.
BLOCKS_DRIFT = 0.99
# There is room for a group of classes for every so many, up to where finding them costs seconds.
CLASSES_PER_GROUP, MOST_GROUPED_CLASSES = 5, 2048
# A group gets a block if the classes' own leave this share of its step undone.
LEAST_GROUP_SHARE = 0.2
# Its curvature is a difference. This share of the terms is added, well above float32's rounding.
GROUP_CURVATURE_FLOOR = 1e-4
# The shared basis takes as long as a factor of 8/3 its side, and this many such matrices.
LARGEST_BASIS_SHARE, BASIS_COPIES = 3 / 8, 8
# The classes' curvatures along it may cost this many products, and come from at least so many rows.
PRODUCTS_PER_DIAGONAL, FEWEST_ROWS_PER_CLASS = 2, 200
# A spread is kept above this share of the mean square, or in float32 the mean's part would cancel.
LEAST_SPREAD = 1e-2
# A fall of the objective within this many roundings is no gain.
VALUE_ROUNDINGS = 100
