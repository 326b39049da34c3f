"""Names constraints in the user's terms, such as those that make a polytope empty."""

import numpy as np
from scipy import optimize, sparse

from jbarons._setup.scaling import scale_rows
from jbarons._setup.system import LinearSystem


def name_conflict(system: LinearSystem, unit: np.ndarray) -> str:
    """Names constraints of an empty system that cannot hold together."""
    size, identity = len(unit), sparse.eye_array(len(unit), format="csr")
    blocks = [system.A_ub, system.A_eq, -system.A_eq, -identity, identity]
    sides = np.concatenate([system.b_ub, system.b_eq, -system.b_eq, -system.lower, system.upper])
    counts = len(system.b_ub), len(system.b_eq), size
    numbers = np.arange(len(sides))
    numbers[counts[0] + counts[1] :] -= counts[1]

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
    return name_sides(numbers[culprits], counts)


def name_sides(numbers: np.ndarray, counts: tuple[int, int, int]) -> str:
    """Names entries of [b_ub, b_eq, lower, upper], whose first three parts are `counts` long."""
    labels = ["row {} of A_ub", "row {} of A_eq"]
    labels += ["the lower bound of x[{}]", "the upper bound of x[{}]"]
    starts = np.cumsum([0, *counts])
    kinds = np.searchsorted(starts, numbers[:10], side="right") - 1
    names = [labels[k].format(i - starts[k]) for k, i in zip(kinds, numbers, strict=False)]
    names += [f"{len(numbers) - 10} more"] if len(numbers) > 10 else []
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)
