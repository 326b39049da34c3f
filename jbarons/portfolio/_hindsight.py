"""The best constant rebalanced portfolio, on the host in float64, with a duality gap."""

import jax
import numpy as np

from jbarons._numerics.arrays import Data, dot, pytree
from jbarons._programs.central_path import lowest_curved
from jbarons._programs.linear import convex_gap
from jbarons._programs.objective import Objective
from jbarons._sets.domain import Domain
from jbarons._sets.intersect import intersect
from jbarons._sets.linear import linear_part
from jbarons._sets.polytope import polytope
from jbarons._setup.host import EmptySetError


def best_rebalanced(relatives: np.ndarray, domain: Domain) -> tuple[np.ndarray, float]:
    """The weights of greatest log wealth, and a bound on how much more any others could earn.

    Args:
        relatives: Shape (T, d), with a positive entry on every row.
        domain: A bounded set of weights that sum to 1.
    """
    domain = _solvent(relatives, domain)
    if domain.dim == 0:
        return np.asarray(domain._barrier.center, np.float64), 0.0
    weights = lowest_curved(domain, _LogLoss(relatives))
    gradient = np.sum(1 - relatives / (relatives @ weights)[:, None], axis=0)
    return weights, float(convex_gap(domain, weights[None], gradient[None])[0])


def _solvent(relatives: np.ndarray, domain: Domain) -> Domain:
    """The weights that no period ruins. Only short positions can be ruined."""
    barrier = domain._barrier
    lower = np.maximum(linear_part(domain).lower, barrier.center - barrier.diameter)
    least = relatives @ lower + (1 - lower.sum()) * relatives.min(axis=1)
    if lower.min() >= 0 or not (risky := least <= 0).any():
        return domain
    try:
        return intersect(domain, polytope(-relatives[risky], np.zeros(risky.sum())))
    except EmptySetError:
        raise ValueError(
            "all fixed weights within the limits are ruined in some period; allow smaller shorts"
        ) from None


@pytree
class _LogLoss(Objective):
    """−Σ log⟨r, w⟩. Its derivatives leave out what all assets share, which would cost digits."""

    relatives: Data

    def gradient(self, x: jax.Array) -> jax.Array:
        return self.root(x).sum(axis=0)

    def root(self, x: jax.Array) -> jax.Array:
        return 1 - self.relatives / self.spans(x)[:, None]

    def spans(self, x: jax.Array) -> jax.Array:
        return dot(self.relatives, x)
