"""Rivals of `jbarons.bandit`. Each is called as ``update(None, state, params, value=loss)``."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import linalg, sparse

from jbarons._numerics.arrays import cast, dot
from jbarons._optimizers.bandit import EXPLORATION, explorer, room
from jbarons._sets.domain import Domain
from jbarons.baselines._euclidean import projected_ogd


class OnePointState(NamedTuple):
    """Projected descent's point and state, and the vector that the next value multiplies."""

    rounds: jax.Array
    point: jax.Array
    probe: jax.Array
    inner: Any


def scrible(
    domain: Domain, key: jax.Array, learning_rate: optax.ScalarOrSchedule
) -> optax.GradientTransformationExtraArgs:
    """SCRiBLe, of Abernethy, Hazan and Rakhlin: it explores a fresh Hessian's Dikin ellipsoid.

    It follows the minimiser of Φ(w) + η⟨Σĝ, w⟩, where ĝ estimates the gradient from one value. For
    linear losses of size at most L, η of the order of √(ν/T)/(dL) gives a regret of dL√(νT log T).

    Args:
        domain: As in `jbarons.bandit`.
        key: A random key.
        learning_rate: The weight η, or a schedule.

    Example:
        >>> domain = jbarons.simplex(3)
        >>> opt, w = scrible(domain, jax.random.key(0), 0.1), domain.center
        >>> bool(domain.contains(w + opt.update(None, opt.init(w), w, value=w[0])[0]))
        True
    """
    return explorer(domain, key, EXPLORATION, learning_rate, fresh=True)


def one_point_descent(
    domain: Domain,
    key: jax.Array,
    learning_rate: optax.ScalarOrSchedule,
    exploration: jax.typing.ArrayLike = 0.2,
    *,
    solver: str | None = None,
) -> optax.GradientTransformationExtraArgs:
    """One-point gradient descent, of Flaxman, Kalai and McMahan. Its regret grows like T^¾.

    It plays (1 − δ)·w + δ·u, where u is a random point about the centre, and w follows
    `projected_ogd` on the gradient that the value suggests. In each direction u goes as far as the
    set allows both ways, which is farther than the paper's inscribed ball.

    Args:
        domain: A bounded set that `projected_ogd` takes. The parameters are one array.
        key: A random key.
        learning_rate: The step size, or a schedule.
        exploration: δ, from 0 to 1.
        solver: As in `projected_ogd`.

    Example:
        >>> domain = jbarons.simplex(3)
        >>> opt, w = one_point_descent(domain, jax.random.key(0), 0.01), domain.center
        >>> bool(domain.contains(w + opt.update(None, opt.init(w), w, value=w[0])[0]))
        True
    """
    descent, host = projected_ogd(domain, learning_rate, solver=solver), domain._host_barrier()
    if not domain.bounded:
        raise ValueError("one_point_descent needs a bounded set: intersect this one with a box")
    equal = sparse.csr_array(host.form.equations(host.center.size)[0]).toarray()
    normals = linalg.orth((equal * (host.scale > 0)).T) if len(equal) else equal.T
    # A normal vector of this scale is longer than the set, so that `room` alone sets the radius.
    wide = np.linalg.norm(host.diameter)

    def init(params: Any) -> OnePointState:
        none = jnp.zeros((), jnp.int32)
        return OnePointState(none, params, jnp.zeros_like(params), descent.init(params))

    def update(_: Any, state: Any, params: Any = None, *, value: Any = None, **extra: Any) -> tuple:
        if params is None or value is None:
            raise ValueError("this optimizer is called as update(None, state, params, value=loss)")
        step, inner = descent.update(value * state.probe, state.inner, state.point)
        barrier, basis = jax.tree.map(jnp.asarray, cast((host, normals), params.dtype))
        way = jax.random.normal(
            jax.random.fold_in(key, state.rounds), host.center.shape, basis.dtype
        )
        way = jnp.where(host.scale > 0, way - dot(basis, dot(way, basis)), 0)
        radius = float(wide) * room(barrier, barrier.center, float(wide) * way)
        point, about = state.point + step, (barrier.center + radius * way).reshape(params.shape)
        probe = way.reshape(params.shape) / (exploration * radius)
        played = point + exploration * (about - point)
        return played - params, OnePointState(state.rounds + 1, point, probe, inner)

    return optax.GradientTransformationExtraArgs(init, update)
