"""Arrays that rise along their axes: calibration curves and lattices."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from jbarons._sets.assemble import assemble
from jbarons._sets.domain import Domain
from jbarons._setup import host
from jbarons._setup.host import EmptySetError
from jbarons._setup.sparse.ordering import MAX_PRODUCTS, MAX_TOP, FillError
from jbarons._setup.system import unconstrained

_PRODUCTS_A_ROW = 3  # A row of two entries adds so many to a triangle of the Hessian.
# An entry outside the factor's dense block costs at least this many products for each entry of the
# lattice's cross-section. The least seen in lattices of 2 to 9 axes is six times as much.
_FILL = 0.25


def monotone(
    shape: Any, lower: float | None = None, upper: float | None = None, *, directions: Any = 1
) -> Domain:
    """The arrays that rise along every axis, with entries from `lower` to `upper`.

    Each pair of neighbours is a row of a sparse polytope: axis by axis, in the order of `np.diff`.

    Args:
        shape: A length, or a tuple of them.
        lower: A number, or None for no bound.
        upper: Likewise.
        directions: For all axes or for each: 1 to rise, −1 to fall, and 0 to leave it free.

    Example:
        >>> jbarons.monotone(3, 0, 1).center.tolist()
        [0.25, 0.5, 0.75]
        >>> table = jbarons.monotone((2, 2), directions=(0, -1))
        >>> table.contains([[[2, 1], [9, 0]], [[1, 2], [9, 0]]]).tolist()
        [True, False]
    """
    shape = host.point_shape(shape)
    signs = host.real_array(directions, "directions")
    if signs.shape not in ((), (len(shape),)) or not np.isin(signs, (-1, 0, 1)).all():
        raise ValueError(
            f"directions must be 1, -1 or 0, once or for each of the {len(shape)} axes, "
            f"got {directions!r}"
        )
    low, high = _bound(lower, "lower", -np.inf), _bound(upper, "upper", np.inf)
    if not low < high:
        raise EmptySetError(f"lower is {low:g} and upper is {high:g}: lower must be the less")

    signs = np.broadcast_to(signs, len(shape)).astype(int)
    size, pairs = math.prod(shape), [np.zeros((2, 0), int)]
    _check_size(size, [length for length, sign in zip(shape, signs, strict=True) if sign])
    numbers, height = np.arange(size).reshape(shape), np.zeros(shape, int)
    for axis, sign in enumerate(signs):
        if sign:
            ends = [np.delete(numbers, last, axis).ravel() for last in (-1, 0)]
            pairs.append(np.stack(ends[::sign]))
            place = np.indices(shape, sparse=True)[axis]
            height += place if sign > 0 else place.max() - place
    (below, above), height = np.hstack(pairs), height.ravel()
    identity = sparse.eye_array(size, format="csr")
    # The rows carry each bound from the entries with no neighbour on that side to all the rest.
    system = unconstrained(size)._replace(
        A_ub=identity[below] - identity[above],
        b_ub=np.zeros(len(below)),
        lower=np.where(height == 0, low, -np.inf),
        upper=np.where(height == height.max(), high, np.inf),
    )
    finite = [bound for bound in (low, high) if np.isfinite(bound)]
    width = high - low if len(finite) == 2 else max([1, *map(abs, finite)])
    start = low if low > -np.inf else high - width if finite else -width / 2
    ramp = start + width * (height + 1) / (height.max() + 2)
    unit = np.full(size, width / (height.max() + 2))
    return assemble(system, (), shape, "monotone", guess=ramp, unit=unit, diameter=high - low)


def _check_size(size: int, lengths: list[int]) -> None:
    """Refuses a lattice with these ordered axes if its factor is surely past the size limit."""
    rows = sum(size - size // length for length in lengths)
    section = math.prod(sorted(lengths)[:-1])
    products = max(_PRODUCTS_A_ROW * rows, _FILL * section * (size - MAX_TOP))
    if products > MAX_PRODUCTS:
        raise FillError(rows, products)


def _bound(value: Any, name: str, default: float) -> float:
    bound = host.real_array(default if value is None else value, name, infinite=True)
    if bound.ndim:
        raise ValueError(f"{name} must be one number: for a bound on each entry, intersect a box")
    return float(bound)
