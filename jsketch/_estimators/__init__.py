"""The paper's estimators, for workers and for clients; `inverse_hessian`; d_λ, scores and λ′."""

from jsketch._estimators.clients import average, local_solve
from jsketch._estimators.dimension import effective_dimension, leverage_scores, scaled_l2
from jsketch._estimators.inverse import inverse_hessian
from jsketch._estimators.shared import Estimate
from jsketch._estimators.streaming import newton_step, sketch_and_solve
