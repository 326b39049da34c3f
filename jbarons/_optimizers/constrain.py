"""Any optax optimizer, kept inside a set.

Projecting an adaptive optimizer's step does not lead to the constrained optimum: the optimizer
scales each coordinate and the projection does not. So the barrier's force f is fed back through
it, as in an augmented Lagrangian. With x the point and g the gradient, a round is

    u  = optimizer.update(g + f)
    x' = argmin μΦ(z) − ⟨f, z⟩ + ½ρ‖z − x − u‖²
    f' = f + ρ(x + u − x')

Where nothing changes any more, u = 0 and so g + μ∇Φ = 0, however the optimizer scales.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jbarons._barriers.barrier import Barrier
from jbarons._barriers.reductions import reduce_all
from jbarons._newton.proximal import Method, Outcome, potential_of
from jbarons._optimizers.diagnostics import Status
from jbarons._optimizers.hyperparameters import Hyper
from jbarons._optimizers.rule import Memory, Proposal, Round, headroom
from jbarons._optimizers.state import BaronsState
from jbarons._optimizers.transformation import Optimizer, checked_leaves

_MEMORY = 0.9  # The running means' weight: Adam's for its momentum, which the force must outlast.
_GAIN = 0.3  # The share of a blocked step's gradient that the force takes up in a round.
_SOFTNESS = 1  # The barrier's gap, in steps' worth of progress.
_FAINT = 0.03  # A force under this share of the usual gradient is not fed back.


def constrain(
    optimizer: optax.GradientTransformation, domain: Any
) -> optax.GradientTransformationExtraArgs:
    """`optimizer`, with parameters that are always strictly inside `domain`.

    Far from the boundary it takes the optimizer's own steps. Near it a barrier bends them, with no
    projection, and the run converges to the constrained optimum. It must come last in a chain.

    Extra arguments are passed on. A line search's `value_fn` and `grad` get the barrier's force
    added, as the gradient does; its trial points are not constrained, and the point that it picks
    is not quite the one reached, so do not reuse its value with `value_and_grad_from_state`.

    Args:
        optimizer: A whole optimizer, whose updates are steps: with its learning rate and schedule.
        domain: As for `barons`.

    Example:
        >>> domain = jbarons.polytope([[1, 1]], [1], bounds=(0, None))
        >>> opt, params = jbarons.constrain(optax.adam(0.03), domain), domain.center
        >>> state = opt.init(params)
        >>> for _ in range(300):
        ...     updates, state = opt.update(params - jnp.array([1.0, 0.5]), state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> [round(float(x), 2) for x in params], bool(domain.contains(params))
        ([0.75, 0.25], True)
    """
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer must be an optax transformation such as optax.adam(1e-3), got "
            f"{optimizer!r}: the call is constrain(optimizer, domain)"
        )
    base, own = optax.with_extra_args_support(optimizer), Optimizer(domain, Follower(), {})

    def init(params: optax.Params) -> BaronsState:
        return own.init(params)._replace(inner=base.init(params))

    def update(grads: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        if not checked_leaves(grads, state, params):
            return grads, state
        signals = _add(grads, state.coordinates.feedback)
        if callable(extra.get("value_fn")):
            extra = extra | _lagrangian(extra, state.coordinates.feedback, params)
        steps, inner = base.update(signals, state.inner, params, **extra)
        updates, new = own.update(steps, state, params, signals)
        return updates, new._replace(inner=_unless_skipped(state, new, inner))

    return optax.GradientTransformationExtraArgs(init, update)


@jax.jit
def _add(grads: Any, force: Any) -> Any:
    return jax.tree.map(lambda g, f: (g.astype(f.dtype) + f).astype(g.dtype), grads, force)


@jax.jit
def _unless_skipped(old: BaronsState, new: BaronsState, inner: Any) -> Any:
    """A round that was skipped leaves the wrapped optimizer as it was."""
    skipped = new.diagnostics.skipped != old.diagnostics.skipped
    if not jax.tree.leaves(inner):
        return inner
    return jax.tree.map(lambda a, b: jnp.where(skipped, a.astype(b.dtype), b), old.inner, inner)


def _lagrangian(extra: dict, force: Any, params: Any) -> dict:
    """A line search's arguments, for the loss plus ⟨force, z − params⟩."""

    @functools.wraps(extra["value_fn"])
    def value_fn(z: Any, *args: Any, **kwargs: Any) -> jax.Array:
        value = extra["value_fn"](z, *args, **kwargs)
        return value + optax.tree.vdot(force, optax.tree.sub(z, params)).astype(value.dtype)

    return {"value_fn": value_fn} | (
        {"grad": _add(extra["grad"], force)} if "grad" in extra else {}
    )


class Forces(NamedTuple):
    """f, and the part of it that the optimizer is told of."""

    force: jax.Array
    feedback: jax.Array


class Sizes(NamedTuple):
    """Running means of |g + f| and of |u| over the coordinates, and the least μ for next round."""

    signal: jax.Array
    stride: jax.Array
    floor: jax.Array


class Follower(NamedTuple):
    """The rule behind `constrain`."""

    method: Method = Method()

    def init(self, barrier: Barrier, hyper: Hyper) -> Memory:
        zeros = jnp.zeros_like(barrier.center)
        return Memory(Forces(zeros, zeros), Sizes(zeros[0], zeros[0], zeros[0]))

    def propose(self, round: Round, memory: Memory) -> tuple[Memory, Proposal, tuple]:
        barrier, (forces, old), step = round.barrier, memory, round.gradient
        assert round.signal is not None
        totals = reduce_all([jnp.abs(round.signal), jnp.abs(step)])
        signal, stride = (round.pool(total) / step.size for total in totals)
        moving = round.active & (stride > 0)
        share = jnp.where(moving, jnp.where(old.stride > 0, 1 - _MEMORY, 1), 0)
        signal = old.signal + share * (signal - old.signal)
        stride = old.stride + share * (stride - old.stride)
        moving &= signal > 0
        gradient, length = jnp.where(moving, signal, 1), jnp.where(moving, stride, 1)
        penalty = _GAIN * gradient / length
        per_facet = step.size / jnp.minimum(barrier.nu, step.size)
        weight = jnp.maximum(_SOFTNESS * _GAIN * per_facet * gradient * length, old.floor)
        linear = -forces.force - penalty * step
        potential = potential_of(barrier, weight, linear, penalty, round.x)
        memory = Memory(forces, Sizes(signal, stride, old.floor))
        return memory, Proposal(potential, moving), (weight, penalty, moving)

    def observe(
        self, round: Round, memory: Memory, notes: tuple, outcome: Outcome
    ) -> tuple[Memory, jax.Array, jax.Array]:
        (forces, sizes), (weight, penalty, moving) = memory, notes
        blocked = jnp.where(moving & ~outcome.entered, round.gradient - outcome.move, 0)
        force = forces.force + penalty * blocked
        faint = _FAINT * sizes.signal
        feedback = jnp.where(jnp.abs(force) > faint, force - jnp.sign(force) * faint, 0)
        floor = jnp.where(moving, weight / headroom(outcome), sizes.floor)
        memory = Memory(Forces(force, feedback), sizes._replace(floor=floor))
        return memory, jnp.full_like(weight, jnp.inf), jnp.asarray(Status.OK, jnp.int32)
