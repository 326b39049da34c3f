"""First-order methods: by projection, by linear optimisation and by separation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jbarons._compat import host_device
from jbarons._extras import require
from jbarons._numerics.arrays import cast, reciprocal
from jbarons._sets.domain import Domain
from jbarons._sets.linear import linear_part, linear_system
from jbarons.baselines import _sets
from jbarons.baselines._daqp import ActiveSets
from jbarons.baselines._interior import Interior
from jbarons.baselines._osqp import TOLERANCE, ProjectedState, Projector
from jbarons.baselines._polytope import Polytope, reduce_polytope, suits_dense
from jbarons.baselines._rule import BaselineState, TracedSetError, transformation

_SOLVERS = (None, "qpax", "daqp", "osqp")


def projected_ogd(
    domain: Domain,
    learning_rate: optax.ScalarOrSchedule,
    *,
    solver: str | None = None,
    tolerance: float | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Projected online gradient descent: w ← Π(w − η·g).

    On a set of diameter D, with gradients no longer than G, η = D/(G√T) keeps the regret under
    DG√T. Simple sets use ``optax.projections``, and polytopes a quadratic program.

    Args:
        domain: A polytope, ball, ℓ1 ball or spectraplex. It may be unbounded.
        learning_rate: The step size η, or a schedule.
        solver: For a polytope. "qpax" is dense and runs on the device. "daqp" is dense, exact and
            on a CPU far quicker; "osqp" is sparse. Those two call the host on every round. By
            default, qpax for a small or dense polytope and OSQP for a large sparse one.
        tolerance: OSQP's, by default 1e-5. A solve that reaches its cap of 4000 iterations first
            gives its last iterate, and sets the state's ``unsolved``.

    Raises:
        ValueError: The set is of another kind.
        ImportError: The set needs a solver that is not installed.

    Example:
        >>> import jbarons
        >>> opt, w = projected_ogd(jbarons.simplex(2), 0.5), jnp.array([0.5, 0.5])
        >>> opt.update(jnp.array([1.0, 0.0]), opt.init(w), w)[0].tolist()
        [-0.25, 0.25]
    """
    if solver not in _SOLVERS:
        raise ValueError(f"solver must be one of {_SOLVERS}, not {solver!r}")
    tolerance = TOLERANCE if tolerance is None else tolerance
    if isinstance(tolerance, jax.core.Tracer) or not 0 < tolerance < 1:
        raise ValueError(f"tolerance must be an untraced number from 0 to 1, not {tolerance!r}")
    # A call to the host needs JAX's CPU backend.
    can_call = host_device().platform == "cpu"
    if solver in ("daqp", "osqp") and not can_call:
        raise ValueError(f"{solver} runs on the host: add cpu to JAX_PLATFORMS, or omit solver")
    oracles = _oracles(domain, "projected_ogd", None if solver is None else solver != "osqp")
    host: ActiveSets | Projector | None = None
    if isinstance(oracles, Polytope) and solver == "daqp":
        host = ActiveSets(oracles)
    elif isinstance(oracles, Polytope):
        require("qpax", "projected_ogd on a polytope")
    elif isinstance(oracles, Interior) and can_call:
        host = Projector(linear_part(domain), tolerance)

    def start(x: jax.Array) -> tuple:
        _fitted(oracles, x)
        return () if host is None else host.start(x)

    def step(x: jax.Array, gradient: jax.Array, rate: jax.Array, memory: Any) -> tuple:
        if host is not None:
            return host.project(x - rate * gradient, x, memory)
        return _fitted(oracles, x).project(x - rate * gradient, x), memory

    record = ProjectedState if isinstance(host, Projector) else BaselineState
    return transformation(start, step, learning_rate, record)


def frank_wolfe(
    domain: Domain, learning_rate: optax.ScalarOrSchedule
) -> optax.GradientTransformationExtraArgs:
    """Online Frank–Wolfe: one linear optimisation over the set a round.

    Each round takes one Frank–Wolfe step, with an exact line search, on η⟨Σg, w⟩ + ½‖w − w₁‖².
    With η of the order of D/(G·T^¾), the regret is of the order of DG·T^¾.

    Args:
        domain: A bounded polytope, ball, ℓ1 ball or spectraplex.
        learning_rate: The weight η of the summed gradients, or a schedule.

    Raises:
        ValueError: The set is unbounded or of another kind.

    Example:
        >>> import jbarons
        >>> opt, w = frank_wolfe(jbarons.simplex(2), 0.5), jnp.array([0.5, 0.5])
        >>> opt.update(jnp.array([1.0, 0.0]), opt.init(w), w)[0].round(3).tolist()
        [-0.25, 0.25]
    """
    oracles = _oracles(domain, "frank_wolfe", dense=False)

    def start(x: jax.Array) -> tuple:
        return _fitted(oracles, x).retract(x), jnp.zeros_like(x)

    def step(x: jax.Array, gradient: jax.Array, rate: jax.Array, memory: Any) -> tuple:
        region, (first, total) = _fitted(oracles, x), memory
        x, total = region.retract(x), total + region.tangent(gradient)
        slope = rate * total + x - first
        direction, length = _sets.unit(region.vertex(slope) - x)
        return x + jnp.clip(-slope @ direction, 0, length) * direction, (first, total)

    return transformation(start, step, learning_rate)


def gauge_descent(
    domain: Domain, learning_rate: optax.ScalarOrSchedule
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent with gauge projections: one separation of a point from the set a round.

    An inner point u descends in a ball around the set. The point played is u, shrunk towards
    the centre until it is in the set, and the gradient is corrected along the normal there. If
    the set lies between balls of radii r and R about its centre, the regret is at most
    R²/(2η) + η·T·G²·(1 + R/r)²/2.

    Args:
        domain: A bounded polytope, ball, ℓ1 ball or spectraplex.
        learning_rate: The step size η, or a schedule.

    Raises:
        ValueError: The set is unbounded or of another kind.

    Example:
        >>> import jbarons
        >>> opt, w = gauge_descent(jbarons.ball(2), 3.0), jnp.zeros(2)
        >>> opt.update(jnp.array([-1.0, 0.0]), opt.init(w), w)[0].round(3).tolist()
        [1.0, 0.0]
    """
    oracles = _oracles(domain, "gauge_descent", dense=True)

    def start(x: jax.Array) -> jax.Array:
        region = _fitted(oracles, x)
        return region.retract(x) - region.center

    def step(x: jax.Array, gradient: jax.Array, rate: jax.Array, offset: Any) -> tuple:
        region = _fitted(oracles, x)
        gauge, normal = jax.value_and_grad(region.gauge)(offset)
        outward = jnp.minimum(gradient @ offset, 0) * reciprocal(gauge)
        surrogate = gradient - jnp.where(gauge > 1, outward * normal, 0)
        offset = region.tangent(offset - rate * surrogate)
        offset *= jnp.minimum(region.reach() * reciprocal(_sets.unit(offset)[1]), 1)
        return region.retract(region.center + offset), offset

    return transformation(start, step, learning_rate)


def _oracles(domain: Domain, name: str, dense: bool | None) -> _sets.Oracles:
    """`dense` says how to hold a general polytope; None leaves that to its size."""
    if not isinstance(domain, Domain) or domain._axis is not None:
        raise ValueError(
            f"{name} takes one domain, such as jbarons.simplex(3), got {domain!r}; "
            "use jax.vmap over rows, and optax.partition over leaves"
        )
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(domain)):
        raise TracedSetError(f"{name} prepares its set on the host; close over the domain")
    if name != "projected_ogd" and not domain.bounded:
        raise ValueError(f"{name} needs a bounded set; add bounds, or use projected_ogd")
    barrier = domain._host_barrier()
    if domain.dim == 0:
        return _sets.Box(barrier.center, barrier.center, barrier.center)
    if not domain.violation(barrier.center.reshape(domain.shape)) < 0:
        raise ValueError(f"{name} needs a set with an interior; loosen the sides given to replace")
    if domain.kind in _sets.FORMULAS:
        return _sets.FORMULAS[domain.kind](barrier.center, domain._solver)
    system = linear_system(domain)
    if system is None:
        raise ValueError(
            f"{name} takes a polytope, ball, l1_ball or spectraplex, and this {domain.kind} is "
            "none of them; fresh_hessian and exact_ftrl take any set"
        )
    if not system.A_ub.shape[0] and not system.A_eq.shape[0]:
        return _sets.Box(barrier.center, system.lower, system.upper)
    if not (suits_dense(domain, system) if dense is None else dense):
        return Interior(barrier.center, barrier)
    return reduce_polytope(system, barrier.center, float(np.linalg.norm(barrier.diameter)))


def _fitted(oracles: _sets.Oracles, x: jax.Array) -> _sets.Oracles:
    """The set in the dtype of x, and at its size if it is a box with scalar bounds."""
    if isinstance(oracles, _sets.Box) and np.size(oracles.center) == 1:
        oracles = jax.tree.map(lambda leaf: np.broadcast_to(leaf, x.shape), oracles)
    if np.size(oracles.center) != x.size:
        raise ValueError(
            f"the parameters have {x.size} entries and the set's points "
            f"{np.size(oracles.center)}; start from domain.center"
        )
    # The barrier keeps XLA from folding products of large constants while it compiles.
    return jax.lax.optimization_barrier(cast(oracles, x.dtype))
