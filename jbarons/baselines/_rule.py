"""Turns an update rule on flat vectors into an optax transformation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from jbarons._numerics.arrays import select

# (point, gradient, rate, memory) to (next point, memory).
Step = Callable[[jax.Array, jax.Array, jax.Array, Any], tuple[jax.Array, Any]]


class BaselineState(NamedTuple):
    """The number of rounds taken, and what the rule keeps between them."""

    count: jax.Array  # type: ignore[assignment]
    memory: Any

    @property
    def unsolved(self) -> Any:
        """Whether the last round's solver stopped short of its tolerance."""
        return False


class TracedSetError(ValueError):
    """A method that prepares its set on the host was given a traced one."""


def transformation(
    start: Callable[[jax.Array], Any],
    step: Step,
    learning_rate: optax.ScalarOrSchedule,
    record: type[BaselineState] = BaselineState,
) -> optax.GradientTransformationExtraArgs:
    """The optimizer that runs `step` in at least float32, with every product at full precision.

    A round with a gradient or a result that is not finite changes nothing.
    """

    def init(params: Any) -> BaselineState:
        with jax.default_matmul_precision("highest"):
            return record(jnp.zeros((), jnp.int32), start(_flatten(params)[0]))

    # Inlined, so that a caller can turn the set's matrices into arguments of its own program.
    @functools.partial(jax.jit, inline=True)
    def advance(grads: Any, state: BaselineState, params: Any, rate: Any) -> tuple:
        x, unflatten = _flatten(params)
        gradient = _flatten(grads)[0].astype(x.dtype)
        if gradient.shape != x.shape:
            raise ValueError(
                f"the gradient has {gradient.size} entries and the parameters {x.size}; "
                "pass the gradient with respect to the parameters"
            )
        usable = _finite(gradient)
        with jax.default_matmul_precision("highest"):
            new, memory = step(
                x, jnp.where(usable, gradient, 0), jnp.asarray(rate, x.dtype), state.memory
            )
        moved = new - x, state._replace(count=optax.safe_increment(state.count), memory=memory)
        change, state = select(usable & _finite(moved), moved, (jnp.zeros_like(x), state))
        return jax.tree.map(lambda u, p: u.astype(p.dtype), unflatten(change), params), state

    def update(grads: Any, state: Any, params: Any = None, **extra_args: Any) -> tuple:
        if params is None:
            raise ValueError("this optimizer needs the parameters: update(grads, state, params)")
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        return advance(grads, state, params, rate)

    return optax.GradientTransformationExtraArgs(init, update)


def _flatten(tree: Any) -> tuple[jax.Array, Callable]:
    dtype = jnp.result_type(*jax.tree.leaves(tree))
    if not jnp.issubdtype(dtype, jnp.floating):
        raise ValueError(f"parameters and gradients must be real floats, got {dtype}; cast them")
    dtype = dtype if jnp.finfo(dtype).bits >= 32 else jnp.float32
    return ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree))


def _finite(tree: Any) -> jax.Array:
    flags = (jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree))
    return functools.reduce(jnp.logical_and, flags)
