"""The two linear programs that explain a polytope with no interior."""

import numpy as np
from scipy import optimize, sparse

from jbarons._domains.host import EmptySetError
from jbarons._domains.presolve import Reduced, scale_rows
from jbarons._domains.system import LinearSystem, bounds_as_rows


def expose_equalities(reduced: Reduced) -> tuple[LinearSystem, np.ndarray]:
    """Turns every inequality that is always tight into an equality, and finds an inner point.

    With x = u/α, it maximises Σt subject to A·u + t ≤ α·b, 0 ≤ t ≤ 1 and α ≥ 1. Scaling u and α
    up makes t = 1 for every row that can have any slack at all.
    """
    system, unit = reduced
    rows = bounds_as_rows(system)
    values = np.where(unit > 0, 0, system.lower)
    A, b = scale_rows(rows.A_ub, rows.b_ub, unit)
    E, f, size = system.A_eq, system.b_eq, len(unit)
    problem = {
        "c": np.concatenate([np.zeros(size + 1), -np.ones(len(b))]),
        "A_ub": sparse.hstack(
            [A.multiply(unit), (A @ values - b)[:, None], sparse.eye_array(len(b))]
        ),
        "b_ub": np.zeros(len(b)),
        "A_eq": sparse.hstack(
            [E.multiply(unit), (E @ values - f)[:, None], sparse.csr_array((len(f), len(b)))]
        ),
        "b_eq": np.zeros(len(f)),
        "bounds": [(None, None)] * size + [(1, None)] + [(0, 1)] * len(b),
    }
    result = optimize.linprog(**problem)
    if result.status not in (0, 2):
        result = optimize.linprog(**problem, method="highs-ipm", options={"presolve": False})
    if result.status == 2:
        raise EmptySetError
    if result.status != 0:
        raise ValueError(f"No inner point was found: rescale the constraints. {result.message}")

    below, above = (np.flatnonzero((unit > 0) & np.isfinite(side)) for side in system[4:])
    cuts = np.cumsum([len(system.b_ub), len(below)])
    tight, at_lower, at_upper = np.split(result.x[size + 1 :] < 0.5, cuts)
    lower, upper = system.lower.copy(), system.upper.copy()
    upper[below[at_lower]] = lower[below[at_lower]]
    lower[above[at_upper]] = upper[above[at_upper]]
    exposed = LinearSystem(
        system.A_ub[~tight],
        system.b_ub[~tight],
        sparse.vstack([E, system.A_ub[tight]], format="csr"),
        np.concatenate([f, system.b_ub[tight]]),
        lower,
        upper,
    )
    return exposed, values + unit * result.x[:size] / result.x[size]


def name_conflict(system: LinearSystem, unit: np.ndarray) -> str:
    """Names constraints of an empty system that cannot hold together."""
    size, identity = len(unit), sparse.eye_array(len(unit), format="csr")
    blocks = [system.A_ub, system.A_eq, -system.A_eq, -identity, identity]
    sides = np.concatenate([system.b_ub, system.b_eq, -system.b_eq, -system.lower, system.upper])
    labels = ["row {} of A_ub", *["row {} of A_eq"] * 2]
    labels += ["the lower bound of x[{}]", "the upper bound of x[{}]"]
    starts = np.cumsum([0, len(system.b_ub), len(system.b_eq), len(system.b_eq), size])

    culprits = np.flatnonzero(sides == -np.inf)[:1]
    if not len(culprits):
        # The least t with A·x ≤ b + t. Its multipliers are a basic Farkas certificate.
        finite = np.flatnonzero(sides < np.inf)
        A, b = scale_rows(sparse.vstack(blocks, format="csr")[finite], sides[finite], unit)
        elastic = sparse.hstack([A.multiply(unit), -np.ones((len(b), 1))])
        result = optimize.linprog(
            np.append(np.zeros(size), 1), elastic, b, bounds=[(None, None)] * size + [(-1, None)]
        )
        culprits = finite[np.abs(result.ineqlin.marginals) > 1e-9] if result.success else finite
    kinds = np.searchsorted(starts, culprits[:10], side="right") - 1
    names = [labels[k].format(i - starts[k]) for k, i in zip(kinds, culprits, strict=False)]
    names += [f"{len(culprits) - 10} more"] if len(culprits) > 10 else []
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)
