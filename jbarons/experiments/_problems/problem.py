"""An online learning problem: a set, and a stream of convex losses drawn on the device."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jbarons import Domain


class Problem(NamedTuple):
    """A set, and a stream of losses.

    Attributes:
        domain: The set to play in. The learner starts at its centre. Of a list or a stack of
            domains with one shape, seed ``s`` plays in the one at index ``s``.
        sample: ``sample(key, t)`` draws the example of round ``t``, counted from 0: any pytree
            of arrays. Seed ``s`` gets ``key = jax.random.fold_in(jax.random.key(s), t)``.
        loss: ``loss(x, example)``, a scalar that is convex in ``x``.
        linear: Whether every loss is affine in ``x``. The best fixed point then takes two passes
            over the stream and no Hessian.
        name: What stored results call the problem. Put its options in it.
        adaptive: Whether the adversary sees the point played. It is then called as
            ``sample(key, t, x)``, and the runner keeps every example that it chose.
        redrawn: If False, every round gets the key of round 0, so that each seed draws one
            instance, such as a game's matrix.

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

    domain: Any
    sample: Callable[..., Any]
    loss: Callable[[jax.Array, Any], jax.Array]
    linear: bool = False
    name: str = "custom"
    adaptive: bool = False
    redrawn: bool = True


class Stream(NamedTuple):
    """One sequence of examples: a seed's draws, or the `record` of an adaptive adversary's."""

    seed: Any
    record: Any = None

    def example(self, problem: Problem, t: jax.Array) -> Any:
        if self.record is None:
            return draw(problem, self.seed, t)
        return jax.tree.map(lambda rounds: rounds[t], self.record)


def draw(problem: Problem, seed: jax.typing.ArrayLike, t: jax.Array, x: Any = None) -> Any:
    """The example of one seed on one round, in which the learner plays x."""
    key = jax.random.fold_in(jax.random.key(seed), t if problem.redrawn else 0)
    return problem.sample(key, t, x) if problem.adaptive else problem.sample(key, t)


def first_example(problem: Problem) -> Any:
    """Seed 0's, for a learner at the centre."""
    return draw(problem, jnp.uint32(0), jnp.int32(0), problem.domain.center)


def label(family: str, **options: Any) -> str:
    """A built-in problem's name, which spells out its options."""
    return f"{family}({', '.join(f'{key}={value}' for key, value in options.items())})"


def checked(problem: Problem) -> tuple[Problem, list[Domain]]:
    """Refuses a problem that cannot be played, before anything is compiled.

    Returns:
        The problem with one domain, and the seeds' own sets if it had several.
    """
    if not isinstance(problem, Problem):
        hint = "; call it to get one" if callable(problem) else ""
        raise TypeError(f"problem must be a Problem, not a {type(problem).__name__}{hint}")
    sets = _own_sets(problem.domain)
    for domain in sets or [problem.domain]:
        if not isinstance(domain, Domain) or not domain.shape or domain._axis is not None:
            raise ValueError(
                "a problem needs a domain that fixes the shape of its points, such as simplex(3) "
                f"or a box with array bounds; got {domain!r}"
            )
        if sets and np.shape(domain.center) != sets[0].shape:
            raise ValueError(
                f"the seeds' sets must hold points of one shape, not {sets[0].shape} and "
                f"{np.shape(domain.center)}; give each shape a run of its own"
            )
    one = problem._replace(domain=sets[0]) if sets else problem
    value = jax.eval_shape(lambda: one.loss(one.domain.center, first_example(one)))
    if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise ValueError(f"the loss must return one real number, not {value}; sum it")
    return one, sets


def _own_sets(domain: Any) -> list[Domain]:
    if isinstance(domain, Sequence):
        return list(domain)
    if not isinstance(domain, Domain) or not domain.shape:
        return []
    shape = np.shape(domain.center)
    if shape == domain.shape:
        return []
    leaves, structure = jax.tree.flatten(jax.device_get(domain))
    return [jax.tree.unflatten(structure, [leaf[k] for leaf in leaves]) for k in range(shape[0])]
