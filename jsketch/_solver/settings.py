"""What a caller asks of the solver."""

from jax import Array
from jax.sharding import Mesh

from jsketch._core import pytree, static
from jsketch._model import Classes, Problem, point_shape
from jsketch._workers import Ensemble


@pytree
class Settings:
    """
    Attributes:
        ensemble: None where the solver does its own sketching.
        step_limit: Replaces `max_steps` as the limit, though not as the history's length.
        classes: Make a logistic problem multinomial, with x [d, k] whose rows sum to zero. Its own
            targets are then not used. With an intercept, every active class must have a row of
            positive weight.
    """

    tol: Array
    max_steps: int = static()
    ensemble: Ensemble | None = None
    x0: Array | None = None
    accelerated: bool = static(default=True)
    mesh: Mesh | None = static(default=None)
    keep_iterates: bool = static(default=False)
    step_limit: Array | None = None
    classes: Classes | None = None

    def shape_of_x(self, problem: Problem) -> tuple[int, ...]:
        return point_shape(problem) + ((self.classes.count,) if self.classes else ())
