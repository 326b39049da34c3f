"""Intersections of sets."""

import copy
import dataclasses
import math
from typing import Any

import numpy as np

from jbarons._barriers.lee_sidford import LeeSidford
from jbarons._numerics.arrays import traced
from jbarons._sets.assemble import assemble
from jbarons._sets.domain import Domain
from jbarons._sets.linear import LINEAR_TERMS, stated_system
from jbarons._sets.matrices.cuts import with_matrices
from jbarons._setup.host import EmptySetError, Precision
from jbarons._setup.system import combine


def intersect(*domains: Domain) -> Domain:
    """The points that lie in all of `domains`. Barriers add, and a point inside is found anew.

    Points must have one size. Of two bounds on one side of a variable, the tighter is kept.
    For `replace`, `slack` and `prices`, the rows are the sets' own in turn, where a ball's radius
    is a row, and the bounds are those tighter ones.

    Raises:
        ValueError: The sets do not meet, or only touch a curved boundary.

    Example:
        >>> quarter = jbarons.intersect(jbarons.ball(2), jbarons.box(0, None))
        >>> quarter.center.tolist()
        [0.5, 0.5]
    """
    if not domains or not all(isinstance(domain, Domain) for domain in domains):
        raise ValueError("intersect takes one or more domains, each as an argument of its own")
    shaped = [domain for domain in domains if not _is_scalar_box(domain)]
    if len({(math.prod(domain.shape), domain._axis) for domain in shaped}) > 1:
        raise ValueError(f"The shapes disagree: {', '.join(map(repr, shaped))} cannot intersect")
    shape = max((domain.shape for domain in shaped), key=len, default=())
    parts = [_widen(domain, shape) if _is_scalar_box(domain) else domain for domain in domains]
    try:
        whole = _closed_form(parts, shape) or with_matrices(parts, shape) or _general(parts, shape)
    except EmptySetError:
        raise EmptySetError(
            f"The intersection of {', '.join(map(repr, domains))} is empty, or has no interior: "
            "loosen one of the sets"
        ) from None
    return dataclasses.replace(whole, _axis=shaped[0]._axis) if shaped else whole


def _closed_form(parts: list[Domain], shape: tuple[int, ...]) -> Domain | None:
    """The intersection, if the sets' own solvers know it."""
    solver: Any = parts[0]._solver
    for other in (part._solver for part in parts[1:]):
        if (solver := solver.intersect(other) or other.intersect(solver)) is None:
            return None
    kinds = {part.kind for part in parts}
    if len(parts) == 1:
        return parts[0]
    return Domain(solver, shape, solver.dim, "box" if kinds == {"box"} else "intersect")


def _general(parts: list[Domain], shape: tuple[int, ...]) -> Domain:
    if traced(parts):
        raise ValueError(
            "Of traced sets, only boxes and one ball can intersect. Build any other intersection "
            "outside jit, and move its sides with domain.replace"
        )
    systems, radii = zip(*map(stated_system, parts), strict=True)
    starts = np.cumsum([0, *(len(system.b_ub) for system in systems[:-1])])
    barriers = [part._barrier for part in parts]
    terms = [term for barrier in barriers for term in barrier.terms]
    # Terms are told apart by identity, and a set may be given twice.
    curved = [copy.copy(term) for term in terms if not isinstance(term, LINEAR_TERMS)]
    exponents = [term.p for term in terms if isinstance(term, LeeSidford)]
    # Start from the centre of the set that is tightest along each coordinate.
    scales = np.array([barrier.scale for barrier in barriers], np.float64)
    centers = np.nan_to_num(np.array([barrier.center for barrier in barriers], np.float64))
    return assemble(
        combine(*systems),
        curved,
        shape,
        "intersect" if curved else "polytope",
        radii=[start + row for start, own in zip(starts, radii, strict=True) for row in own],
        guess=centers[scales.argmin(axis=0), np.arange(scales.shape[1])],
        unit=np.where(scales.min(axis=0) > 0, scales.min(axis=0), 1),
        # A part's own ranges are often far tighter than the centre shows.
        diameter=np.min([barrier.diameter for barrier in barriers], axis=0),
        precision=Precision(*np.max([part._precision for part in parts], axis=0)),
        merge=True,
        lewis=bool(exponents),
        p=max(exponents, default=None),
    )


def _widen(domain: Domain, shape: tuple[int, ...]) -> Domain:
    return Domain(domain._solver.resized(shape), shape, domain.dim * math.prod(shape), "box")


def _is_scalar_box(domain: Domain) -> bool:
    return domain.kind == "box" and not domain.shape
