"""Projection on the null space of a sparse matrix, on the host. `Pattern` does it on a device."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from jbarons._barriers.sparse.projection import Pattern, Projector
from jbarons._setup.sparse import cholesky
from jbarons._setup.sparse.cholesky import LEAST_SHIFT, HostInverse

_PASSES = 4  # The most that a projection is repeated.
_CONVERGED = 1e-7  # A pass that moves by this share of the result leaves about its square.
_BATCH = 8  # Random probes that are taken at once.


class Factored(NamedTuple):
    """The matrix M = [A·diag(widths), diag(slacks)], with the fields of a `Projector`.

    `matrix` is scaled and in the order of elimination. Arguments and results are in A's order.
    """

    pattern: Pattern
    widths: np.ndarray
    row_scales: np.ndarray
    matrix: sparse.coo_array
    inverse: HostInverse
    basis: np.ndarray
    shift: float

    @classmethod
    def of(
        cls,
        pattern: Pattern,
        entries: np.ndarray,
        widths: np.ndarray,
        slacks: np.ndarray,
        shift: float = LEAST_SHIFT,
        delicate: bool = False,
    ) -> "Factored":
        """Factors the matrix with these numbers. A row whose slack is infinite is ignored."""
        count, size = len(slacks), len(widths)
        rows = np.concatenate([pattern.rows, pattern.position])
        columns = np.concatenate([pattern.columns, np.arange(size, size + count, dtype=np.int32)])
        values = np.concatenate([entries * widths[pattern.columns], slacks])
        lengths = np.sqrt(np.bincount(rows, values**2))
        scales = 1 / np.where(lengths > 0, lengths, np.inf)
        values = np.where(np.isinf(values), 0, values) * scales[rows]
        matrix = sparse.coo_array((values, (rows, columns)), (count, size + count))
        diagonal = np.ones(count)
        diagonal[pattern.position] = np.where(scales[pattern.position] > 0, values[-count:], 1)
        inverse = cholesky.factor(pattern.schedule, values[:-count], diagonal, shift, delicate)
        factored = cls(pattern, widths, scales, matrix, inverse, np.zeros((0, 0)), shift)
        if not pattern.dense.size:
            return factored
        stacked = np.vstack([factored._whiten_dense(), np.eye(pattern.dense.size)])
        return factored._replace(basis=linalg.qr(stacked, mode="economic")[0])

    def nearest(self, v: np.ndarray, side: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """The u nearest to v with M·u = side, and the y with v − u = Mᵀ·y. Zeros complete v."""
        position, image = self.pattern.position, np.zeros(len(self.row_scales))
        if side is not None:
            image[position] = side
        v = np.pad(v, (0, self.matrix.shape[1] - len(v)))
        u, y = self._nearest(v[:, None], (self.row_scales * image)[:, None])
        return u[:, 0], (self.row_scales * y[:, 0])[position]

    def freedom(self, batches: int) -> np.ndarray:
        """The length of each unit vector's projection on the null space, by random probes."""
        rng, shape = np.random.default_rng(0), (self.matrix.shape[1], _BATCH)
        probes = (self._nearest(rng.standard_normal(shape), 0.0)[0] for _ in range(batches))
        squares = sum(np.mean(probe[: len(self.widths)] ** 2, axis=1) for probe in probes)
        return np.sqrt(squares / batches)

    def noise(self) -> np.ndarray:
        """The terms that still cancel in each coordinate once a projection has been refined.

        They stay large where the shift hides a row that the others nearly imply.
        """
        probes = np.random.default_rng(0).standard_normal((self.matrix.shape[1], _BATCH // 2))
        multipliers = self._nearest(self._nearest(probes, 0.0)[0], 0.0)[1]
        # Of a copy: SciPy would sort the entries in place, and the device needs their order.
        terms = abs(self.matrix.tocsr()).T @ np.abs(multipliers).mean(axis=1)
        return self.widths * terms[: len(self.widths)] / _PASSES

    def dependent(self) -> np.ndarray:
        """The rows whose pivot is mostly the shift's doing. The dense columns do not count."""
        # That share of a pivot is the shift times the squared length of F's row.
        probes = np.random.default_rng(0).standard_normal((len(self.row_scales), 2 * _BATCH))
        shares = self.shift * np.mean(self.inverse.forward(probes) ** 2, axis=1)
        return shares[self.pattern.position] > 0.01

    def dense_part(self) -> np.ndarray:
        """What elimination leaves of each row in the dense columns."""
        return (self._whiten_dense() * self.inverse.pivots[:, None])[self.pattern.position]

    def for_device(self) -> Projector:
        """The same factorisation, as the device applies it."""
        entries, own = np.split(self.matrix.data, [self.pattern.rows.size])
        slacks = np.empty_like(own)
        slacks[self.pattern.position] = own
        inverse = self.inverse.for_device()
        return Projector(self.widths, self.row_scales, entries, slacks, inverse, self.basis)

    def _whiten_dense(self) -> np.ndarray:
        return self.inverse.forward(self.matrix.tocsc()[:, self.pattern.dense].toarray())

    def _nearest(self, u: np.ndarray, image: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        count, dense = len(self.row_scales), self.pattern.dense
        y = np.zeros((count, u.shape[1]))
        for _ in range(_PASSES):
            whitened = self.inverse.forward(self.matrix @ u - image)
            if dense.size:
                along = self.basis @ (self.basis[:count].T @ whitened)
                whitened -= along[:count]
            multipliers = self.inverse.backward(whitened)
            move = self.matrix.T @ multipliers
            if dense.size:
                move[dense] = along[count:]
            u, y = u - move, y + multipliers
            if np.linalg.norm(move) <= _CONVERGED * np.linalg.norm(u):
                break
        return u, y
