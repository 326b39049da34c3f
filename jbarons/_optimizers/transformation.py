"""Makes an optax transformation of a rule: checks what it is given, and places the sets."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jbarons._compat import outside_any_trace
from jbarons._numerics.arrays import expand_constants, traced
from jbarons._optimizers import blocks, placement, update
from jbarons._optimizers.layout import Layout
from jbarons._optimizers.matching import as_real, domain_leaves, is_real, is_set, match
from jbarons._optimizers.state import FORMAT, BaronsState
from jbarons._optimizers.update import Given
from jbarons._rules.hyperparameters import Hyper, refuse_bad
from jbarons._rules.leader import Leader
from jbarons._rules.rule import Rule
from jbarons._solvers.solver import Solver
from jbarons._solvers.status import Status

Choose = Callable[[Solver], Solver]


class Optimizer:
    """A rule on each block of parameters. A hyperparameter may be None or a schedule.

    Args:
        choose: Replaces each set's own solver.
        wraps: Whether the updates are another optimizer's steps, which free leaves just take.
    """

    def __init__(
        self,
        domains: Any,
        rule: Rule,
        hyper: Hyper,
        choose: Choose | None = None,
        wraps: bool = False,
    ) -> None:
        domain_leaves(domains)
        self.domains, self.rule, self.choose, self.wraps = domains, rule, choose, wraps
        self.hyper = {name: value for name, value in hyper.items() if value is not None}
        refuse_bad(self.hyper)
        self.prepared: dict[Any, tuple[Layout, list[Solver]]] = {}
        self.fitting: set[Any] = set()
        self.last: Any = None

    def init(self, params: optax.Params) -> BaronsState:
        if not jax.tree.leaves(params):
            return self._hollow(params)
        self.last = jax.tree.map(_outline, params)
        layout, solvers = self.prepare(params)
        for group, solver in zip(layout.groups, solvers, strict=True):
            _check_resolution(group, solver)
        hyper = self._hyper(jnp.zeros((), jnp.int32))
        state = update.init(layout, expand_constants(solvers), hyper)
        return placement.like(state, jax.tree.map(as_real, params))

    def update(
        self, updates: Any, state: BaronsState, params: Any, signals: Any = None, **extra: Any
    ) -> tuple[optax.Updates, BaronsState]:
        leaves = checked_leaves(updates, state, params)
        if not leaves:  # As from a label of optax.partition that nothing has.
            return updates, state
        hint = extra.get("hint") if isinstance(self.rule, Leader) else None
        hints = None if hint is None else checked_leaves(hint, state, params, "hint")
        layout, solvers = self.fitted(state, params)
        raw, params = jax.tree.leaves(params), jax.tree.map(as_real, params)
        grads, value = _evidence(leaves, extra)
        seen, signals, grads = (_as_seen(tree, raw) for tree in (leaves, signals, grads))
        given = Given(seen, jax.tree.leaves(params), signals, grads, value, _as_seen(hints, raw))
        own, hyper = state._replace(inner=()), self._hyper(state.diagnostics.rounds)
        arguments = expand_constants(solvers), hyper, own, given
        steps, new = placement.run(functools.partial(update.update, layout), arguments, own, params)
        steps = list(map(self._restored, steps, leaves, raw))
        return layout.tree.unflatten(steps), new._replace(format=state.format, inner=state.inner)

    def _restored(self, step: jax.Array, given: Any, param: Any) -> Any:
        """Undoes `as_real`. Integers take a wrapped optimizer's step, and otherwise stay."""
        if is_real(param):
            return step
        if jnp.iscomplexobj(param):
            return jax.lax.complex(step[..., 0], step[..., 1])
        moves = self.wraps and jnp.result_type(given) != jax.dtypes.float0
        return given if moves else jnp.zeros_like(param)

    def prepare(self, params: Any, eager: bool = False) -> tuple[Layout, list[Solver]]:
        """The layout and its solvers. For calls without `jit` they go to the device, once."""
        leaves, tree = jax.tree.flatten(params)
        # Under constrain a box keeps nothing but trees, so a mesh may change how it is cut up.
        join = not (self.wraps and placement.on_a_mesh(leaves))
        key = tree, tuple(map(_outline, leaves)), join, eager
        if key in self.prepared:
            return self.prepared[key]
        covers = match(self.domains, params)
        groups, found = blocks.group(covers, self.choose, free=self.wraps, join=join)
        free = tuple(group for group, own in zip(groups, found, strict=True) if own is None)
        groups = tuple(group for group, own in zip(groups, found, strict=True) if own is not None)
        solvers = [own for own in found if own is not None]
        keeps = tuple(not (self.wraps and solver.separable) for solver in solvers)
        layout = Layout(self.rule, tree, groups, free, keeps)
        if not traced(solvers):
            if eager:
                with outside_any_trace():
                    solvers = jax.device_put(expand_constants(solvers))
            self.prepared[key] = layout, solvers
        return layout, solvers

    def fitted(self, state: BaronsState, params: Any) -> tuple[Layout, list[Solver]]:
        """As `prepare`, once the state is seen to be one that `init` could have made."""
        layout, solvers = self.prepare(params, eager=not traced(params, state))
        found = _shapes(state)
        if (layout, found) not in self.fitting:
            init = functools.partial(update.init, layout)
            if found != _shapes(
                jax.eval_shape(init, solvers, self._hyper(state.diagnostics.rounds))
            ):
                raise ValueError(
                    "The state was made for another optimizer, other parameters, or a domain of "
                    "another structure. A run carries over to a set of the same kind with as many "
                    "rows, bounds and equalities, such as domain.replace gives: for any other, "
                    "call init again"
                )
            self.fitting.add((layout, found))
        return layout, solvers

    def _hollow(self, nothing: Any) -> BaronsState:
        """For `optax.tree.map_params`, which finds the trees like the parameters by a placeholder.

        The rest must have the real state's structure, which depends on the parameters last seen.
        """

        def example(domain: Any) -> jax.ShapeDtypeStruct:
            shape = () if domain is None else domain._example_shape
            return jax.ShapeDtypeStruct(shape, jnp.float32)

        like = (
            jax.tree.map(example, self.domains, is_leaf=is_set) if self.last is None else self.last
        )
        layout, solvers = self.prepare(like)
        init = functools.partial(update.init, layout)
        blank = jax.eval_shape(init, solvers, self._hyper(jnp.zeros((), jnp.int32)))
        fields = [None if tree is None else nothing for tree in blank.coordinates]
        blank = blank._replace(
            point=None if blank.point is None else nothing,
            coordinates=blank.coordinates._make(fields) if fields else (),
        )
        state = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), blank)
        return state._replace(format=state.format + FORMAT)

    def _hyper(self, rounds: Any) -> Hyper:
        return {name: v(rounds) if callable(v) else v for name, v in self.hyper.items()}


def transformation(
    domains: Any, rule: Rule, choose: Choose | None = None, **hyper: Any
) -> optax.GradientTransformationExtraArgs:
    """The transformation that takes gradients to `rule`."""
    optimizer = Optimizer(domains, rule, hyper, choose)

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        evidence = {name: extra.get(name) for name in ("grad", "value", "hint")}
        return optimizer.update(updates, state, params, None, **evidence)

    return optax.GradientTransformationExtraArgs(optimizer.init, update)


def checked_leaves(updates: Any, state: Any, params: Any, name: str = "gradient") -> list:
    """The leaves of `updates`, once they and the state are seen to be what `update` takes."""
    if params is None:
        raise ValueError("This optimizer needs params: call update(grads, state, params)")
    if not isinstance(state, BaronsState):
        raise ValueError(
            f"The state is a {type(state).__name__}: pass what init or update returned, and open "
            "a stored one with jbarons.migrate(stored, opt.init(params), domain)"
        )
    if not traced(state.format) and int(state.format) != FORMAT:
        raise ValueError(
            f"The state has format {int(state.format)}, and this release writes {FORMAT}. "
            + Status.UNKNOWN_FORMAT.message.partition(". ")[2]
        )
    gradients = jax.tree.leaves(jax.tree.map(lambda _, gradient: gradient, params, updates))
    for gradient, leaf in zip(gradients, jax.tree.leaves(params), strict=True):
        if jnp.shape(gradient) != jnp.shape(leaf) or (jnp.iscomplexobj(gradient) and is_real(leaf)):
            raise ValueError(
                f"A {name} of shape {jnp.shape(gradient)} does not fit its parameter of "
                f"shape {jnp.shape(leaf)}: {name}s must be real and shaped like params"
            )
    return gradients


def _evidence(updates: list, extra: dict) -> tuple[list | None, Any]:
    """optax's `grad` and `value`, where they are a tree like the updates and a number."""
    grads, value = jax.tree.leaves(extra.get("grad")), extra.get("value")
    fits = list(map(jnp.shape, grads)) == list(map(jnp.shape, updates))
    number = isinstance(value, float) or getattr(value, "shape", None) == ()
    return grads if fits else None, value if number else None


def _as_seen(tree: Any, params: list) -> Any:
    """The leaves of a tree like the parameters, each as `as_real` makes its parameter."""

    def seen(leaf: Any, param: Any) -> Any:
        if is_real(param):
            return leaf
        return as_real(leaf + 0j if jnp.iscomplexobj(param) else param)

    return None if tree is None else list(map(seen, jax.tree.leaves(tree), params))


def _outline(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(leaf), getattr(leaf, "dtype", None) or type(leaf))


def _shapes(state: BaronsState) -> tuple:
    return tuple(map(jnp.shape, jax.tree.leaves((state.point, state.coordinates, state.blocks))))


def _check_resolution(group: blocks.Group, solver: Solver) -> None:
    if traced(solver):
        return
    leaves, structure = jax.tree.flatten(solver)
    for i, block in enumerate(group.blocks if any(group.stacked) else group.blocks[:1]):
        own = [
            leaf[i] if stacked else leaf
            for leaf, stacked in zip(leaves, group.stacked, strict=True)
        ]
        with outside_any_trace():
            if jax.tree.unflatten(structure, own).resolves(group.segments(block)):
                continue
        raise ValueError(
            f"The set is too thin for {' and '.join(sorted({a.dtype.name for a in block}))} "
            "parameters, where rounding takes even its centre to the boundary: use a wider dtype "
            "such as float64, shift the set towards 0, or state its thin directions as equalities"
        )
