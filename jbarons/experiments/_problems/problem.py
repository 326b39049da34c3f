"""An online learning problem: a set, and a stream of convex losses drawn on the device."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jbarons import Domain


class Problem(NamedTuple):
    """A set, and a stream of losses that does not depend on what the learner plays.

    Attributes:
        domain: The set to play in. The learner starts at its centre.
        sample: ``sample(key, t)`` draws the example of round ``t``, counted from 0: any pytree
            of arrays. Seed ``s`` gets ``key = jax.random.fold_in(jax.random.key(s), t)``.
        loss: ``loss(x, example)``, a scalar that is convex in ``x``.
        linear: Whether every loss is affine in ``x``. The best fixed point then takes two passes
            over the stream and no Hessian.
        name: What stored results call the problem. Put its options in it.

    Example:
        >>> import jbarons
        >>> tracking = Problem(
        ...     jbarons.simplex(3),
        ...     sample=lambda key, t: jax.random.uniform(key, (3,)),
        ...     loss=lambda x, target: jnp.sum((x - target) ** 2),
        ... )
        >>> tracking.sample(jax.random.key(0), 0).shape
        (3,)
    """

    domain: Domain
    sample: Callable[[jax.Array, jax.Array], Any]
    loss: Callable[[jax.Array, Any], jax.Array]
    linear: bool = False
    name: str = "custom"


def draw(problem: Problem, seed: jax.typing.ArrayLike, t: jax.Array) -> Any:
    """The example of one seed on one round."""
    return problem.sample(jax.random.fold_in(jax.random.key(seed), t), t)


def label(family: str, **options: Any) -> str:
    """A built-in problem's name, which spells out its options."""
    return f"{family}({', '.join(f'{key}={value}' for key, value in options.items())})"


def check(problem: Problem) -> None:
    """Refuses a problem that cannot be played, before anything is compiled."""
    if not isinstance(problem, Problem):
        hint = "; call it to get one" if callable(problem) else ""
        raise TypeError(f"problem must be a Problem, not a {type(problem).__name__}{hint}")
    domain = problem.domain
    if not isinstance(domain, Domain) or not domain.shape or domain._axis is not None:
        raise ValueError(
            "a problem needs one domain that fixes the shape of its points, such as simplex(3) or "
            f"a box with array bounds; got {domain!r}"
        )

    def first_loss() -> jax.Array:
        return problem.loss(domain.center, draw(problem, jnp.uint32(0), jnp.int32(0)))

    value = jax.eval_shape(first_loss)
    if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise ValueError(f"the loss must return one real number, not {value}; sum it")
