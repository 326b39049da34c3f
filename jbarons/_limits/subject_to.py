"""Any optax optimizer, under limits on functions. `multipliers.py` has the method."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jbarons._compat import vary_like
from jbarons._limits import estimate, jacobian, multipliers
from jbarons._limits.sides import Sides, parse
from jbarons._limits.strict import mend
from jbarons._numerics.arrays import dot, select
from jbarons._optimizers.diagnostics import Diagnostics
from jbarons._solvers.status import Status, status_if

FORMAT = 1
_PATIENCE = 50  # Noise alone does not keep a value beyond its side for so many rounds in a row.


class Limits(NamedTuple):
    """What the last round that was not skipped saw. Each field is shaped like the sides."""

    value: Any
    estimate: Any
    price: Any


class SubjectToState(NamedTuple):
    """The state of `subject_to`. Its layout is a stored format, whose number is `FORMAT`.

    Attributes:
        unmet: For how many rounds in a row each limit has been broken.
        previous: The parameters of the last round that was not skipped.
        inner: The wrapped optimizer's state.
    """

    format: jax.Array
    diagnostics: Diagnostics
    limits: Limits
    filter: estimate.Filter
    scales: multipliers.Scales
    unmet: jax.Array
    previous: Any
    inner: Any


def subject_to(
    optimizer: optax.GradientTransformation, upper: Any, lower: Any = None, strict: bool = False
) -> optax.GradientTransformationExtraArgs:
    """`optimizer`, led to the least loss with ``lower <= constraint_fn(params) <= upper``.

    Each `update` takes the keyword `constraint_fn`: a differentiable function of the parameters,
    which may close over the batch, and which returns an array or a tree shaped like `upper`. There
    is no rate to tune, and the start may be infeasible. On batches the limits hold in the mean. If
    the problem is not convex, the answer is local. `limits` reads the values and the prices.

    It must come last in a chain, or go inside `constrain`. Other extra arguments are passed on.

    Args:
        optimizer: A whole optimizer, whose updates are steps: with its learning rate and schedule.
        upper: A number, an array or a tree of them, with at most 128 entries. Each costs a reverse
            pass and a copy of the parameters. The sides may be infinite, and may be traced.
        lower: One number, or a tree like `upper`. Equal sides make an equality.
        strict: For a function that is the same in every round, and no equalities. Once the
            parameters are feasible, they stay so. Inside `constrain` that holds if the function
            reads only leaves that have no set.

    Example:
        >>> opt, params = jbarons.subject_to(optax.sgd(0.1), upper=1.0), jnp.zeros(2)
        >>> state = opt.init(params)
        >>> for _ in range(100):
        ...     grads = params - jnp.array([3.0, 4.0])
        ...     updates, state = opt.update(grads, state, params, constraint_fn=lambda p: p @ p)
        ...     params = optax.apply_updates(params, updates)
        >>> [round(float(x), 2) for x in params]
        [0.6, 0.8]
    """
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer must be an optax transformation such as optax.adam(1e-3), got "
            f"{optimizer!r}: the call is subject_to(optimizer, upper)"
        )
    base, sides = optax.with_extra_args_support(optimizer), parse(upper, lower, strict)

    def init(params: optax.Params) -> SubjectToState:
        inner = base.init(params)
        if _find(inner, Diagnostics):
            raise ValueError(
                "subject_to would move the parameters out of the inner optimizer's set or limits: "
                "write constrain(subject_to(optimizer, upper), domain), with all limits in one tree"
            )
        return _blank(sides, params, inner)

    def update(
        grads: Any, state: Any, params: Any = None, *, constraint_fn: Any = None, **extra: Any
    ) -> tuple[Any, Any]:
        _check(grads, state, params, constraint_fn, sides)
        if not jax.tree.leaves(params):  # As from a label of optax.partition that nothing has.
            return grads, state
        dtype = state.scales.step.dtype

        def fn(point: Any) -> jax.Array:
            return sides.flat(constraint_fn(point), dtype)

        values, rows = jacobian.linearise(fn, params)
        old = state._replace(limits=Limits(*(sides.flat(a, dtype) for a in state.limits)))
        signals = jacobian.plus_rows(grads, -old.limits.price, rows)
        if callable(extra.get("value_fn")):
            extra = extra | _lagrangian(extra, fn, values, -old.limits.price, rows)
        steps, inner = base.update(signals, state.inner, params, **extra)

        bounds = jnp.asarray(sides.lower, dtype), jnp.asarray(sides.upper, dtype)
        given = values, rows, params, (steps, signals, grads)
        updates, new, found = _round(strict, bounds, sides.sound(strict), old, inner, *given)
        if strict:
            active = new.diagnostics.skipped == old.diagnostics.skipped
            mended, stuck = mend(fn, params, updates, values, rows, found, bounds, active)
            updates = select(active, mended, updates)
            status = jnp.maximum(new.diagnostics.status, status_if(active & stuck, Status.STALLED))
            new = new._replace(diagnostics=new.diagnostics._replace(status=status))
        return updates, new._replace(limits=Limits(*map(sides.shaped, new.limits)))

    return optax.GradientTransformationExtraArgs(init, update)


def limits(state: Any) -> Limits:
    """The value and the price of each limit of `subject_to`. It works under `jit`.

    Args:
        state: Of `subject_to`, alone or inside that of `constrain` or of any optax wrapper.

    Returns:
        A NamedTuple whose fields are shaped like the sides. ``value`` is what `constraint_fn`
        returned in the last round, before its update. ``estimate`` is the value on the whole data,
        as far as the batches tell. ``price`` is how fast the least loss would change as the side
        rises: as in `prices`, it is negative at an upper side and positive at a lower one.

    Example:
        >>> opt, params = jbarons.subject_to(optax.sgd(0.1), upper=1.0), jnp.zeros(())
        >>> state = opt.init(params)
        >>> for _ in range(100):
        ...     updates, state = opt.update(params - 3, state, params, constraint_fn=lambda p: p)
        ...     params = optax.apply_updates(params, updates)
        >>> found = jbarons.limits(state)
        >>> round(float(found.value), 2), round(float(found.price), 2)
        (1.0, -2.0)
    """
    found = _find(state, Limits)
    if len(found) != 1:
        raise ValueError(
            f"This state holds {len(found)} states of subject_to, and limits needs one: pass what "
            "update returned, or for optax.partition one of its inner_states"
        )
    return found[0]


@functools.partial(jax.jit, static_argnums=0)
def _round(
    strict: bool,
    bounds: tuple[jax.Array, jax.Array],
    sound: jax.Array,
    old: SubjectToState,
    inner: Any,
    values: jax.Array,
    rows: Any,
    params: Any,
    vectors: tuple,
) -> tuple[Any, SubjectToState, jacobian.Products]:
    """The updates and the state, with its limits as vectors. `vectors` are as for `products`."""
    (lower, upper), counts = bounds, old.diagnostics
    seen = counts.rounds - counts.skipped
    found = jacobian.products(values, rows, params, old.previous, *vectors)
    scales = multipliers.rescale(old.scales, found, old.unmet.max() == _PATIENCE)
    if strict:
        level, filtered = values, old.filter
        inset = jnp.minimum(2 * found.margin + found.rounding, (upper - lower) / 2)
    else:
        history = old.limits.estimate, old.limits.value, values, found.moved, seen
        (level, filtered), inset = estimate.observe(old.filter, *history), jnp.zeros_like(values)
    low, high = lower - level, upper - level
    new, weights = multipliers.correct(-old.limits.price, low + inset, high - inset, found, scales)
    updates = jacobian.plus_rows(vectors[0], weights, rows)

    # A limit is broken if its value is outside, or its estimate is by more than its standard error.
    doubted = jnp.maximum(low, -high) - jnp.sqrt(filtered.gain) * filtered.noise
    excess = jnp.maximum(jnp.maximum(lower - values, values - upper), doubted)
    broken = excess > (0 if strict else found.margin + found.rounding)
    unmet = jnp.where(broken, jnp.minimum(old.unmet + 1, _PATIENCE), 0)
    # A limit that was never met is reported at once, and so is a strict one.
    patience = 0 if strict else jnp.minimum(seen, _PATIENCE - 1)
    report = status_if(unmet.max() > patience, Status.LIMITS_UNMET)
    state = SubjectToState(
        old.format, counts, Limits(values, level, -new), filtered, scales, unmet, params, inner
    )

    numbers = jax.tree.leaves((found, state.limits, filtered, weights))
    finite = jnp.isfinite(jnp.concatenate([*map(jnp.ravel, numbers)])).all()
    fault = status_if(~finite, Status.NONFINITE_GRADIENT)
    fault = jnp.where(sound, fault, int(Status.BAD_HYPERPARAMETER))
    fault = jnp.where(old.format == FORMAT, fault, int(Status.UNKNOWN_FORMAT))
    skipped = fault != int(Status.OK)
    counts = counts._replace(
        rounds=optax.safe_increment(counts.rounds),
        skipped=jnp.where(skipped, optax.safe_increment(counts.skipped), counts.skipped),
        status=jnp.where(skipped, fault, report),
    )
    state = jax.tree.map(lambda a, b: jnp.where(skipped, a.astype(b.dtype), b), old, state)
    updates = jax.tree.map(lambda a, p: jnp.where(skipped, 0, a).astype(p.dtype), updates, params)
    return updates, state._replace(format=old.format, diagnostics=counts), found


def _blank(sides: Sides, params: Any, inner: Any) -> SubjectToState:
    dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(params)]
    if not all(jnp.issubdtype(dtype, jnp.floating) for dtype in dtypes):
        raise ValueError("subject_to needs real floating-point parameters: cast them to float32")
    dtype = jnp.float64 if jnp.float64 in dtypes else jnp.float32
    count = len(sides.upper)

    # Each leaf is an array of its own, so that the state can be donated.
    def zeros(*shapes: Any, dtype: Any = dtype) -> list[jax.Array]:
        return [jnp.zeros(shape, dtype) for shape in shapes]

    rounds, refreshes, steps, skipped, status, clipped, unmet = zeros(
        *[()] * 6, count, dtype=jnp.int32
    )
    unbounded, forgetting = jnp.full((), jnp.inf, dtype), jnp.zeros((), dtype)
    state = SubjectToState(
        format=jnp.asarray(FORMAT, jnp.int32),
        diagnostics=Diagnostics(
            rounds, refreshes, steps, skipped, unbounded, status, forgetting, clipped
        ),
        limits=Limits(*map(sides.shaped, zeros(*[count] * 3))),
        filter=estimate.Filter(jnp.ones(count, dtype), *zeros(*[count] * 3)),
        scales=multipliers.Scales(*zeros((), (), (), count, (), count)),
        unmet=unmet,
        previous=jax.tree.map(jnp.zeros_like, params),
        inner=inner,
    )
    # Under `shard_map` each shard decides for itself whether to skip a round.
    arrays = [leaf for leaf in jax.tree.leaves(params) if isinstance(leaf, jax.Array)]
    return vary_like(state, arrays)


def _check(grads: Any, state: Any, params: Any, constraint_fn: Any, sides: Sides) -> None:
    if params is None or not callable(constraint_fn):
        raise ValueError(
            "subject_to needs params, and a function of them: call "
            "update(grads, state, params, constraint_fn=lambda params: ...)"
        )

    def shapes(tree: Any) -> list:
        return list(map(jnp.shape, jax.tree.leaves(tree)))

    fits = isinstance(state, SubjectToState) and shapes(state.previous) == shapes(params)
    if not fits or shapes(state.limits.price) != sides.shapes:
        raise ValueError(
            "The state was made for another optimizer, other parameters or sides of other shapes: "
            "pass what init or update returned, and open a stored one with jbarons.migrate"
        )
    if shapes(grads) != shapes(params) or any(map(jnp.iscomplexobj, jax.tree.leaves(grads))):
        raise ValueError("The gradients do not fit: they must be real and shaped like params")


def _lagrangian(extra: dict, fn: Callable, values: Any, weights: jax.Array, rows: Any) -> dict:
    """A line search's arguments, for the loss plus ⟨λ, c(z) − c(params)⟩."""

    @functools.wraps(extra["value_fn"])
    def value_fn(z: Any, *args: Any, **kwargs: Any) -> jax.Array:
        value = extra["value_fn"](z, *args, **kwargs)
        return value + dot(weights, fn(z) - values).astype(value.dtype)

    grad = {"grad": jacobian.plus_rows(extra["grad"], weights, rows)} if "grad" in extra else {}
    return {"value_fn": value_fn} | grad


def _find(state: Any, kind: type) -> list:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]
