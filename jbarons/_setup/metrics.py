"""Inverse Hessians on the equalities' null space, for the host: one for each form."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from jbarons._barriers.forms import Equalities
from jbarons._barriers.sparse.form import spare_width
from jbarons._barriers.sparse.projection import Pattern
from jbarons._setup.cost import Layout, Transposed
from jbarons._setup.presolve import Reduced
from jbarons._setup.sparse.factored import Factored

WIDEST = 1e6  # The width that stands in for that of a variable without bounds, over its size.
_LEAST_FREEDOM = 1e-8  # The least share of its width that a variable is taken to range over.
_WORTH_NARROWING = 1e4  # A width over its variable's size and range.
_NARROWINGS = 3  # Each resolves ranges a million times smaller.
_PROBES = 32  # Random vectors from which the scales are estimated.
# Along a line in the set, variables without bounds range over this share of their widths or more.
_LINE = 0.3


class DenseMetric(NamedTuple):
    """basis·basisᵀ."""

    equalities: Equalities | None
    basis: np.ndarray

    def refactor(self, x: np.ndarray, diagonal: np.ndarray, rows: list) -> "DenseMetric":
        """The metric of diag(diagonal)² + Σ rowsᵀ·rows. Raises LinAlgError if that is singular."""
        stacked = np.vstack([diagonal[:, None] * self.basis, *(b @ self.basis for b in rows)])
        triangle = np.linalg.qr(stacked, mode="r")
        if not np.all(np.abs(np.diag(triangle)) > 1e-11):
            raise np.linalg.LinAlgError("the Hessian is singular")
        # NumPy alone in this loop: its threads and SciPy's would take turns spinning.
        basis = self.basis @ np.linalg.inv(triangle)
        if self.equalities is not None:
            basis -= self.equalities.inverse.T @ (self.equalities.matrix @ basis)
        return self._replace(basis=basis)

    def solve(self, covector: np.ndarray) -> tuple[np.ndarray, float]:
        """The product with a covector, and the covector's dual norm."""
        whitened = covector @ self.basis
        return self.basis @ whitened, float(np.linalg.norm(whitened))

    def correction(self, x: np.ndarray) -> np.ndarray:
        """A move that puts x on the equalities."""
        return _correction(self.equalities, x)

    def scale(self) -> np.ndarray:
        """How far each coordinate ranges over the Dikin ellipsoid."""
        return np.linalg.norm(self.basis, axis=1)

    def singular(self) -> bool:
        """Whether the Hessian is singular, though `refactor` did not say so."""
        return False


class LowRankMetric(NamedTuple):
    """diag(widths)·(I − normals·normalsᵀ)·diag(widths)."""

    equalities: Equalities | None
    free: np.ndarray
    widths: np.ndarray = np.zeros(0)
    normals: np.ndarray = np.zeros((0, 0))

    def refactor(self, x: np.ndarray, diagonal: np.ndarray, rows: list) -> "LowRankMetric":
        widths = 1 / np.where(self.free, diagonal, np.inf)
        equal = np.zeros((0, len(x))) if self.equalities is None else self.equalities.matrix
        normals = np.vstack([*rows, equal]) * widths
        normals = np.hstack([normals, np.eye(len(normals), len(normals) - len(equal))])
        return self._replace(widths=widths, normals=np.linalg.qr(normals.T)[0])

    def solve(self, covector: np.ndarray) -> tuple[np.ndarray, float]:
        whitened = np.pad(self.widths * covector, (0, len(self.normals) - len(covector)))
        for _ in range(2):
            whitened -= self.normals @ (whitened @ self.normals)
        return self.widths * whitened[: len(covector)], float(np.linalg.norm(whitened))

    def correction(self, x: np.ndarray) -> np.ndarray:
        return _correction(self.equalities, x)

    def scale(self) -> np.ndarray:
        leverage = np.sum(self.normals[: len(self.widths)] ** 2, axis=1)
        return self.widths * np.sqrt(np.maximum(1 - leverage, _LEAST_FREEDOM**2))

    def singular(self) -> bool:
        return False


class SparseMetric(NamedTuple):
    """As `LowRankMetric`, through a sparse factorisation. `loose` variables have no diagonal."""

    reduced: Reduced
    pattern: Pattern
    factored: Any = None
    numbers: tuple[np.ndarray, ...] = ()
    widths: np.ndarray = np.zeros(0)
    loose: np.ndarray = np.zeros(0, bool)

    def refactor(self, x: np.ndarray, diagonal: np.ndarray, rows: list) -> "SparseMetric":
        system, unit, independent = self.reduced[:3]
        loose = (unit > 0) & (diagonal == 0)
        widths = _widths(unit, x, diagonal)
        blocks = [*rows, system.A_eq]
        entries = np.concatenate([b.data if sparse.issparse(b) else b.ravel() for b in blocks])
        slacks = np.ones(sum(block.shape[0] for block in rows))
        slacks = np.concatenate([slacks, np.where(independent, 0, np.inf)])
        delicate = self.factored is not None and self.factored.inverse.delicate
        factored = Factored.of(self.pattern, entries, widths, slacks, delicate=delicate)
        return self._replace(
            factored=factored, numbers=(entries, slacks), widths=widths, loose=loose
        )

    def narrowed(self, x: np.ndarray) -> "SparseMetric":
        """The same with the widths cut as the device cuts them, so that tiny ranges show."""
        metric, spare = self, spare_width(np.float64)
        for _ in range(_NARROWINGS):
            if np.all(metric.widths <= _WORTH_NARROWING * np.abs(x)):
                break
            sizes = metric.scale() + np.abs(x)
            if np.all(metric.widths <= _WORTH_NARROWING * sizes):
                break
            entries, slacks = self.numbers
            widths = np.minimum(metric.widths, spare * sizes)
            factored = Factored.of(self.pattern, entries, widths, slacks)
            metric = metric._replace(widths=widths, factored=factored)
        return metric

    def solve(self, covector: np.ndarray) -> tuple[np.ndarray, float]:
        whitened = self.factored.nearest(self.widths * covector)[0]
        return self.widths * whitened[: len(covector)], float(np.linalg.norm(whitened))

    def correction(self, x: np.ndarray) -> np.ndarray:
        system = self.reduced.system
        if not len(system.b_eq):
            return np.zeros_like(x)
        inequalities = self.pattern.position.size - len(system.b_eq)
        side = np.pad(system.b_eq - system.A_eq @ x, (inequalities, 0))
        return self.widths * self.factored.nearest(np.zeros(0), side)[0][: len(x)]

    def scale(self) -> np.ndarray:
        return self.widths * np.clip(self.factored.freedom(batches=4), _LEAST_FREEDOM, 1)

    def singular(self) -> bool:
        loose = self.loose
        return bool(loose.any() and np.linalg.norm(self.factored.freedom(batches=2)[loose]) > _LINE)


class TallMetric(NamedTuple):
    """Through a sparse factorisation of the Hessian itself. There are no equalities."""

    unit: np.ndarray
    analysis: Transposed
    factored: Any = None
    widths: np.ndarray = np.zeros(0)
    loose: np.ndarray = np.zeros(0, bool)

    def refactor(self, x: np.ndarray, diagonal: np.ndarray, rows: list) -> "TallMetric":
        (block,), (pattern, order), free = rows, self.analysis, self.unit > 0
        widths = _widths(self.unit, x, diagonal)
        stiffness = np.divide(1, widths, out=np.full_like(x, np.inf), where=free)
        factored = Factored.of(pattern, block.data[order], np.ones(block.shape[0]), stiffness)
        return self._replace(factored=factored, widths=widths, loose=free & (diagonal == 0))

    def solve(self, covector: np.ndarray) -> tuple[np.ndarray, float]:
        placed = np.empty_like(covector)
        placed[self.analysis.pattern.position] = covector
        whitened = self.factored.inverse.forward((self.factored.row_scales * placed)[:, None])
        return self._unwhiten(whitened)[:, 0], float(np.linalg.norm(whitened))

    def correction(self, x: np.ndarray) -> np.ndarray:
        return np.zeros_like(x)

    def scale(self) -> np.ndarray:
        probes = np.random.default_rng(0).standard_normal((len(self.unit), _PROBES))
        return np.sqrt(np.mean(self._unwhiten(probes) ** 2, axis=1))

    def singular(self) -> bool:
        return bool(np.linalg.norm(self.scale()[self.loose] / self.widths[self.loose]) > _LINE)

    def _unwhiten(self, whitened: np.ndarray) -> np.ndarray:
        placed = self.factored.row_scales[:, None] * self.factored.inverse.backward(whitened)
        return placed[self.analysis.pattern.position]


Metric = DenseMetric | LowRankMetric | SparseMetric | TallMetric


def first_metric(reduced: Reduced, layout: Layout) -> Metric:
    """A metric of the layout's form, which must be refactored before it is used."""
    if isinstance(layout.pattern, Transposed):
        return TallMetric(reduced.unit, layout.pattern)
    if layout.pattern is not None:
        return SparseMetric(reduced, layout.pattern)
    unit, free = reduced.unit, reduced.unit > 0
    equalities = dense_equalities(reduced, unit)
    if not layout.dense:
        return LowRankMetric(equalities, free)
    q = np.eye(free.sum())
    if equalities is not None:
        q = linalg.qr((equalities.matrix * unit)[:, free].T)[0][:, len(equalities.target) :]
    basis = np.zeros((len(unit), q.shape[1]))
    basis[free] = unit[free, None] * q
    return DenseMetric(equalities, basis)


def dense_equalities(reduced: Reduced, unit: np.ndarray) -> Equalities | None:
    """The independent equalities, with the correction that is shortest in these units."""
    system, keep = reduced.system, reduced.independent
    if not keep.any():
        return None
    matrix = system.A_eq[keep].toarray()
    q, r = linalg.qr((matrix * unit).T, mode="economic")
    return Equalities(matrix, system.b_eq[keep], linalg.solve_triangular(r, q.T) * unit)


def _widths(unit: np.ndarray, x: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """1/diagonal, up to the widest that stands in for no bound; 0 for a fixed variable."""
    widest = np.where(unit > 0, WIDEST * (unit + np.abs(x)), 0)
    return widest / np.hypot(1, diagonal * widest)


def _correction(equalities: Equalities | None, x: np.ndarray) -> np.ndarray:
    if equalities is None:
        return np.zeros_like(x)
    return (equalities.target - equalities.matrix @ x) @ equalities.inverse
