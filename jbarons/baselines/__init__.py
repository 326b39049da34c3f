"""Rivals of BARONS, as optax transformations, so that one loop serves them all.

Each needs ``params`` in ``update``, skips a round whose gradient is not finite, and runs under
``jit``, ``scan`` and ``vmap`` with a traced learning rate. The domain must be a concrete one.
"""

from jbarons.baselines._bandits import one_point_descent, scrible
from jbarons.baselines._barrier import exact_ftrl, fresh_hessian
from jbarons.baselines._euclidean import frank_wolfe, gauge_descent, projected_ogd
from jbarons.baselines._multiplicative import exponentiated_gradient, soft_bayes
from jbarons.baselines._newton_step import online_newton_step

__all__ = [
    "exact_ftrl",
    "exponentiated_gradient",
    "frank_wolfe",
    "fresh_hessian",
    "gauge_descent",
    "one_point_descent",
    "online_newton_step",
    "projected_ogd",
    "scrible",
    "soft_bayes",
]
