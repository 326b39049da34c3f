"""Learning from the loss's value alone: follow the regularised leader on estimated gradients.

With H the landmark's Hessian, WWᵀ its inverse along the set and z random signs, a round is

    play x + ρy, with y = Wz, and see the value v
    ĝ = (v − v̄)·Hy/ρ, with v̄ a running mean of the earlier values
    x' = argmin μΦ(u) + ⟨Σĝ, u⟩, with μ = √(Σ‖ĝ‖²/d) in the landmarks' dual norms

The radius ρ is a share of the way to the boundary along y or −y, whichever is nearer. Any ρ that
is the same for both leaves ĝ unbiased for a linear loss. This one is safe however stale H is, and
in d dimensions it reaches up to √d times as far as the Dikin ellipsoid, which divides ĝ's noise.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from jbarons._barriers.barrier import Barrier
from jbarons._compat import outside_any_trace
from jbarons._numerics.arrays import cast, dot, epsilon, ratio, reciprocal, traced
from jbarons._optimizers.diagnostics import Diagnostics
from jbarons._rules.rule import TARGET_ROUNDING
from jbarons._sets.domain import Domain
from jbarons._solvers import landing
from jbarons._solvers.newton.solver import Method, Newton
from jbarons._solvers.newton.state import NewtonState
from jbarons._solvers.potential import Potential
from jbarons._solvers.status import Status, status_if

FORMAT = 1
EXPLORATION = 0.95  # Nearly all the room, with enough left that rounding cannot cross a facet.
_MOST_LOST = 0.05  # If rounding costs more than this share of the gain, the status says so.


class BanditState(NamedTuple):
    """What `bandit` keeps. Vectors are flat.

    Attributes:
        point: x, about which it explores.
        played: The parameters whose value is awaited.
        probe: Hy/ρ, or 0 if they do not explore; `length` is its dual norm.
        mean: v̄.
        total: Σĝ.
        root: √Σ‖ĝ‖².
    """

    format: jax.Array
    diagnostics: Diagnostics
    point: jax.Array
    played: jax.Array
    probe: jax.Array
    length: jax.Array
    mean: jax.Array
    total: jax.Array
    root: jax.Array
    solver: NewtonState


def bandit(
    domain: Domain, key: jax.Array, *, exploration: optax.ScalarOrSchedule = EXPLORATION
) -> optax.GradientTransformationExtraArgs:
    """An optimizer that sees only the loss's value, and plays only points strictly inside.

    Call ``update(None, state, params, value=loss)``. The parameters are a random point about the
    learner's own, which starts at the set's centre and is kept flat in ``state.point``. It needs
    no rate, and adding to the loss or scaling it changes nothing but rounding. On linear losses
    its expected regret grows like √T.

    Args:
        domain: One set for all the parameters, flattened in the order of `jax.tree.leaves`.
        key: A random key.
        exploration: The share of the way to the boundary that it explores, above 0 and at most
            0.95, or a schedule. That is free on a linear loss. On a curved one it costs on every
            round, so let it fall, as in ``lambda t: 0.95 / (t + 1) ** 0.25``.

    Example:
        >>> domain, cost = jbarons.simplex(3), jnp.array([2.0, 1.0, 3.0])
        >>> opt, params = jbarons.bandit(domain, jax.random.key(0)), domain.center
        >>> state = opt.init(params)
        >>> for _ in range(200):
        ...     updates, state = opt.update(None, state, params, value=cost @ params)
        ...     params = optax.apply_updates(params, updates)
        >>> bool(params[1] > 0.9), bool(domain.contains(params))
        (True, True)
    """
    return explorer(domain, key, exploration)


def explorer(
    domain: Domain, key: jax.Array, exploration: Any, eta: Any = None, fresh: bool = False
) -> optax.GradientTransformationExtraArgs:
    """`bandit` with a `fresh` Hessian. Given η = 1/μ, it is SCRiBLe: v̄ is 0 and ‖ρy‖ at most 1."""
    if not isinstance(domain, Domain) or domain._axis is not None or domain._parts is not None:
        raise ValueError(
            "Bandit feedback needs one set for all the parameters, with no tree and no per_row: "
            "state them together, as in one polytope"
        )
    try:
        jax.eval_shape(jax.random.fold_in, key, 0)
    except (TypeError, ValueError):
        raise ValueError(f"key must be one random key, as jax.random.key(0) is: {key!r}") from None
    if not (callable(exploration) or traced(exploration) or _valid(exploration, None)):
        raise ValueError(f"exploration must be above 0 and at most 0.95, got {exploration}")

    def init(params: optax.Params) -> BanditState:
        x = _flatten(domain, params)[0]
        with outside_any_trace():
            thin = not traced(domain) and not _newton(domain, x).resolves(((x.size, x.dtype),))
        if thin:
            raise ValueError(f"The set is too thin for {x.dtype}: widen it, or shift it towards 0")
        return _init(domain, x)

    def update(
        updates: Any, state: Any, params: Any = None, *, value: Any = None, **_: Any
    ) -> tuple:
        if params is None or value is None or jnp.shape(value) or jnp.iscomplexobj(value):
            raise ValueError(
                "This optimizer needs params and the loss there, as one real number: call "
                "update(None, state, params, value=loss)"
            )
        if not isinstance(state, BanditState) or not (traced(state) or state.format == FORMAT):
            raise ValueError(
                f"The state is not a bandit's of format {FORMAT}: pass what init or update "
                "returned, or install the release that stored it"
            )
        (x, unravel), rounds = _flatten(domain, params), state.diagnostics.rounds
        rates = [own(rounds) if callable(own) else own for own in (exploration, eta)]
        step, state = _round(fresh, domain, key, state, x, value, *rates)
        return unravel(step), state

    return optax.GradientTransformationExtraArgs(init, update)


def _valid(exploration: Any, eta: Any) -> Any:
    valid = (exploration > 0) & (exploration <= EXPLORATION)
    return valid if eta is None else valid & (eta >= 0) & (eta < jnp.inf)


def _flatten(domain: Domain, params: Any) -> tuple[jax.Array, Callable]:
    dtypes = {jnp.result_type(leaf).name for leaf in jax.tree.leaves(params)}
    size = sum(map(np.size, jax.tree.leaves(params)))
    if dtypes not in ({"float32"}, {"float64"}) or (domain.shape and size != np.prod(domain.shape)):
        raise ValueError(
            f"The parameters are {size} numbers of {' and '.join(sorted(dtypes))}: pass a point "
            f"of {domain!r}, all in float32 or all in float64, such as its center"
        )
    return ravel_pytree(params)


def _newton(domain: Domain, x: jax.Array, fresh: bool = False) -> Newton:
    """Even a set that has a formula needs Newton's method here, for its factor."""
    own = domain._solver if domain.shape else domain._solver.resized(x.shape)
    return Newton(cast(own, x.dtype).barrier().logarithmic(), Method(fresh))


@jax.jit
@jax.numpy_rank_promotion("allow")
def _init(domain: Domain, x: jax.Array) -> BanditState:
    solver, none = _newton(domain, x), jnp.zeros((), jnp.int32)
    x = jnp.asarray(solver.center)
    zeros, zero = jnp.zeros_like(x), jnp.zeros_like(x, shape=())
    counts = Diagnostics(none, none, none, none, zero + jnp.inf, none, zero, none)
    return BanditState(none + FORMAT, counts, x, x, zeros, zero, zero, zeros, zero, solver.init())


@functools.partial(jax.jit, static_argnums=0)
@jax.numpy_rank_promotion("allow")
def _round(fresh: bool, domain: Domain, key: Any, old: BanditState, *given: Any) -> tuple:
    params, value, share, eta = given
    solver, dim = _newton(domain, params, fresh), domain.dim if domain.shape else params.size
    barrier, counts, segments = solver.whole, old.diagnostics, ((params.size, params.dtype),)
    value, valid = jnp.asarray(value, params.dtype), jnp.asarray(_valid(share, eta))
    surprise = value - old.mean if eta is None else value
    total, root = old.total + surprise * old.probe, jnp.hypot(old.root, surprise * old.length)
    finite, known = jnp.all(jnp.isfinite(total)) & jnp.isfinite(root), old.format == FORMAT
    same = jnp.abs(params - old.played) <= 4 * epsilon(params) * barrier.size(old.played)
    moved, seen = ~jnp.all(same) & (counts.rounds > 0), counts.rounds - counts.skipped
    active = finite & valid & known & ~moved
    # The first value only starts v̄, which then forgets in √t rounds and so follows the point.
    learns = active & (seen > 0)
    total, root = jnp.where(learns, total, old.total), jnp.where(learns, root, old.root)
    mean = old.mean + jnp.where(active, surprise * jax.lax.rsqrt(seen.astype(value.dtype) + 1), 0)

    tilt = ratio(total, root) * dim**0.5 if eta is None else jnp.where(valid, eta, 0) * total
    # An unbounded set's potential has no minimiser without a quadratic term about the centre.
    stiffness = jnp.zeros_like(tilt) if barrier.bounded else reciprocal(barrier.scale)
    tilt += stiffness * (stiffness * (old.point - barrier.center))
    potential, yes = Potential(tilt, old.point, stiffness), jnp.ones((), bool)
    state, outcome = solver.solve(old.solver, potential, yes, params, segments)
    x = outcome.x

    way, covector = _direction(barrier, state, x, jax.random.fold_in(key, counts.rounds))
    length = jnp.sqrt(jnp.abs(dot(way, covector)))
    radius = jnp.asarray(share, x.dtype) * room(barrier, x, way)
    radius = radius if eta is None else jnp.minimum(radius, 1 / length)
    step, played = landing.apply(
        params, barrier.restore(x + radius * way, state.landmark), segments
    )
    rounding = barrier.rounding(played)
    inside = jnp.maximum(rounding, barrier.drift(played)) < 1
    # Slacks fall as the sum grows, so it is cut back before rounding would leave no room.
    total *= jnp.where(valid & ~outcome.empty, jnp.clip(TARGET_ROUNDING / rounding, 1 / 2, 1), 1)
    explores = inside & valid & (radius > 0) & jnp.isfinite(length) & ~outcome.empty
    step = jnp.where(explores, step, outcome.update)
    probe, length = (jnp.where(explores, own / radius, 0) for own in (covector, length))

    faults = {
        Status.PARAMS_MOVED: moved,
        Status.NONFINITE_GRADIENT: ~finite,
        Status.BAD_HYPERPARAMETER: ~valid,
        Status.UNKNOWN_FORMAT: ~known,
    }
    status = functools.reduce(jnp.maximum, map(status_if, faults.values(), faults), outcome.status)
    # The barrier costs about 1 for each near facet, in units of the tilt's gain on the centre.
    short = _MOST_LOST * dot(tilt, barrier.center - x) < jnp.minimum(barrier.nu, dim)
    held = (dim > 0) & (~explores | (short & (rounding > TARGET_ROUNDING / 2)))
    counts = counts._replace(
        rounds=optax.safe_increment(counts.rounds),
        refreshes=counts.refreshes + outcome.refreshed.astype(jnp.int32),
        newton_steps=counts.newton_steps + outcome.steps,
        skipped=counts.skipped + (~active).astype(jnp.int32),
        status=status + status_if(held & (status == Status.OK), Status.HELD_BY_ROUNDING),
    )
    new = BanditState(old.format, counts, x, params + step, probe, length, mean, total, root, state)
    return step, new


def _direction(barrier: Barrier, state: NewtonState, x: jax.Array, key: jax.Array) -> tuple:
    """y = Wz, and Hy. Wᵀ is the landmark's `whiten`, and H the derivative of the terms' force."""

    def force(way: jax.Array) -> jax.Array:
        pairs = zip(barrier.terms, state.iterates, strict=True)
        return sum((t.force(x, own, way) for t, own in pairs), state.stiffness**2 * way)

    whitened, transpose = jax.vjp(functools.partial(barrier.whiten, state.landmark), x)
    (way,) = transpose(jax.random.rademacher(key, whitened.shape, x.dtype))
    way = jnp.where(barrier.scale > 0, way, 0)
    return way, jnp.where(barrier.scale > 0, jax.jvp(force, (way,), (way,))[1], 0)


def room(barrier: Barrier, x: jax.Array, way: jax.Array) -> jax.Array:
    """The largest t, up to 1, for which both x + t·way and x − t·way are in the set."""
    ahead, behind = barrier.longest_step(x, way), barrier.longest_step(x, -way)
    return jnp.minimum(jnp.minimum(ahead, behind), 1)
