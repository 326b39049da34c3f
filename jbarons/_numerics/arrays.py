"""Array helpers that every layer shares."""

import dataclasses
import functools
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
# A domain holds float64 NumPy arrays; inside an update the same fields hold JAX arrays.
Data = Any

_LEAST_HALF = 64  # Below it, joining the blocks costs more than the quarter that is saved.


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Marks a field of a `pytree` as part of its structure."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Makes a class a frozen dataclass that JAX can flatten.

    JAX takes two dataclasses with like fields for one structure, so `jit` could run a ball's
    program on an ℓ1 ball. A static field that names the class keeps them apart.
    """
    name = f"{cls.__module__}.{cls.__qualname__}"
    cls.__annotations__ = cls.__annotations__ | {"_class": str}
    cls._class = dataclasses.field(default=name, kw_only=True, metadata={"static": True})  # type: ignore[attr-defined]
    frozen = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    return jax.tree_util.register_dataclass(frozen)


def namespace(*trees: Any) -> Any:
    """NumPy for numbers that are all on the host, where they keep float64; else `jax.numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def dot(a: Data, b: Data) -> jax.Array:
    """A product at full precision: accelerators default to TF32 or bfloat16."""
    return jnp.matmul(a, b, precision="highest")


def inner_products(vectors: jax.Array) -> jax.Array:
    """vectors·vectorsᵀ, without computing the lower left quarter of a large one."""
    if (half := len(vectors) // 2) < _LEAST_HALF:
        return dot(vectors, vectors.T)
    top, corner = dot(vectors[:half], vectors.T), dot(vectors[half:], vectors[half:].T)
    return jnp.block([[top], [top[:, half:].T, corner]])


def transposed(matrix: jax.Array) -> jax.Array:
    """The transpose, laid out anew. On a CPU a product over the first axis is half as fast."""
    return jax.lax.optimization_barrier(matrix.T)


def by_columns(columns: jax.Array) -> jax.Array:
    """The matrix with these columns, laid out as LAPACK takes it. XLA would copy it otherwise."""
    return jax.lax.optimization_barrier(columns).T


def pair(first: jax.Array, second: jax.Array) -> jax.Array:
    """The two stacked, in a way that XLA fuses."""
    return jnp.where(jnp.arange(2)[:, None] == 0, first[None], second[None])


def norm(v: jax.Array) -> jax.Array:
    """The Euclidean norm of a vector."""
    return jnp.sqrt(dot(v, v))


def epsilon(like: Data) -> float:
    """The machine epsilon of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def sum_error(length: Data) -> jax.Array:
    """The rounding error allowed for a sum, in epsilons of the sum of its terms' sizes.

    Errors of mixed sign grow like the root of the length, and long sums are taken in blocks.
    """
    return 1.5 + jnp.minimum(length**0.5 / 4, 14)


def lesser(a: Data, b: Data) -> jax.Array:
    """The minimum, or `a` if either is NaN. On a CPU `jnp.minimum` takes six more instructions."""
    return jnp.where(a > b, b, a)


def greater(a: Data, b: Data) -> jax.Array:
    """As `lesser`, for the maximum."""
    return jnp.where(a < b, b, a)


def between(a: Data, low: Data, high: Data) -> jax.Array:
    """As `lesser`, for `jnp.clip`."""
    return lesser(greater(a, low), high)


def reciprocal(v: jax.Array) -> jax.Array:
    """1/v where v is positive, and 0 elsewhere."""
    return jnp.where(v > 0, 1 / jnp.where(v > 0, v, 1), 0)


@jax.custom_jvp
def ratio(a: jax.Array, b: jax.Array) -> jax.Array:
    """a/b where b is positive, and 0 elsewhere. Its derivative needs no 1/b², which overflows."""
    return jnp.where(b > 0, a, 0) / jnp.where(b > 0, b, 1)


@ratio.defjvp
def _ratio_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    (a, b), (da, db) = primals, tangents
    return ratio(a, b), jnp.where(b > 0, da - ratio(a, b) * db, 0) / jnp.where(b > 0, b, 1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def power(base: jax.Array, exponent: float) -> jax.Array:
    """The power ½, −½ or −1, with a derivative that is 0 at 0 and does not overflow on its way."""
    if exponent == -0.5 and base.dtype == np.float64:  # A CPU's `rsqrt` takes four times as long.
        return jax.lax.sqrt(1 / base)
    return {0.5: jax.lax.sqrt, -0.5: jax.lax.rsqrt, -1: lambda v: 1 / v}[exponent](base)


@power.defjvp
def _power_jvp(exponent: float, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    value = power(primals[0], exponent)
    return value, (tangents[0] * reciprocal(primals[0])) * (exponent * value)


def cast(tree: T, dtype: Any) -> T:
    """Gives the floating-point leaves a dtype; NumPy leaves stay on the host."""

    def convert(leaf: Any) -> Any:
        # A new view: JAX remembers an array's dtype by identity, even after x64 is switched.
        leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf).view()
        if not jnp.issubdtype(leaf.dtype, jnp.floating) or leaf.dtype == dtype:
            return leaf
        with np.errstate(over="ignore"):
            if _is_constant(leaf):
                return np.broadcast_to(leaf.flat[0].astype(dtype), leaf.shape)
            return leaf.astype(dtype)

    return jax.tree.map(convert, tree)


def expand_constants(tree: T) -> T:
    """Makes arrays of one repeated value in the program, which then need not embed them."""
    return jax.tree.map(lambda a: jnp.full(a.shape, a.flat[0]) if _is_constant(a) else a, tree)


def _is_constant(leaf: Any) -> bool:
    if not isinstance(leaf, np.ndarray) or leaf.size < 2:
        return False
    return all(stride == 0 or n == 1 for stride, n in zip(leaf.strides, leaf.shape, strict=True))


def select(condition: jax.Array, yes: T, no: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)
