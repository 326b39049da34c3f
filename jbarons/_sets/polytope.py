"""Polytopes, as `scipy.optimize.linprog` states them."""

from typing import Any

from jbarons._sets.assemble import assemble
from jbarons._sets.domain import Domain
from jbarons._setup.conflict import name_conflict
from jbarons._setup.host import EmptySetError, Precision, positive_number, rounding_error
from jbarons._setup.parse import parse
from jbarons._setup.scaling import typical_sizes


def polytope(
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = None,
    barrier: str = "log",
    *,
    p: float | None = None,
) -> Domain:
    """The x with ``A_ub @ x <= b_ub``, ``A_eq @ x == b_eq`` and x within `bounds`.

    Matrices are lists, NumPy or JAX arrays, or scipy.sparse. Rows may be zero, repeated, dependent
    or badly scaled. Inequalities that can only hold with equality become equalities, and data
    that agree to the rounding of their own dtype are consistent. The Hessian is kept dense, as a
    diagonal plus a few rows, or sparse, whichever makes a round cheapest. The logger ``"jbarons"``
    reports each stage of the set-up at the level INFO.

    Args:
        A_ub: Shape (m, d).
        b_ub: Shape (m,). Entries may be infinite.
        A_eq: Shape (k, d).
        b_eq: Shape (k,).
        bounds: One (lower, upper) pair for all variables, or a pair for each. None, or a size of
            1e20 or more, means no bound. Unlike in `linprog`, the default is no bounds.
        barrier: ``"log"`` or ``"lee_sidford"``.
        p: The Lee–Sidford barrier's Lewis exponent, above 2. The default is max(4, log m).

    Raises:
        ValueError: The set is empty, the input holds NaN or disagrees in shape, or the problem is
            past the size limit: a sparse factorisation of 1e8 products, or else 1e8 dense entries.

    Example:
        >>> triangle = jbarons.polytope([[1, 1]], [3], bounds=(0, None))
        >>> triangle.center.tolist()
        [1.0, 1.0]
    """
    if barrier not in ("log", "lee_sidford"):
        raise ValueError(f"barrier must be 'log' or 'lee_sidford', got {barrier!r}")
    if p is not None and (barrier == "log" or (p := float(positive_number(p, "p"))) <= 2):
        raise ValueError(f"p must be above 2 and needs barrier='lee_sidford', got p={p}")
    system = parse(A_ub, b_ub, A_eq, b_eq, bounds)
    unit = typical_sizes(system)
    precision = Precision(rounding_error(A_ub, A_eq), rounding_error(b_ub, b_eq, bounds))
    lewis = barrier != "log"
    try:
        return assemble(
            system, (), unit.shape, "polytope", unit=unit, precision=precision, lewis=lewis, p=p
        )
    except EmptySetError:
        raise EmptySetError(
            f"The polytope is empty: no point satisfies {name_conflict(system, unit)}. "
            "Correct or loosen that"
        ) from None
