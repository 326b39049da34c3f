"""Any optax optimizer, kept inside a set. `follower.py` has the method."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jbarons._compat import vary_like
from jbarons._optimizers import line_search, placement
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
        state = own.init(params)
        # Under `shard_map` each shard decides for itself whether to skip a round.
        return state._replace(inner=vary_like(base.init(params), state.miss))

    def update(grads: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        if not checked_leaves(grads, state, params):
            return grads, state
        layout = own.fitted(state, params)[0]
        feedback = functools.partial(_feedback, layout)
        force = layout.tree.unflatten(
            placement.run_like(feedback, params, state._replace(inner=()))
        )
        signals = line_search.with_force(grads, force)
        inner = line_search.recall(state.inner, grads, force)
        value = extra.get("value") if line_search.searches(inner) else None
        if callable(extra.get("value_fn")):
            extra = extra | line_search.lagrangian(extra, force, params)
        steps, inner = base.update(signals, inner, params, **extra)
        updates, new = own.update(steps, state, params, signals, value=value)
        inner = line_search.remember(inner, force)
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
def _unless_skipped(old: BaronsState, new: BaronsState, inner: Any) -> Any:
    """A round that was skipped leaves the wrapped optimizer as it was."""
    skipped = new.diagnostics.skipped != old.diagnostics.skipped
    if not jax.tree.leaves(inner):
        return inner
    return jax.tree.map(lambda a, b: jnp.where(skipped, a.astype(b.dtype), b), old.inner, inner)
