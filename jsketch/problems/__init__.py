"""Problems of the form Σᵢ wᵢ ℓ(aᵢᵀx, yᵢ) + (l2/2)‖x‖².

Row i has features aᵢ, target yᵢ and weight wᵢ, and z = aᵢᵀx is called its margin.
The loss is a sum, so `l2` is the paper's λ, `Ridge`'s `alpha` and `LogisticRegression`'s `1/C`.
A problem is a pytree: new data or a new `l2` of the same shape compiles nothing.
"""

from jsketch.problems._builders import glm, log_barrier, logistic, poisson, ridge, softmax
from jsketch.problems._objective import Objective, Point
from jsketch.problems._padding import Limits, padded, placed
from jsketch.problems._problem import (
    Problem,
    as_columns,
    checked_point,
    features_only,
    point_shape,
    refuse_softmax,
    require_problem,
    run,
    split_over,
)
from jsketch.problems._softmax import Classes, Softmax
from jsketch.problems._stages import Output, Stages, in_stages, shape_of_rows

# The other names are for the library's higher layers.
__all__ = ["Problem", "glm", "log_barrier", "logistic", "poisson", "ridge", "softmax"]


def __dir__() -> list[str]:
    return __all__
