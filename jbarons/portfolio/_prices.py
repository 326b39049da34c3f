"""What each limit costs the best fixed weights: the multipliers of their optimality conditions."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

from jbarons._setup.host import double
from jbarons.portfolio._limits import Limit, curved_terms

_NEAR = 1e-3  # A limit further than this from the weights cannot have a price.
_NOISE = 1e-7  # Of the gradient: the linear program's own tolerance.
_NUDGE = 1e-4  # Of _NEAR: well above the weights' error, and small when summed over all assets.


def limit_prices(
    limits: Sequence[Limit], weights: np.ndarray, relatives: np.ndarray
) -> dict[str, float]:
    """The slope of the best log wealth as each limit is loosened, at the `weights` that earn it.

    They are the marginals of the linear program that the tangents make at these weights. At a
    corner, such as ten weights capped at a tenth, marginals are not unique. So each is read after
    its own limit has been loosened a little.
    """
    gradient = np.sum(relatives / (relatives @ weights)[:, None] - 1, axis=0)
    scale, ones = np.abs(gradient).max() or 1.0, np.ones((1, len(weights)))
    prices = dict.fromkeys((each.name for each in limits), 0.0)
    tangents = [(each.name, *part) for each in limits for part in _tangents(each, weights)]
    if not tangents:
        return prices
    names, rows, slacks, units = zip(*tangents, strict=True)
    counts, matrix = [len(slack) for slack in slacks], sparse.vstack(rows)
    names, units = np.repeat(names, counts), np.repeat(units, counts)
    sides = np.clip(np.concatenate(slacks), 0, None) / _NEAR

    def marginals(shift: Any) -> np.ndarray | None:
        result = optimize.linprog(-gradient / scale, matrix, sides + shift, ones, [0], (-1, 1))
        if not result.success:
            return None
        return np.where(-result.ineqlin.marginals > _NOISE, -scale * result.ineqlin.marginals, 0)

    if (first := marginals(0)) is None:
        raise RuntimeError("the limits' prices could not be found; rescale the market's values")
    for name in set(names[first > 0].tolist()):
        own = np.where(names == name, units, 0)
        found = marginals(_NUDGE * np.sign(own))  # None if an equality can rise no further.
        prices[name] = float(own @ (first if found is None else found))
    return prices


def _tangents(limit: Limit, x: np.ndarray) -> Iterator[tuple[sparse.csr_array, np.ndarray, float]]:
    """Rows of size 1 with their slacks, and how far they move as the limit is loosened by 1."""
    A_ub, b_ub, A_eq, b_eq, lower, upper = limit.system
    identity = sparse.eye_array(len(x), format="csr")
    for rows, slack, sign in (
        (A_ub, b_ub - A_ub @ x, 1),
        (A_eq, 0 * b_eq, 1),
        (-A_eq, 0 * b_eq, -1),
        (identity, upper - x, 1),
        (-identity, x - lower, 1),
    ):
        if (finite := np.flatnonzero(slack < np.inf)).size and (size := abs(rows).max()):
            yield rows[finite] / size, slack[finite] / size, sign / size
    for term in curved_terms(limit):
        outward = x - getattr(term, "center", limit.curved._barrier.center)  # type: ignore[union-attr]
        with double():
            normal = np.asarray(term.gradient(jnp.asarray(x), None))
            rate = -float(np.min(jax.jvp(term.slack, (x,), (outward,))[1]))
        if np.isfinite(length := np.abs(normal).max()) and length > 0:
            # A set with no one radius is loosened by scaling it about its centre.
            rate = rate if rate > 0 and np.ndim(getattr(term, "radius", 0)) == 0 else 1
            # The barrier's gradient is about the normal over the distance to the boundary.
            row = sparse.csr_array(normal[None] / length)
            yield row, np.array([1 / length]), normal @ outward / length / rate / limit.unit
