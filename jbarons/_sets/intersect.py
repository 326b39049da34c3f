"""Intersections of sets."""

import dataclasses
import math

import numpy as np

from jbarons._barriers.lee_sidford import LeeSidford
from jbarons._sets.assemble import assemble
from jbarons._sets.domain import Domain
from jbarons._sets.linear import LINEAR_TERMS, linear_part
from jbarons._sets.simple import box, widen
from jbarons._setup.host import EmptySetError, Precision
from jbarons._setup.system import combine


def intersect(*domains: Domain) -> Domain:
    """The points that lie in all of `domains`. Barriers add, and a point inside is found anew.

    Points must have one size. Of two bounds on one side of a variable, the tighter is kept.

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
    parts = [widen(domain, shape) if _is_scalar_box(domain) else domain for domain in domains]

    system = combine(*map(linear_part, parts))
    terms = [term for part in parts for term in part._barrier.terms]
    curved = [term for term in terms if not isinstance(term, LINEAR_TERMS)]
    exponents = [term.p for term in terms if isinstance(term, LeeSidford)]
    # Start from the centre of the set that is tightest along each coordinate.
    scales = np.array([part._barrier.scale for part in parts], np.float64)
    centers = np.array([part._barrier.center for part in parts], np.float64)
    guess = centers[scales.argmin(axis=0), np.arange(scales.shape[1])]
    try:
        if all(part.kind == "box" for part in parts):
            whole = box(system.lower.reshape(shape), system.upper.reshape(shape))
        else:
            whole = assemble(
                system,
                curved,
                shape,
                "intersect" if curved else "polytope",
                guess=guess,
                unit=np.where(scales.min(axis=0) > 0, scales.min(axis=0), 1),
                precision=Precision(*np.max([part._precision for part in parts], axis=0)),
                lewis=bool(exponents),
                p=max(exponents, default=None),
            )
    except EmptySetError:
        raise EmptySetError(
            f"The intersection of {', '.join(map(repr, domains))} is empty, or has no interior: "
            "loosen one of the sets"
        ) from None
    if whole.kind != "box":  # A part's own ranges are often far tighter than the centre shows.
        diameter = np.min([each._barrier.diameter for each in (whole, *parts)], axis=0)
        barrier = dataclasses.replace(whole._barrier, diameter=diameter)
        whole = dataclasses.replace(whole, _barrier=barrier)
    return dataclasses.replace(whole, _axis=shaped[0]._axis) if shaped else whole


def _is_scalar_box(domain: Domain) -> bool:
    return domain.kind == "box" and not domain.shape
