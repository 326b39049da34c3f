"""The game on the device: one lane, which is one seed at one point of the grid."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jbarons import Diagnostics, Domain, diagnostics
from jbarons._numerics.arrays import cast
from jbarons._numerics.sums import Sum
from jbarons.baselines._rule import BaselineState, TracedSetError
from jbarons.experiments._problems.problem import Problem, draw, first_example

Optimizer: TypeAlias = optax.GradientTransformation | Callable[..., optax.GradientTransformation]
_COUNTERS = ("refreshes", "newton_steps", "skipped", "regret_bound")
_NO_ROUND = np.uint32(2**32 - 1)  # A bandit's key is that of a round which is never played.


class Game(NamedTuple):
    """What all lanes share."""

    problem: Problem
    optimizer: Optimizer
    rounds: int
    window: int | None = None
    feedback: str = "gradient"


class Lane(NamedTuple):
    """What tells one lane from another. `domain` is None where all play in the problem's."""

    seed: Any
    hyperparameters: dict[str, Any]
    domain: Domain | None = None


class Worst(NamedTuple):
    """The largest error so far, and the point that had it."""

    error: Any
    x: Any


class Player(NamedTuple):
    """A lane between two rounds. A field that the game does not need is None.

    Attributes:
        state: The leaves of the optimizer's, as plain arrays.
        windows: The total loss at the end of each window.
        record: Every example of an adaptive adversary.
        failures: The rounds on which a baseline failed.
    """

    x: Any
    state: list
    loss: Sum
    violation: Worst
    residual: Worst
    windows: Sum | None = None
    record: Any = None
    failures: Any = None


def start(game: Game, lane: Lane) -> Player:
    """The player before the first round."""
    x = _domain(game, lane).center
    state = _build(game, lane).init(x)
    zero, none = jnp.zeros((), x.dtype), Worst(jnp.full((), -jnp.inf, x.dtype), x)
    player = Player(x, _to_leaves(state), Sum.like(zero), none, none)
    if game.window:
        windows = -(-game.rounds // game.window)
        player = player._replace(windows=Sum.like(jnp.zeros(windows, x.dtype)))
    if game.problem.adaptive:
        example = jax.eval_shape(lambda: first_example(game.problem))
        record = jax.tree.map(lambda a: jnp.zeros((game.rounds, *a.shape), a.dtype), example)
        player = player._replace(record=record)
    return player._replace(failures=jnp.int32(0)) if _find(state, BaselineState) else player


def advance(
    game: Game, position: tuple[Lane, Player], first: jax.Array, last: jax.Array
) -> tuple[Player, dict[str, jax.Array]]:
    """Plays rounds `first` to `last` − 1, and reads the optimizer's counters if it has any.

    The bounds are traced, so one compilation serves chunks of any length, and where the chunks
    end has no effect on the result.
    """
    problem, (lane, player) = game.problem, position
    transformation = _build(game, lane)
    template = jax.eval_shape(transformation.init, player.x)
    barrier = cast(_domain(game, lane)._barrier, player.x.dtype)

    def play(t: jax.Array, player: Player) -> Player:
        example = draw(problem, lane.seed, t, player.x)

        def loss_at(x: jax.Array) -> jax.Array:
            return problem.loss(x, example)

        loss, gradient = jax.value_and_grad(loss_at)(player.x)
        before = _from_leaves(template, player.state)
        told: dict = {} if game.feedback == "bandit" else {"grad": gradient, "value_fn": loss_at}
        told |= {"hint": gradient} if game.feedback == "hint" else {}
        updates, state = transformation.update(
            told.get("grad"), before, player.x, value=loss, **told
        )
        x = jnp.asarray(optax.apply_updates(player.x, updates))
        residual = jnp.max(jnp.abs(barrier.form.residual(x.ravel())), initial=0)
        total = player.loss.add(loss.astype(x.dtype))
        return Player(
            x,
            _to_leaves(state),
            total,
            _keep_worst(player.violation, barrier.violation(x.ravel()), x),
            _keep_worst(player.residual, residual, x),
            _write(player.windows, t // (game.window or 1), total),
            _write(player.record, t, example),
            None if player.failures is None else player.failures + _failed(before, state),
        )

    player = jax.lax.fori_loop(first, last, play, player)
    counters = {} if player.failures is None else {"failures": player.failures}
    if _find(template, Diagnostics):
        report = diagnostics(_from_leaves(template, player.state))
        counters |= {name: jnp.asarray(getattr(report, name)) for name in _COUNTERS}
    return player, counters


def is_ours(game: Game, lanes: Lane) -> bool:
    """Whether the optimizer is or holds one of this library's."""

    def init(lane: Lane) -> optax.OptState:
        return _build(game, lane).init(game.problem.domain.center)

    return bool(_find(jax.eval_shape(jax.vmap(init), lanes), (Diagnostics, BaselineState)))


def takes_traced_sets(game: Game, lanes: Lane) -> bool:
    """Whether the optimizer can be built around a traced domain."""
    try:
        jax.eval_shape(jax.vmap(functools.partial(start, game)), lanes)
    except (TracedSetError, jax.errors.JAXTypeError):
        return False
    return True


def _domain(game: Game, lane: Lane) -> Domain:
    return game.problem.domain if lane.domain is None else lane.domain


def _build(game: Game, lane: Lane) -> optax.GradientTransformationExtraArgs:
    built, options = game.optimizer, lane.hyperparameters
    if game.feedback == "bandit":
        options = options | {"key": jax.random.fold_in(jax.random.key(lane.seed), _NO_ROUND)}
    built = built(_domain(game, lane), **options) if callable(built) else built
    if not isinstance(built, optax.GradientTransformation):
        raise TypeError(
            "optimizer must be an optax transformation, or a function of "
            f"(domain, **hyperparameters) that returns one; got a {type(built).__name__}"
        )
    return optax.with_extra_args_support(built)


def _find(state: optax.OptState, kind: Any) -> list:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def _failed(before: optax.OptState, after: optax.OptState) -> jax.Array:
    pairs = zip(_find(before, BaselineState), _find(after, BaselineState), strict=True)
    return jnp.any(jnp.array([(new.count == old.count) | new.unsolved for old, new in pairs]))


def _write(rows: Any, index: jax.Array, row: Any) -> Any:
    if rows is None:
        return None
    return jax.tree.map(
        lambda all_, one: jax.lax.dynamic_update_index_in_dim(
            all_, jnp.asarray(one, all_.dtype), index, 0
        ),
        rows,
        row,
    )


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
