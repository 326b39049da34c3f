"""Input checks, size limits and float64 evaluation for the work done on the host."""

import contextlib
import logging
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jbarons._compat import enable_x64, host_device
from jbarons._numerics.arrays import namespace, traced

MAX_ENTRIES = 10**8
MAX_DENSE_VARIABLES = 5000
# Stands for an infinite radius. No parameters come near it, and float32 still holds its cube.
RADIUS_OFF = 1e12

logger = logging.getLogger("jbarons")


class EmptySetError(ValueError):
    """The constraints leave no point inside."""


class Precision(NamedTuple):
    """The relative rounding error of a set's data: of its matrices, and of its sides and bounds."""

    matrix: Any = np.finfo(np.float64).eps
    sides: Any = np.finfo(np.float64).eps


EXACT = Precision()


def rounding_error(*values: Any) -> np.float64:
    """The epsilon of the narrowest dtype among the user's arrays. Small whole numbers are exact."""
    worst = np.finfo(np.float64).eps
    for value in values:
        if isinstance(value, list | tuple):  # One narrow entry is enough, and NumPy would widen it.
            parts = (part for part in value if type(part) not in (int, float, type(None)))
            worst = max(worst, rounding_error(*parts))
            continue
        array = np.asarray(value.tocoo().data if sparse.issparse(value) else value)
        if jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 8:
            eps, finite = float(jnp.finfo(array.dtype).eps), array[np.isfinite(array)].astype(float)
            if np.any((finite % 1 != 0) | (np.abs(finite) * eps > 2)):
                worst = max(worst, np.float64(eps))
    return worst


def narrowest(*values: Any) -> float:
    """As `rounding_error`, but traced numbers are judged by their dtype alone."""
    leaves = jax.tree.leaves(values)
    dtypes = [jnp.result_type(leaf, float) for leaf in leaves if traced(leaf)]
    known = rounding_error(*(leaf for leaf in leaves if not traced(leaf)))
    return max([float(known), *(float(jnp.finfo(dtype).eps) for dtype in dtypes)])


@contextlib.contextmanager
def double() -> Iterator[None]:
    """Evaluates at once, in float64 and on the CPU. Nothing changes outside the block."""
    with jax.core.eval_context(), enable_x64(True), jax.default_device(host_device()):
        yield


def check_entries(count: int, what: str) -> None:
    """Refuses a problem before its arrays are made."""
    if count > MAX_ENTRIES:
        raise ValueError(
            f"{what} would take {count:.3g} numbers, past the size limit of {MAX_ENTRIES:.0e}: "
            "use fewer variables or constraints, or split the set into a tree of domains"
        )


def real_array(value: Any, name: str, *, infinite: bool = False) -> np.ndarray:
    """A float64 copy of `value`, which must hold real numbers."""
    if isinstance(value, jax.core.Tracer):
        raise ValueError(
            f"{name} is traced, but a domain is built on the host: build it outside jit or vmap "
            "and pass it in as an argument"
        )
    check_entries(getattr(value, "size", 0), name)
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        array = np.array(value, np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        index = tuple(np.argwhere(bad)[0].tolist())
        where = f"{name}{list(index)}" if index else name
        found = "NaN" if np.isnan(array[index]) else "infinite"
        raise ValueError(f"{where} is {found}: replace it with a finite number")
    return array


def traceable(value: Any, name: str, *, infinite: bool = False) -> Any:
    """As `real_array`, but traced numbers pass. The solver judges those when they are known."""
    if not traced(value):
        return real_array(value, name, infinite=infinite)
    if jnp.iscomplexobj(array := jnp.asarray(value)):
        raise ValueError(f"{name} must hold real numbers, and is complex")
    return array.astype(float)


def traceable_radius(value: Any, name: str = "radius") -> Any:
    """As `positive_number`, but a traced one passes, and infinity switches the limit off."""
    array = traceable(value, name, infinite=True)
    if array.ndim:
        raise ValueError(f"{name} must be one number, got shape {array.shape}: use jax.vmap")
    array = namespace(array).where(array == np.inf, RADIUS_OFF, array)
    return array if traced(array) else positive_number(array, name)


def positive_number(value: Any, name: str) -> np.ndarray:
    """A finite scalar above 0."""
    array = real_array(value, name)
    if array.ndim or array <= 0:
        raise ValueError(f"{name} must be a positive number, got {value}")
    return array


def positive_integer(value: Any, name: str) -> int:
    """A whole number above 0."""
    if not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, got {value!r}")
    return int(value)


def point_shape(dim: Any) -> tuple[int, ...]:
    """The shape that `dim` stands for: a length, or a tuple of them."""
    lengths = dim if isinstance(dim, tuple | list) else (dim,)
    shape = tuple(positive_integer(length, "dim") for length in lengths)
    check_entries(int(np.prod(shape, dtype=object)), "A point")
    return shape
