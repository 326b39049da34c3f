"""Polytopes, as `scipy.optimize.linprog` states them."""

from typing import Any

from jbarons._domains.assemble import assemble
from jbarons._domains.degeneracy import name_conflict
from jbarons._domains.domain import Domain
from jbarons._domains.host import EmptySetError, positive_number
from jbarons._domains.presolve import typical_sizes
from jbarons._domains.system import parse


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
    or badly scaled. Inequalities that can only hold with equality become equalities. If every
    variable has a bound and there are few rows, a round costs O(rows·d).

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
            past the size limit: 1e8 matrix entries, and 5000 variables unless all have a bound.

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
    try:
        return assemble(system, (), unit.shape, "polytope", unit=unit, lewis=barrier != "log", p=p)
    except EmptySetError:
        raise EmptySetError(
            f"The polytope is empty: no point satisfies {name_conflict(system, unit)}. "
            "Correct or loosen that"
        ) from None
