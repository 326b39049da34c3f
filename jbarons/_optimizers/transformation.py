"""Makes an optax transformation of a rule: checks what it is given, and places the sets."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jbarons._barriers.barrier import Barrier
from jbarons._numerics.arrays import cast, expand_constants
from jbarons._optimizers import placement, update
from jbarons._optimizers.blocks import Block, domain_leaves, match
from jbarons._optimizers.state import FORMAT, BaronsState
from jbarons._optimizers.update import Given, Layout
from jbarons._rules.hyperparameters import Hyper, refuse_bad
from jbarons._rules.rule import Rule
from jbarons._solvers.landing import rounded
from jbarons._solvers.newton.derivative import constant
from jbarons._solvers.status import Status


class Optimizer:
    """A rule on each block of parameters. A hyperparameter may be None or a schedule."""

    def __init__(self, domains: Any, rule: Rule, hyper: Hyper) -> None:
        domain_leaves(domains)
        self.domains, self.rule = domains, rule
        self.hyper = {name: value for name, value in hyper.items() if value is not None}
        refuse_bad(self.hyper)
        self.barriers: dict[tuple[tuple[Block, ...], bool], list[Barrier]] = {}
        self.fitting: set[Any] = set()

    def init(self, params: optax.Params) -> BaronsState:
        layout, barriers = self._prepare(params, eager=False)
        for barrier, block in zip(barriers, layout.blocks, strict=True):
            _check_resolution(barrier, block)
        hyper = self._hyper(jnp.zeros((), jnp.int32))
        return placement.like(update.init(layout, expand_constants(barriers), hyper), params)

    def update(
        self, updates: Any, state: BaronsState, params: Any, signals: Any = None, **extra: Any
    ) -> tuple[optax.Updates, BaronsState]:
        leaves = checked_leaves(updates, state, params)
        if not leaves:  # As from a label of optax.partition that nothing has.
            return updates, state
        signals = None if signals is None else jax.tree.leaves(signals)
        given = Given(leaves, jax.tree.leaves(params), signals, *_evidence(leaves, extra))
        layout, barriers = self._prepare(params, eager=not _traced((given, state)))
        hyper = self._hyper(state.diagnostics.rounds)
        self._check_fit(layout, barriers, hyper, state)
        run = functools.partial(update.update, layout)
        own = state._replace(inner=())
        steps, new = placement.run(run, expand_constants(barriers), hyper, own, given)
        new = new._replace(format=state.format, inner=state.inner)
        return jax.tree.unflatten(layout.tree, steps), new

    def _prepare(self, params: Any, eager: bool) -> tuple[Layout, list[Barrier]]:
        """The sets in the solver's dtype. For calls without `jit` they go to the device, once."""
        matched = match(self.domains, params)
        blocks = tuple(block for _, block in matched)
        barriers = self.barriers.get((blocks, eager))
        if barriers is None:
            barriers = [cast(barrier, block.dtype) for barrier, block in matched]
            if _traced(barriers):
                barriers = constant(barriers, "A domain")
            else:
                if eager:
                    with jax.core.eval_context():
                        barriers = jax.device_put(expand_constants(barriers))
                self.barriers[blocks, eager] = barriers
        return Layout(self.rule, blocks, jax.tree.structure(params)), barriers

    def _hyper(self, rounds: Any) -> Hyper:
        return {name: v(rounds) if callable(v) else v for name, v in self.hyper.items()}

    def _check_fit(
        self, layout: Layout, barriers: list[Barrier], hyper: Hyper, state: BaronsState
    ) -> None:
        found = _shapes((state.point, state.coordinates, state.blocks))
        if (layout, found) in self.fitting:
            return
        blank = jax.eval_shape(functools.partial(update.init, layout), barriers, hyper)
        if found != _shapes((blank.point, blank.coordinates, blank.blocks)):
            raise ValueError(
                "The state was made for another optimizer, other parameters, or a domain of "
                "another structure. A run carries over to a set of the same kind with as many "
                "rows, bounds and equalities: for any other, call init again"
            )
        self.fitting.add((layout, found))


def transformation(domains: Any, rule: Rule, **hyper: Any) -> optax.GradientTransformationExtraArgs:
    """The transformation that takes gradients to `rule`."""
    optimizer = Optimizer(domains, rule, hyper)

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        evidence = {name: extra.get(name) for name in ("grad", "value")}
        return optimizer.update(updates, state, params, None, **evidence)

    return optax.GradientTransformationExtraArgs(optimizer.init, update)


def checked_leaves(updates: Any, state: Any, params: Any) -> list:
    """The leaves of `updates`, once they and the state are seen to be what `update` takes."""
    if params is None:
        raise ValueError("This optimizer needs params: call update(grads, state, params)")
    if not isinstance(state, BaronsState):
        raise ValueError(
            f"The state is a {type(state).__name__}: pass what init or update returned, and open "
            "a stored one with jbarons.migrate(stored, opt.init(params), domain)"
        )
    if not _traced(state.format) and int(state.format) != FORMAT:
        raise ValueError(
            f"The state has format {int(state.format)}, and this release writes {FORMAT}. "
            + Status.UNKNOWN_FORMAT.message.partition(". ")[2]
        )
    gradients = jax.tree.leaves(jax.tree.map(lambda _, gradient: gradient, params, updates))
    for gradient, leaf in zip(gradients, jax.tree.leaves(params), strict=True):
        if jnp.shape(gradient) != jnp.shape(leaf) or jnp.iscomplexobj(gradient):
            raise ValueError(
                f"A gradient of shape {jnp.shape(gradient)} does not fit its parameter of "
                f"shape {jnp.shape(leaf)}: gradients must be real and shaped like params"
            )
    return gradients


def _evidence(updates: list, extra: dict) -> tuple[list | None, Any]:
    """optax's `grad` and `value`, where they are a tree like the updates and a number."""
    grads, value = jax.tree.leaves(extra.get("grad")), extra.get("value")
    fits = list(map(jnp.shape, grads)) == list(map(jnp.shape, updates))
    number = isinstance(value, float) or getattr(value, "shape", None) == ()
    return grads if fits else None, value if number else None


def _shapes(tree: Any) -> tuple:
    return tuple(jnp.shape(leaf) for leaf in jax.tree.leaves(tree))


def _traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _check_resolution(barrier: Barrier, block: Block) -> None:
    if _traced(barrier) or not block.leaves:
        return
    if not barrier.form.holds(block.dtype):
        raise ValueError(
            "float32 cannot hold this set: its equalities tie some variables to differences of "
            "others that are over 1e5 times larger. Use float64 parameters, with "
            "jax.config.update('jax_enable_x64', True), or tighten the loosest bounds"
        )
    with jax.core.eval_context():
        resolved = bool(_center_blur(barrier, block) < 1)
    if not resolved:
        raise ValueError(
            f"The set is too thin for {' and '.join(sorted({d.name for d in block.dtypes}))} "
            "parameters, where rounding takes even its centre to the boundary: use a wider dtype "
            "such as float64, shift the set towards 0, or state its thin directions as equalities"
        )


@functools.partial(jax.jit, static_argnums=1)
@jax.numpy_rank_promotion("allow")
def _center_blur(barrier: Barrier, block: Block) -> jax.Array:
    return barrier.blur(rounded(barrier.center, block.segments))
