"""Problems with curved losses: regression, classification, portfolios and the log loss."""

import jax
import jax.numpy as jnp
import numpy as np

from jbarons import Domain, box, simplex
from jbarons.experiments._problems.linear import (
    bounded_polytope,
    circling,
    direction,
    random_facets,
)
from jbarons.experiments._problems.options import real, whole
from jbarons.experiments._problems.problem import Problem, label

Example = tuple[jax.Array, jax.Array]

# Where the true weights lie, as a share of the way from the origin to the boundary.
_REACH = {"inside": 0.5, "outside": 2.0}


def least_squares(
    dim: int = 20,
    rows: int | None = None,
    *,
    optimum: str = "inside",
    noise: float = 0.2,
    barrier: str = "log",
) -> Problem:
    """The loss ½(⟨a, x⟩ − y)² on a random dense polytope, for Gaussian a of length about 1.

    Args:
        dim: The number of variables.
        rows: As in `stochastic_linear`.
        optimum: Whether the true weights are "inside" the set, half way to its boundary, or
            "outside", at twice that boundary's distance.
        noise: The standard deviation of y about its true value.
        barrier: As in `jbarons.polytope`.

    Example:
        >>> features, target = least_squares(dim=3).sample(jax.random.key(0), 0)
        >>> features.shape, target.shape
        ((3,), ())
    """
    noise = real("noise", noise)
    domain, truth, options = _model(dim, rows, optimum, barrier)

    def sample(key: jax.Array, t: jax.Array) -> Example:
        normal = jax.random.normal(key, (dim + 1,))
        features = normal[1:] / dim**0.5
        return features, features @ jnp.asarray(truth) + noise * normal[0]

    def loss(x: jax.Array, example: Example) -> jax.Array:
        return (example[0] @ x - example[1]) ** 2 / 2

    return Problem(domain, sample, loss, name=label("least_squares", **options, noise=noise))


def logistic(
    dim: int = 20, rows: int | None = None, *, optimum: str = "outside", barrier: str = "log"
) -> Problem:
    """The loss log(1 + exp(−y⟨a, x⟩)) on a random dense polytope, for standard Gaussian a.

    Args:
        dim: The number of variables.
        rows: As in `stochastic_linear`.
        optimum: As in `least_squares`. The labels y = ±1 follow the true weights' model.
        barrier: As in `jbarons.polytope`.

    Example:
        >>> problem = logistic(dim=3)
        >>> round(float(problem.loss(jnp.zeros(3), problem.sample(jax.random.key(0), 0))), 3)
        0.693
    """
    domain, truth, options = _model(dim, rows, optimum, barrier)

    def sample(key: jax.Array, t: jax.Array) -> Example:
        first, second = jax.random.split(key)
        features = jax.random.normal(first, (dim,))
        positive = jax.random.bernoulli(second, jax.nn.sigmoid(features @ jnp.asarray(truth)))
        return features, jnp.where(positive, 1.0, -1.0)

    def loss(x: jax.Array, example: Example) -> jax.Array:
        return jax.nn.softplus(-example[1] * (example[0] @ x))

    return Problem(domain, sample, loss, name=label("logistic", **options))


def moving_target(
    dim: int = 20,
    rows: int | None = None,
    *,
    noise: float = 0.5,
    period: int = 2000,
    barrier: str = "log",
) -> Problem:
    """The loss ½‖x − y‖² on a random dense polytope, for a noisy y that circles inside it.

    Args:
        dim: The number of variables, at least 2.
        rows: As in `stochastic_linear`.
        noise: The typical distance of y from its circle, whose radius is ½.
        period: The rounds of one turn.
        barrier: As in `jbarons.polytope`.

    Example:
        >>> target = moving_target(dim=3, noise=0.0).sample(jax.random.key(0), 7)
        >>> round(float(jnp.linalg.norm(target)), 3)
        0.5
    """
    noise, period = real("noise", noise), whole("period", period)
    heading, normals = circling(dim, period), random_facets(dim, rows)

    def sample(key: jax.Array, t: jax.Array) -> jax.Array:
        return _REACH["inside"] * heading(t) + noise * jax.random.normal(key, (dim,)) / dim**0.5

    def loss(x: jax.Array, target: jax.Array) -> jax.Array:
        return jnp.sum((x - target) ** 2) / 2

    options = {"dim": dim, "rows": len(normals), "barrier": barrier}
    name = label("moving_target", **options, noise=noise, period=period)
    return Problem(bounded_polytope(normals, barrier), sample, loss, name=name)


def crashing_market(dim: int = 20, *, crash_rate: float = 0.002) -> Problem:
    """Portfolio selection: the loss −log⟨r, x⟩ on a simplex, for price relatives r.

    On ordinary days prices move by about 3%, with trends from −0.5% to 0.5%. In a crash, all
    assets but a random one keep a millionth of their value, so gradients are all but unbounded.

    Args:
        dim: The number of assets.
        crash_rate: The chance of a crash on each round.

    Example:
        >>> relatives = crashing_market(dim=4, crash_rate=1.0).sample(jax.random.key(0), 0)
        >>> int(jnp.sum(relatives > 0.5))
        1
    """
    dim, crash_rate = whole("dim", dim, 2), real("crash_rate", crash_rate, most=1.0)
    trend = np.linspace(-0.005, 0.005, dim)

    def sample(key: jax.Array, t: jax.Array) -> jax.Array:
        first, second = jax.random.split(key)
        chance, place = jax.random.uniform(first, (2,))
        survives = (chance >= crash_rate) | (jnp.arange(dim) == (place * dim).astype(int))
        ordinary = jnp.exp(jnp.asarray(trend) + 0.03 * jax.random.normal(second, (dim,)))
        return jnp.where(survives, ordinary, 1e-6 * ordinary)

    def loss(x: jax.Array, relatives: jax.Array) -> jax.Array:
        return -jnp.log(relatives @ x)

    name = label("crashing_market", dim=dim, crash_rate=crash_rate)
    return Problem(simplex(dim), sample, loss, name=name)


def log_loss(dim: int = 20, *, weights: str = "box") -> Problem:
    """Linear prediction with the loss −log((1 + y⟨w, a⟩)/2), which is unbounded, as is its slope.

    The label y is 1 with probability (1 + ⟨w*, a⟩)/2 and else −1, for a w* on the boundary.

    Args:
        dim: The number of features.
        weights: The set of the weights w. With "box", the cube [−1, 1]ᵈ, the features a lie in
            the simplex. With "simplex", they are corners of that cube.

    Example:
        >>> features, y = log_loss(dim=3, weights="simplex").sample(jax.random.key(0), 0)
        >>> jnp.abs(features).tolist(), abs(float(y))
        ([1.0, 1.0, 1.0], 1.0)
    """
    dim = whole("dim", dim, 2)
    if weights not in ("box", "simplex"):
        raise ValueError(f"weights must be 'box' or 'simplex', not {weights!r}")
    in_box = weights == "box"
    if in_box:
        domain, truth = box(-np.ones(dim), np.ones(dim)), np.linspace(-2, 2, dim).clip(-1, 1)
    else:
        domain, truth = simplex(dim), np.maximum(4.0 - np.arange(dim), 0) ** 2
        truth /= truth.sum()

    def likelihood(w: jax.Array, features: jax.Array, y: jax.Array | float) -> jax.Array:
        # The 1 is spread over the vector that sums to 1, which leaves nothing to cancel.
        mixture, signs = (features, w) if in_box else (w, features)
        return mixture @ (1 + y * signs) / 2

    def sample(key: jax.Array, t: jax.Array) -> Example:
        first, second = jax.random.split(key)
        normal = jax.random.normal(first, (dim,))
        features = jax.nn.softmax(3 * normal) if in_box else jnp.where(normal > 0, 1.0, -1.0)
        up, down = (likelihood(jnp.asarray(truth), features, y) for y in (1.0, -1.0))
        return features, jnp.where(jax.random.bernoulli(second, up / (up + down)), 1.0, -1.0)

    def loss(w: jax.Array, example: Example) -> jax.Array:
        return -jnp.log(likelihood(w, *example))

    return Problem(domain, sample, loss, name=label("log_loss", dim=dim, weights=weights))


def _model(
    dim: int, rows: int | None, optimum: str, barrier: str
) -> tuple[Domain, np.ndarray, dict[str, object]]:
    """A random polytope, the true weights, and the options that name them."""
    if optimum not in _REACH:
        raise ValueError(f"optimum must be 'inside' or 'outside', not {optimum!r}")
    normals = random_facets(dim, rows)
    domain, heading = bounded_polytope(normals, barrier), direction(dim, 0)
    options = {"dim": dim, "rows": len(normals), "optimum": optimum, "barrier": barrier}
    return domain, _REACH[optimum] * heading / np.max(normals @ heading), options
