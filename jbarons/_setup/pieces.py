"""A barrier's terms as the host's Newton method sees them: NumPy in, NumPy out."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jbarons._barriers.affine import Affine
from jbarons._barriers.term import Term
from jbarons._setup.host import double
from jbarons._setup.scaling import times_rows


class Interval(NamedTuple):
    """−Σ weights·(log(y − lower) + log(upper − y)), without the infinite sides."""

    lower: Any
    upper: Any
    weights: Any = 1.0

    def inside(self, y: np.ndarray) -> bool:
        return bool(np.all((self.lower < y) & (y < self.upper)))

    def gradient(self, y: np.ndarray) -> np.ndarray:
        return self.weights * (1 / (self.upper - y) - 1 / (y - self.lower))

    def root(self, y: np.ndarray) -> tuple[Any, Any]:
        return self.weights**0.5 * np.hypot(1 / (self.upper - y), 1 / (y - self.lower)), None


class Curved(NamedTuple):
    """Any other term, evaluated by JAX."""

    term: Term

    def inside(self, y: np.ndarray) -> bool:
        return bool(np.all(self._call("slack", y) > 0))

    def gradient(self, y: np.ndarray) -> np.ndarray:
        return self._call("gradient", y, None)

    def root(self, y: np.ndarray) -> tuple[Any, Any]:
        return self._call("root", y, None)

    def inner_point(self, y: np.ndarray) -> np.ndarray:
        return np.asarray(self.term.inner_point(y.size), np.float64)

    def _call(self, method: str, *args: Any) -> Any:
        with double():
            return jax.device_get(_method(self.term, method, *args))


_method = jax.jit(lambda term, name, *args: getattr(term, name)(*args), static_argnums=1)


class Piece(NamedTuple):
    """`oracle` applied to matrix·x + offset. No matrix means the identity."""

    oracle: Interval | Curved
    matrix: Any = None
    offset: Any = 0.0

    def push(self, x: np.ndarray) -> np.ndarray:
        return x if self.matrix is None else self.matrix @ x

    def pull(self, y: np.ndarray) -> np.ndarray:
        return y if self.matrix is None else y @ self.matrix

    def image(self, x: np.ndarray) -> np.ndarray:
        return self.push(x) + self.offset


def curved_piece(term: Term) -> Piece:
    """The piece of a term that is not linear."""
    if isinstance(term, Affine):
        matrix, offset = np.asarray(term.matrix, np.float64), np.asarray(term.offset, np.float64)
        return Piece(Curved(term.base), matrix, offset)
    return Piece(Curved(term))


def stack_roots(pieces: list[Piece], roots: list, size: int) -> tuple[np.ndarray, list]:
    """The pieces' summed Hessian as diag(diagonal)² + Σ rowsᵀ·rows, for some blocks of rows."""
    total, blocks = np.zeros(size), []
    for piece, (diagonal, rows) in zip(pieces, roots, strict=True):
        if diagonal is not None and piece.matrix is None:
            total = np.hypot(total, diagonal)
        elif diagonal is not None:
            blocks.append(times_rows(diagonal, piece.matrix))
        if rows is not None:
            blocks.append(piece.pull(rows))
    return total, blocks


def hessian_product(root: tuple[Any, Any], v: np.ndarray) -> np.ndarray:
    """One piece's Hessian times a vector of its image."""
    diagonal, rows = root
    product = np.zeros_like(v) if diagonal is None else diagonal * (diagonal * v)
    return product if rows is None else product + (rows @ v) @ rows
