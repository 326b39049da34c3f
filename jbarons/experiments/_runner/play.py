"""The game on the device: one lane, which is one seed at one point of the grid."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from jbarons import Diagnostics, diagnostics
from jbarons._numerics.arrays import cast
from jbarons._numerics.sums import Sum
from jbarons.baselines._rule import BaselineState
from jbarons.experiments._problems.problem import Problem, draw

Optimizer: TypeAlias = optax.GradientTransformation | Callable[..., optax.GradientTransformation]
COUNTERS = ("refreshes", "newton_steps", "skipped", "regret_bound")


class Lane(NamedTuple):
    """What tells one lane from another."""

    seed: Any
    hyperparameters: dict[str, Any]


class Worst(NamedTuple):
    """The largest error so far, and the point that had it."""

    error: Any
    x: Any


class Player(NamedTuple):
    """A lane between two rounds. `state` holds the leaves of the optimizer's, as plain arrays."""

    x: Any
    state: list
    loss: Sum
    violation: Worst
    residual: Worst


def start(problem: Problem, optimizer: Optimizer, lane: Lane) -> Player:
    """The player before the first round."""
    x = problem.domain.center
    state = _build(problem, optimizer, lane).init(x)
    zero, none = jnp.zeros((), x.dtype), Worst(jnp.full((), -jnp.inf, x.dtype), x)
    return Player(x, _to_leaves(state), Sum.like(zero), none, none)


def advance(
    problem: Problem,
    optimizer: Optimizer,
    position: tuple[Lane, Player],
    first: jax.Array,
    last: jax.Array,
) -> tuple[Player, dict[str, jax.Array]]:
    """Plays rounds `first` to `last` − 1, and reads the optimizer's counters if it has any.

    The bounds are traced, so one compilation serves chunks of any length, and where the chunks
    end has no effect on the result.
    """
    lane, player = position
    transformation = _build(problem, optimizer, lane)
    template = jax.eval_shape(transformation.init, player.x)
    barrier = cast(problem.domain._barrier, player.x.dtype)

    def play(t: jax.Array, player: Player) -> Player:
        example = draw(problem, lane.seed, t)

        def loss_at(x: jax.Array) -> jax.Array:
            return problem.loss(x, example)

        loss, gradient = jax.value_and_grad(loss_at)(player.x)
        state = _from_leaves(template, player.state)
        updates, state = transformation.update(
            gradient, state, player.x, value=loss, grad=gradient, value_fn=loss_at
        )
        x = jnp.asarray(optax.apply_updates(player.x, updates))
        residual = jnp.max(jnp.abs(barrier.form.residual(x.ravel())), initial=0)
        return Player(
            x,
            _to_leaves(state),
            player.loss.add(loss.astype(x.dtype)),
            _keep_worst(player.violation, barrier.violation(x.ravel()), x),
            _keep_worst(player.residual, residual, x),
        )

    player = jax.lax.fori_loop(first, last, play, player)
    try:
        report = diagnostics(_from_leaves(template, player.state))
    except ValueError:
        return player, {}
    return player, {name: jnp.asarray(getattr(report, name)) for name in COUNTERS}


def is_ours(problem: Problem, optimizer: Optimizer, lanes: Lane) -> bool:
    """Whether the optimizer is or holds one of this library's."""

    def ours(node: Any) -> bool:
        return isinstance(node, Diagnostics | BaselineState)

    def init(lane: Lane) -> optax.OptState:
        return _build(problem, optimizer, lane).init(problem.domain.center)

    state = jax.eval_shape(jax.vmap(init), lanes)
    return any(map(ours, jax.tree.leaves(state, is_leaf=ours)))


def _build(
    problem: Problem, optimizer: Optimizer, lane: Lane
) -> optax.GradientTransformationExtraArgs:
    built = optimizer(problem.domain, **lane.hyperparameters) if callable(optimizer) else optimizer
    if not isinstance(built, optax.GradientTransformation):
        raise TypeError(
            "optimizer must be an optax transformation, or a function of "
            f"(domain, **hyperparameters) that returns one; got a {type(built).__name__}"
        )
    return optax.with_extra_args_support(built)


def _keep_worst(worst: Worst, error: jax.Array, x: jax.Array) -> Worst:
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    return Worst(jnp.maximum(error, worst.error), jnp.where(error > worst.error, x, worst.x))


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def _to_leaves(state: optax.OptState) -> list:
    return [jax.random.key_data(leaf) if _is_key(leaf) else leaf for leaf in jax.tree.leaves(state)]


def _from_leaves(template: optax.OptState, leaves: list) -> optax.OptState:
    def restore(like: Any, leaf: jax.Array) -> jax.Array:
        if not _is_key(like):
            return leaf
        return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(jnp.zeros_like(like)))

    likes, structure = jax.tree.flatten(template)
    return jax.tree.unflatten(structure, map(restore, likes, leaves))
