"""Problems with linear losses."""

import hashlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jbarons import Domain, polytope
from jbarons.experiments._problems.options import real, whole
from jbarons.experiments._problems.problem import Problem, label


def stochastic_linear(
    dim: int = 40,
    rows: int | None = None,
    *,
    stretch: float = 1.0,
    drift: float = 0.2,
    barrier: str = "log",
) -> Problem:
    """Unit gradients, each a fixed drift plus noise, on a random dense polytope.

    Args:
        dim: The number of variables.
        rows: The number of facets, each with a random unit normal and at distance 1 from the
            origin. By default, five times ``dim`` and at least 20.
        stretch: Changes the variables' units, so that the set is this many times longer along
            the last axis than along the first. The gradients change to match: the game is the
            same, and only a method that depends on the units plays it differently.
        drift: The drift's length, where the noise has length about 1.
        barrier: As in `jbarons.polytope`.

    Example:
        >>> problem = stochastic_linear(dim=3)
        >>> round(float(jnp.linalg.norm(problem.sample(jax.random.key(0), 0))), 3)
        1.0
    """
    drift = real("drift", drift)

    def mean(t: jax.Array) -> jax.Array:
        return drift * jnp.asarray(direction(dim, 0))

    return _on_polytope("stochastic_linear", mean, dim, rows, stretch, barrier, drift=drift)


def adversarial_linear(
    dim: int = 40,
    rows: int | None = None,
    *,
    stretch: float = 1.0,
    drift: float = 0.05,
    barrier: str = "log",
) -> Problem:
    """Unit gradients that punish both haste and sloth.

    Their main part changes sign on every round, so a learner that follows the last gradient is
    always on the wrong side, and following the leader has linear regret. Under it are noise and
    a faint drift, so standing still has linear regret too.

    Args:
        dim: The number of variables.
        rows: As in `stochastic_linear`.
        stretch: As in `stochastic_linear`.
        drift: The drift's length, where the noise has length about 1.
        barrier: As in `jbarons.polytope`.

    Example:
        >>> problem, key = adversarial_linear(dim=3), jax.random.key(0)
        >>> bool(problem.sample(key, 0) @ problem.sample(key, 1) < 0)
        True
    """
    drift = real("drift", drift)

    def mean(t: jax.Array) -> jax.Array:
        swing = jnp.where(t % 2 == 0, 3.0, -3.0) * jnp.asarray(direction(dim, 1))
        return swing + drift * jnp.asarray(direction(dim, 0))

    return _on_polytope("adversarial_linear", mean, dim, rows, stretch, barrier, drift=drift)


def switching_linear(
    dim: int = 40,
    rows: int | None = None,
    *,
    stretch: float = 1.0,
    drift: float = 0.5,
    period: int = 1000,
    barrier: str = "log",
) -> Problem:
    """Unit gradients whose drift turns to a new random direction every ``period`` rounds.

    A learner that tracks the turns beats every fixed point, and its regret is negative.

    Args:
        dim: The number of variables.
        rows: As in `stochastic_linear`.
        stretch: As in `stochastic_linear`.
        drift: The drift's length, where the noise has length about 1.
        period: The rounds between turns.
        barrier: As in `jbarons.polytope`.

    Example:
        >>> switching_linear(dim=3, period=50).name
        'switching_linear(dim=3, rows=20, stretch=1.0, barrier=log, drift=0.5, period=50)'
    """
    drift, period = real("drift", drift), whole("period", period)

    def mean(t: jax.Array) -> jax.Array:
        heading = jax.random.normal(jax.random.fold_in(jax.random.key(2**31), t // period), (dim,))
        return drift * heading / jnp.linalg.norm(heading)

    options = {"drift": drift, "period": period}
    return _on_polytope("switching_linear", mean, dim, rows, stretch, barrier, **options)


def drifting_linear(
    dim: int = 40,
    rows: int | None = None,
    *,
    stretch: float = 1.0,
    drift: float = 0.5,
    period: int = 2000,
    barrier: str = "log",
) -> Problem:
    """Unit gradients whose drift turns steadily in a plane, once around in ``period`` rounds.

    No fixed point gains anything over a whole turn, so measure dynamic regret.

    Args:
        dim: The number of variables, at least 2.
        rows: As in `stochastic_linear`.
        stretch: As in `stochastic_linear`.
        drift: The drift's length, where the noise has length about 1.
        period: The rounds of one turn.
        barrier: As in `jbarons.polytope`.

    Example:
        >>> problem, key = drifting_linear(dim=3, drift=9.0, period=100), jax.random.key(0)
        >>> bool(problem.sample(key, 0) @ problem.sample(key, 50) < -0.9)
        True
    """
    drift, period = real("drift", drift), whole("period", period)
    heading, options = circling(dim, period), {"drift": drift, "period": period}
    return _on_polytope(
        "drifting_linear", lambda t: drift * heading(t), dim, rows, stretch, barrier, **options
    )


def heavy_tailed_linear(
    dim: int = 40,
    rows: int | None = None,
    *,
    drift: float = 0.2,
    tail: float = 1.5,
    barrier: str = "log",
) -> Problem:
    """Gaussian noise plus a drift whose length has a Pareto tail, on a random dense polytope.

    With the default tail the variance is infinite, and most rounds point against the mean, so a
    learner that clips the rare large gradients goes the wrong way.

    Args:
        dim: The number of variables.
        rows: As in `stochastic_linear`.
        drift: The mean gradient's length, where the noise has length about 1.
        tail: The chance of a length above s falls as s to the power −tail. At least 1.05.
        barrier: As in `jbarons.polytope`.

    Example:
        >>> keys = jax.random.split(jax.random.key(0), 10_000)
        >>> gradients = jax.vmap(heavy_tailed_linear(dim=3).sample, (0, None))(keys, 0)
        >>> bool(jnp.linalg.norm(gradients, axis=1).max() > 20)
        True
    """
    drift, tail = real("drift", drift), real("tail", tail, least=1.05)
    normals = random_facets(dim, rows)

    def sample(key: jax.Array, t: jax.Array) -> jax.Array:
        first, second = jax.random.split(key)
        length = drift * (1 + jax.random.pareto(first, tail) - tail / (tail - 1))
        noise = jax.random.normal(second, (dim,)) / dim**0.5
        return length * jnp.asarray(direction(dim, 0)) + noise

    options = {"dim": dim, "rows": len(normals), "barrier": barrier, "drift": drift, "tail": tail}
    name = label("heavy_tailed_linear", **options)
    return Problem(bounded_polytope(normals, barrier), sample, inner_product, True, name)


def adaptive_linear(
    dim: int = 40, rows: int | None = None, *, drift: float = 0.2, barrier: str = "log"
) -> Problem:
    """Unit gradients from an adversary that sees the point played.

    On top of `stochastic_linear`'s drift and noise, it charges for whichever side of a fixed plane
    the learner is on.

    Args:
        dim: The number of variables.
        rows: As in `stochastic_linear`.
        drift: The drift's length, where the noise and the charge have length about 1.
        barrier: As in `jbarons.polytope`.

    Example:
        >>> problem, key, x = adaptive_linear(dim=3), jax.random.key(0), jnp.full(3, 0.1)
        >>> bool((problem.sample(key, 0, x) - problem.sample(key, 0, -x)) @ x > 0)
        True
    """
    drift, normals = real("drift", drift), random_facets(dim, rows)

    def sample(key: jax.Array, t: jax.Array, x: jax.Array) -> jax.Array:
        normal, mean = jnp.asarray(direction(dim, 1)), drift * jnp.asarray(direction(dim, 0))
        charge = jnp.where(normal @ x >= 0, normal, -normal)
        gradient = charge + mean + jax.random.normal(key, (dim,)) / dim**0.5
        return gradient / jnp.maximum(jnp.linalg.norm(gradient), 1e-30)

    name = label("adaptive_linear", dim=dim, rows=len(normals), barrier=barrier, drift=drift)
    domain = bounded_polytope(normals, barrier)
    return Problem(domain, sample, inner_product, True, name, adaptive=True)


def noisy_linear(domain: Domain, objective: ArrayLike, *, noise: float = 1.0) -> Problem:
    """Gradients that are a given objective plus Gaussian noise, on any bounded set.

    Args:
        domain: The set.
        objective: The mean gradient, shaped like a point of the set.
        noise: The noise's typical length, as a multiple of the objective's, or of 1 if that is 0.

    Example:
        >>> import jbarons
        >>> problem = noisy_linear(jbarons.simplex(2), [1.0, 2.0], noise=0.0)
        >>> problem.sample(jax.random.key(0), 0).tolist()
        [1.0, 2.0]
    """
    mean, noise = np.array(objective, float), real("noise", noise)
    if mean.shape != domain.shape or not np.isfinite(mean).all():
        raise ValueError(
            f"objective must be finite and have the set's shape {domain.shape}; "
            f"its shape is {mean.shape}"
        )
    spread = float(noise * (np.linalg.norm(mean) or 1.0) / np.sqrt(mean.size))

    def sample(key: jax.Array, t: jax.Array) -> jax.Array:
        return jnp.asarray(mean) + spread * jax.random.normal(key, mean.shape)

    name = label("noisy_linear", set=domain.kind, objective=digest(mean), noise=noise)
    return Problem(domain, sample, inner_product, linear=True, name=name)


def inner_product(x: jax.Array, gradient: jax.Array) -> jax.Array:
    """The loss ⟨gradient, x⟩."""
    return jnp.sum(gradient * x)


def digest(*arrays: ArrayLike) -> str:
    """A few characters that stand for some arrays in a problem's name."""
    content = b"".join(np.asarray(array, "<f8").tobytes() for array in arrays)
    return hashlib.sha256(content).hexdigest()[:8]


def direction(dim: int, index: int) -> np.ndarray:
    """One of a fixed sequence of random unit vectors."""
    # Unlike a Generator's, a RandomState's stream is the same in every NumPy release.
    vector = np.random.RandomState(1 + index).standard_normal(dim)
    return vector / np.linalg.norm(vector)


def circling(dim: int, period: int) -> Callable[[jax.Array], jax.Array]:
    """A unit vector that goes around a fixed circle once in `period` rounds."""
    first, second = (direction(whole("dim", dim, 2), index) for index in (0, 1))
    second = second - (first @ second) * first
    plane = np.array([first, second / np.linalg.norm(second)])

    def heading(t: jax.Array) -> jax.Array:
        angle = 2 * np.pi * (t % period) / period
        return jnp.cos(angle) * jnp.asarray(plane[0]) + jnp.sin(angle) * jnp.asarray(plane[1])

    return heading


def random_facets(dim: int, rows: int | None) -> np.ndarray:
    """Random unit normals, the same on every call."""
    dim = whole("dim", dim)
    rows = max(5 * dim, 20) if rows is None else whole("rows", rows)
    if rows * dim > 2**27:
        raise ValueError(f"{rows} dense rows of {dim} variables need over 1 GiB; use fewer")
    normals = np.random.RandomState(0).standard_normal((rows, dim))
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def bounded_polytope(normals: np.ndarray, barrier: str) -> Domain:
    """The set normals·x ≤ 1."""
    rows, dim = normals.shape
    domain = polytope(normals, np.ones(rows), barrier=barrier) if rows > dim else None
    if domain is None or not domain.bounded:
        raise ValueError(
            f"{rows} random rows do not enclose {dim} dimensions; use more, or the default"
        )
    return domain


def _on_polytope(
    family: str,
    mean: Callable[[jax.Array], jax.Array],
    dim: int,
    rows: int | None,
    stretch: float,
    barrier: str,
    **options: float,
) -> Problem:
    normals, stretch = random_facets(dim, rows), real("stretch", stretch, least=1.0)
    units = np.geomspace(1, stretch, dim)

    def sample(key: jax.Array, t: jax.Array) -> jax.Array:
        gradient = mean(t) + jax.random.normal(key, (dim,)) / dim**0.5
        return gradient / jnp.maximum(jnp.linalg.norm(gradient), 1e-30) / jnp.asarray(units)

    name = label(family, dim=dim, rows=len(normals), stretch=stretch, barrier=barrier, **options)
    return Problem(bounded_polytope(normals / units, barrier), sample, inner_product, True, name)
