"""Newton's method on the host: a point inside, then the analytic centre."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jbarons._barriers.forms import Equalities
from jbarons._domains.pieces import Piece, hessian_product, stack_roots


class Metric(NamedTuple):
    """An inverse Hessian on the equalities' null space.

    It is basis·basisᵀ, or else diag(widths)·(I − normals·normalsᵀ)·diag(widths).
    """

    basis: np.ndarray | None = None
    widths: np.ndarray = np.zeros(0)
    normals: np.ndarray = np.zeros((0, 0))

    def solve(self, covector: np.ndarray) -> tuple[np.ndarray, float]:
        """The product with a covector, and the covector's dual norm."""
        if self.basis is not None:
            whitened = covector @ self.basis
            return self.basis @ whitened, float(np.linalg.norm(whitened))
        whitened = np.pad(self.widths * covector, (0, len(self.normals) - len(covector)))
        for _ in range(2):
            whitened -= self.normals @ (whitened @ self.normals)
        return self.widths * whitened[: len(covector)], float(np.linalg.norm(whitened))

    def scale(self) -> np.ndarray:
        """How far each coordinate ranges over the Dikin ellipsoid."""
        if self.basis is not None:
            return np.linalg.norm(self.basis, axis=1)
        leverage = np.sum(self.normals[: len(self.widths)] ** 2, axis=1)
        return self.widths * np.sqrt(np.maximum(1 - leverage, 1e-16))


class Objective(NamedTuple):
    """Σ pieces + ½‖pull·(x − origin)/unit‖² on the equalities. A variable of unit 0 is fixed."""

    pieces: list[Piece]
    equalities: Equalities | None
    unit: np.ndarray
    origin: np.ndarray
    pull: float = 0.0

    @property
    def stiffness(self) -> np.ndarray:
        return self.pull / np.where(self.unit > 0, self.unit, np.inf)

    def inside(self, x: np.ndarray) -> bool:
        return all(piece.oracle.inside(piece.image(x)) for piece in self.pieces)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        parts = (piece.pull(piece.oracle.gradient(piece.image(x))) for piece in self.pieces)
        return sum(parts, self.stiffness**2 * (x - self.origin))

    def roots(self, x: np.ndarray) -> list:
        return [piece.oracle.root(piece.image(x)) for piece in self.pieces]

    def correction(self, x: np.ndarray) -> np.ndarray:
        """The move that puts x on the equalities."""
        if self.equalities is None:
            return np.zeros_like(x)
        return (self.equalities.target - self.equalities.matrix @ x) @ self.equalities.inverse

    def metric(self, roots: list, previous: Metric) -> Metric:
        """Factors the Hessian in the form of `previous`. Raises LinAlgError if it is singular."""
        diagonal, rows = stack_roots(self.pieces, roots, len(self.unit))
        diagonal = np.hypot(diagonal, self.stiffness)
        if previous.basis is None:
            widths = 1 / np.where(self.unit > 0, diagonal, np.inf)
            normals = rows if self.equalities is None else np.vstack([rows, self.equalities.matrix])
            normals = np.hstack([normals * widths, np.eye(len(normals), len(rows))])
            return Metric(None, widths, np.linalg.qr(normals.T)[0])
        basis = previous.basis
        stacked = np.vstack([diagonal[:, None] * basis, rows @ basis])
        triangle = np.linalg.qr(stacked, mode="r")
        if not np.all(np.abs(np.diag(triangle)) > 1e-11):
            raise np.linalg.LinAlgError("the Hessian is singular")
        # NumPy alone in this loop: its threads and SciPy's would take turns spinning.
        basis = basis @ np.linalg.inv(triangle)
        if self.equalities is not None:
            basis -= self.equalities.inverse.T @ (self.equalities.matrix @ basis)
        return Metric(basis)

    def descend(self, x: np.ndarray, metric: Metric) -> tuple[np.ndarray, float]:
        """One Newton step with a line search, and the decrement before it."""
        step, decrement = metric.solve(-self.gradient(x))

        def slope(t: float) -> float:
            trial = x + t * step
            return float(self.gradient(trial) @ step) if self.inside(trial) else np.inf

        if decrement < 0.25 and self.inside(x + step):
            return x + step, decrement
        t = 1.0
        while t < 100 and slope(2 * t) < 0:
            t *= 2
        while t > 1e-12 and not slope(t) < decrement**2 / 4:
            t *= 0.6
        return (x + t * step if t > 1e-12 else x), decrement


def null_basis(equalities: Equalities | None, unit: np.ndarray) -> np.ndarray:
    """Columns that span the directions along the equalities."""
    free = unit > 0
    q = np.eye(free.sum())
    if equalities is not None:
        q = linalg.qr((equalities.matrix * unit)[:, free].T)[0][:, len(equalities.target) :]
    basis = np.zeros((len(unit), q.shape[1]))
    basis[free] = unit[free, None] * q
    return basis


def find_inside(
    objective: Objective, x: np.ndarray, metric: Metric, shrink: float
) -> np.ndarray | None:
    """A point inside, or None. x is within the bounds, and may break everything else.

    Each broken constraint is first moved until it holds x. Newton steps then move it back, and
    give up once the share `shrink` of the way is left, as it is where the set has no interior.
    """
    if objective.inside(x + objective.correction(x)):
        return x + objective.correction(x)
    pieces = objective.pieces
    shifts = [
        0.0 if piece.oracle.inside(y) and piece.matrix is None else piece.oracle.inner_point(y) - y
        for piece, y in ((piece, piece.image(x)) for piece in pieces)
    ]

    def relaxed(share: float) -> Objective:
        pairs = zip(pieces, shifts, strict=True)
        moved = [piece._replace(offset=piece.offset + share * shift) for piece, shift in pairs]
        return objective._replace(pieces=moved, pull=1e-3)

    left = 1.0
    for _ in range(200):
        current = relaxed(left)
        x = current.descend(x, metric := current.metric(current.roots(x), metric))[0]
        metric = current.metric(roots := current.roots(x), metric)
        move = objective.correction(x)
        force = sum(
            piece.pull(hessian_product(root, piece.push(move) - left * shift))
            for piece, root, shift in zip(pieces, roots, shifts, strict=True)
        )
        move -= metric.solve(force + current.stiffness**2 * move)[0]
        t = 1.0
        while t > 1e-4 and not relaxed(left * (1 - 1.1 * t)).inside(x + 1.1 * t * move):
            t *= 0.8
        x, left = x + t * move, left * (1 - t)
        if left == 0:
            return x
        if t <= 1e-4 or left < shrink:
            break
    return None


def find_center(
    objective: Objective, x: np.ndarray, metric: Metric
) -> tuple[np.ndarray, Metric] | None:
    """The minimiser and its metric, or None if the iterates run off, as in an unbounded set.

    A decrement below 1 proves that there is a minimiser, and so that the set is bounded.
    """
    start, before = x, np.inf
    reach = 1e13 * (objective.unit + np.abs(x))
    for _ in range(200):
        try:
            metric = objective.metric(objective.roots(x), metric)
        except np.linalg.LinAlgError:
            return None
        x, decrement = objective.descend(x, metric)
        if objective.inside(restored := x + objective.correction(x)):
            x = restored
        if np.any(np.abs(x - start) > reach):
            return None
        if decrement < 1e-9 or before <= decrement < 0.1:
            return x, metric
        before = decrement
    return None
