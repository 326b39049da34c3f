"""Sets given by a barrier that the user writes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.autodiff import Autodiff
from jbarons._barriers.barrier import Barrier
from jbarons._numerics.arrays import cast
from jbarons._sets.assemble import assemble
from jbarons._sets.domain import Domain
from jbarons._setup import host
from jbarons._setup.system import unconstrained


def from_barrier(
    fn: Callable[[jax.Array], jax.Array], interior_point: Any, nu: float | None = None
) -> Domain:
    """The set on which `fn` is finite, with `fn` as its barrier. JAX supplies the derivatives.

    Args:
        fn: A self-concordant barrier: it maps a point to a number, and is NaN or inf outside the
            set. `check_barrier` tests it. Each Hessian is dense.
        interior_point: Any point strictly inside. It gives the points' shape.
        nu: The barrier parameter ν, such as the number of logarithms of linear or concave
            quadratic functions that `fn` sums. The regret certificate relies on it. The default
            is the largest value that `check_barrier` finds.

    Raises:
        ValueError: The point is outside, or the Hessian there is not positive definite.

    Example:
        >>> disc = jbarons.from_barrier(lambda x: -jnp.log(1 - x @ x), [0.5, 0.0], nu=1)
        >>> disc.contains([[0.6, 0.6], [0.8, 0.8]]).tolist()
        [True, False]
    """
    point = host.real_array(interior_point, "interior_point")
    host.point_shape(point.shape)
    host.check_entries(4 * point.size**2, "The Hessian")
    x = point.ravel()
    term = Autodiff(x, host.positive_number(x.size if nu is None else nu, "nu"), fn, point.shape)
    with host.double():
        value = np.asarray(fn(jnp.asarray(point)))
        if value.shape:
            raise ValueError(f"fn must return one number, got shape {value.shape}: sum its terms")
        if not np.isfinite(value):
            raise ValueError(
                f"interior_point is outside the set or on its boundary, for fn is {value} there: "
                "give a point strictly inside"
            )
        hessian = np.asarray(jax.jit(term.gram)(x, None, np.eye(x.size)))
    curvature = np.diag(hessian)
    if not (np.all(np.isfinite(hessian)) and np.all(curvature > 0)) or (
        np.linalg.eigvalsh(hessian / np.sqrt(curvature * curvature[:, None]))[0] < 1e-14
    ):
        raise ValueError(
            "The Hessian of fn at interior_point is not positive definite: fn must be smooth, "
            "convex and bound every direction. Check its sign, or add terms for the free variables"
        )
    unit = np.sqrt(np.diag(np.linalg.inv(hessian)))
    domain = assemble(
        unconstrained(x.size), [term], point.shape, "from_barrier", guess=x, unit=unit
    )
    return domain if nu is not None else from_barrier(fn, point, max(1, check_barrier(domain).nu))


class BarrierCheck(NamedTuple):
    """What `check_barrier` found. Sampling can refute a barrier, but cannot prove one.

    Attributes:
        concordance: The largest |D³Φ[h,h,h]| / (2·D²Φ[h,h]^1.5). It must be at most 1; scaling
            the barrier by its square makes it so.
        nu: The largest squared dual norm of the gradient. It must be at most the domain's ν.
        ok: Whether both hold.
    """

    concordance: float
    nu: float
    ok: bool


def check_barrier(domain: Domain, samples: int = 256, seed: int = 0) -> BarrierCheck:
    """Tests self-concordance and ν at random points, from the centre to close to the boundary.

    Example:
        >>> weak = jbarons.from_barrier(lambda x: -jnp.log(1 - x @ x) / 4, [0.0], nu=1)
        >>> jbarons.check_barrier(weak).ok, jbarons.check_barrier(jbarons.ball(3)).ok
        (False, True)
    """
    if domain.concordance != 1:
        raise ValueError("check_barrier cannot differentiate Lewis weights: use barrier='log'")
    with host.double():
        keys = jax.random.split(jax.random.key(seed), host.positive_integer(samples, "samples"))
        barrier = cast(domain._barrier, np.float64)
        found = jax.jit(lambda barrier: jax.lax.map(lambda key: _probe(barrier, key), keys))(
            barrier
        )
        concordance, nu = (float(np.max(np.nan_to_num(values, nan=np.inf))) for values in found)
    return BarrierCheck(concordance, nu, concordance <= 1.001 and nu <= 1.001 * float(domain.nu))


def _probe(barrier: Barrier, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Walks most of the way along random chords, and measures both constants at each stop."""
    stiffness = 0 if barrier.bounded else 1e-6 / jnp.where(barrier.scale > 0, barrier.scale, 1)
    stiffness = stiffness + jnp.zeros_like(barrier.center)

    def gradient(x: jax.Array) -> jax.Array:
        return barrier.evaluate(x, barrier.weights).gradient

    def walk(x: jax.Array, key: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        point = barrier.evaluate(x, barrier.weights)
        landmark = barrier.landmark(point, stiffness)
        whitened = barrier.whiten(landmark, point.gradient)
        first, second = jax.random.split(key)
        noise = barrier.whiten(landmark, jax.random.normal(first, x.shape) / barrier.resolution)
        noise /= jnp.linalg.norm(noise)

        def ratio(h: jax.Array) -> jax.Array:
            def curvature(t: jax.Array) -> jax.Array:
                return jax.jvp(gradient, (x + t * h,), (h,))[1] @ h

            value, slope = jax.jvp(curvature, (0.0,), (1.0,))
            return jnp.where(jnp.any(h != 0), jnp.abs(slope) / (2 * value**1.5), 0)

        chord, normal = (barrier.unwhiten(landmark, v) for v in (noise, whitened))
        normal = jnp.where(whitened @ whitened > 1e-6, normal, chord)
        reach = jnp.minimum(barrier.longest_step(x, chord), 16)
        x_next = x + reach * (1 - 0.01 ** jax.random.uniform(second)) * chord
        return x_next, (jnp.maximum(ratio(chord), ratio(normal)), whitened @ whitened)

    ratios, norms = jax.lax.scan(walk, barrier.center, jax.random.split(key, 4))[1]
    return ratios[1:].max(), norms.max()  # Norms and eigenvalues have no derivative at a centre.
