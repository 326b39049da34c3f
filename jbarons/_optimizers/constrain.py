"""Any optax optimizer, kept inside a set. `follower.py` has the method."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jbarons._optimizers import placement
from jbarons._optimizers.layout import Layout
from jbarons._optimizers.state import BaronsState
from jbarons._optimizers.transformation import Optimizer, checked_leaves
from jbarons._rules.follower import Follower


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
    base, own = (
        optax.with_extra_args_support(optimizer),
        Optimizer(domain, Follower(), {}, wraps=True),
    )

    def init(params: optax.Params) -> BaronsState:
        return own.init(params)._replace(inner=base.init(params))

    def update(grads: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        if not checked_leaves(grads, state, params):
            return grads, state
        layout = own.fitted(state, params)[0]
        feedback = functools.partial(_feedback, layout)
        force = layout.tree.unflatten(
            placement.run_like(feedback, params, state._replace(inner=()))
        )
        signals = _add(grads, force)
        if callable(extra.get("value_fn")):
            extra = extra | _lagrangian(extra, force, params)
        steps, inner = base.update(signals, _secant(state.inner, force, 1), params, **extra)
        updates, new = own.update(steps, state, params, signals)
        inner = _secant(inner, force, -1)
        return updates, new._replace(inner=_unless_skipped(state, new, inner))

    return optax.GradientTransformationExtraArgs(init, update)


@functools.partial(jax.jit, static_argnums=0)
@jax.numpy_rank_promotion("allow")
def _feedback(layout: Layout, state: BaronsState) -> list:
    """The force that the wrapped optimizer is told of, for each leaf. A free one has none."""
    forces = [
        group.map(lambda _, own: layout.rule.feedback(own), None, memory) if kept else None
        for group, kept, (_, memory, _) in zip(
            layout.groups, layout.keeps, layout.unpack(state), strict=True
        )
    ]
    plain = layout.leaves(state.coordinates.force) if forces else [None] * layout.tree.num_leaves
    return [b if a is None else a for a, b in zip(layout.scatter(forces), plain or (), strict=True)]


@jax.jit
def _add(grads: Any, force: Any) -> Any:
    def add(g: jax.Array, f: jax.Array | None) -> jax.Array:
        return g if f is None else (g.astype(f.dtype) + f).astype(g.dtype)

    return jax.tree.map(add, grads, force)


@jax.jit
def _unless_skipped(old: BaronsState, new: BaronsState, inner: Any) -> Any:
    """A round that was skipped leaves the wrapped optimizer as it was."""
    skipped = new.diagnostics.skipped != old.diagnostics.skipped
    if not jax.tree.leaves(inner):
        return inner
    return jax.tree.map(lambda a, b: jnp.where(skipped, a.astype(b.dtype), b), old.inner, inner)


def _secant(inner: Any, force: Any, sign: int) -> Any:
    """Adds this round's force to the gradient that L-BFGS remembers, or takes it out again.

    The difference of two gradients then shows the loss's curvature, and no change in the force.
    """

    def remembers(node: Any) -> bool:
        shape = jax.tree.structure(force, is_leaf=lambda leaf: leaf is None)
        return isinstance(node, optax.ScaleByLBFGSState) and jax.tree.structure(node.updates) == shape

    def shift(node: Any) -> Any:
        if not remembers(node):
            return node
        return node._replace(updates=_add(node.updates, optax.tree.scale(sign, force)))

    return jax.tree.map(shift, inner, is_leaf=lambda node: isinstance(node, optax.ScaleByLBFGSState))


def _lagrangian(extra: dict, force: Any, params: Any) -> dict:
    """A line search's arguments, for the loss plus ⟨force, z − params⟩."""

    @functools.wraps(extra["value_fn"])
    def value_fn(z: Any, *args: Any, **kwargs: Any) -> jax.Array:
        value = extra["value_fn"](z, *args, **kwargs)
        work = jax.tree.map(
            lambda a, b, f: 0 if f is None else jnp.sum(f * (a - b)), z, params, force
        )
        return value + jnp.asarray(sum(jax.tree.leaves(work)), value.dtype)

    return {"value_fn": value_fn} | (
        {"grad": _add(extra["grad"], force)} if "grad" in extra else {}
    )
