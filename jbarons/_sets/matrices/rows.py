"""Linear rows beside limits on a spectrum, met by Newton's method on their multipliers.

With multipliers λ the answer is that of Y − Aᵀλ, from one decomposition. The dual is smooth and
concave, and conjugate gradients apply its Hessian at four products a time. An inequality gets a
slack variable under a barrier of its own, tied loosely to its last value.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg

from jbarons._numerics.arrays import Data, dot, epsilon, pytree, select, static
from jbarons._sets.matrices.functions import loop, shifted
from jbarons._sets.matrices.spectrum import Limits, Spectrum, decompose, derivative, drift, ramp

_TIE = 1e-2  # A slack variable is tied to its last value by a spring that holds back 1% of a step.
_MAX_DECOMPOSITIONS = 40  # A cold start takes about ten. The next round goes on from the last.
_MAX_CG = 50  # Conjugate gradients stop here, since a Newton step needs only two digits.
_NOISE = 8  # A decomposition's rounding leaves a residual of so many epsilons of ‖Y‖.


@pytree
class LinearRows:
    """Rows of unit length, in this order: inequalities, equalities, and those of the diagonal.

    The equalities are orthogonal to all other rows.

    Attributes:
        matrices: Shape (k, rows, columns), symmetric if the set is.
        sides: Shape (k,).
        level: The mean of the diagonal, where that is fixed.
        inequalities: How many of the k are.
        diagonal: "free"; "mean" if the trace is fixed; "each" if every entry is at the level.
        hermitian: Whether points are symmetric.
    """

    matrices: Data
    sides: Data
    level: Data
    inequalities: int = static()
    diagonal: str = static()
    hermitian: bool = static()

    @property
    def count(self) -> int:
        k, n = self.matrices.shape[-3:-1]
        return k + {"free": 0, "mean": 1, "each": n}[self.diagonal]

    @property
    def flat(self) -> Data:
        return self.matrices.reshape(len(self.sides), math.prod(self.matrices.shape[1:]))

    def unaided(self, upper: Data) -> bool:
        """Whether the only row is a trace beside the cone, which one decomposition meets."""
        return self.count == 1 and self.diagonal != "free" and upper is None

    def apply(self, z: jax.Array, affine: bool = False) -> jax.Array:
        """A·z, less the sides if `affine`."""
        parts = [jnp.sum(self.matrices * z, axis=(1, 2)) - int(affine) * self.sides]
        if self.diagonal != "free":
            own = jnp.diag(z) - int(affine) * self.level
            parts += [own if self.diagonal == "each" else own.sum(keepdims=True) / len(z) ** 0.5]
        return jnp.concatenate(parts)

    def adjoint(self, multipliers: jax.Array) -> jax.Array:
        """Aᵀ·multipliers."""
        k, *shape = self.matrices.shape
        total = dot(multipliers[:k], self.flat).reshape(shape)
        if self.diagonal == "free":
            return total
        return shifted(total, multipliers[k:] / (shape[0] if self.diagonal == "mean" else 1) ** 0.5)

    def slack(self, z: jax.Array) -> jax.Array:
        return -self.apply(z, affine=True)[: self.inequalities]

    def restore(self, z: jax.Array, affine: bool = True) -> tuple[jax.Array, jax.Array]:
        """The nearest point on the equalities, and a bound on the change's spectral norm."""
        miss = self.apply(z, affine).at[: self.inequalities].set(0)
        z, k = z - self.adjoint(miss), len(self.sides)
        if self.diagonal == "each":
            z = jnp.where(jnp.eye(len(z), dtype=bool), int(affine) * self.level, z)
        own = jnp.max(jnp.abs(miss[k:]), initial=0)
        spread = len(z) ** 0.5 if self.diagonal == "mean" else 1
        return z, jnp.sum(jnp.abs(miss[:k])) + own / spread


class Problem(NamedTuple):
    """The point Y, the limits, and each inequality's last slack and the least that it may have."""

    y: jax.Array
    limits: Limits
    slack: jax.Array
    margin: jax.Array


class Trial(NamedTuple):
    """The answer at some multipliers. `give` is each slack variable's part of the Hessian."""

    multipliers: jax.Array
    spectrum: Spectrum
    z: jax.Array
    residual: jax.Array
    give: jax.Array
    size: jax.Array


class Solution(NamedTuple):
    """The answer, which meets the rows to about the tolerance if `settled`, and its spectrum."""

    z: jax.Array
    values: jax.Array
    multipliers: jax.Array
    settled: jax.Array
    steps: jax.Array


def _slack_variables(rows: LinearRows, problem: Problem, multipliers: jax.Array) -> jax.Array:
    root = jnp.sqrt(problem.limits.weight / _TIE)
    free = problem.slack - problem.margin - multipliers[: rows.inequalities] / _TIE
    slack = problem.margin + root * ramp(free / root)
    return jnp.pad(slack, (0, rows.count - rows.inequalities))


def _try(rows: LinearRows, problem: Problem, multipliers: jax.Array) -> Trial:
    y, n, k = problem.y - rows.adjoint(multipliers), len(problem.y), len(rows.sides)
    # A shift by I leaves the eigenvectors, so the trace can be met with no further decomposition.
    shifts = rows.diagonal != "free" and problem.limits.upper is None
    spectrum, shift = decompose(
        y, problem.limits, rows.hermitian, n * rows.level if shifts else None
    )
    multipliers = multipliers.at[k:].add(shift * (n if rows.diagonal == "mean" else 1) ** 0.5)
    z = spectrum.matrix
    slack, change = jax.jvp(
        lambda m: _slack_variables(rows, problem, m), (multipliers,), (-jnp.ones_like(multipliers),)
    )
    size = jnp.sqrt(jnp.max(jnp.sum(y * y, axis=0))) + jnp.max(jnp.abs(spectrum.values))
    return Trial(multipliers, spectrum, z, rows.apply(z, affine=True) + slack, change, size)


def _newton(rows: LinearRows, trial: Trial, side: jax.Array, ridge: Data, **stop: Data) -> Data:
    """Solves with the dual's Hessian."""

    def hessian(v: jax.Array) -> jax.Array:
        change = derivative(trial.spectrum, rows.adjoint(v), rows.hermitian)
        return rows.apply(change) + (trial.give + ridge) * v

    def solve(hessian: Any, side: jax.Array) -> jax.Array:
        return cg(hessian, side, M=lambda v: v / (1 + trial.give), **stop)[0]

    # On its own, `cg` cannot be transposed inside a scan.
    return jax.lax.custom_linear_solve(hessian, side, solve, symmetric=True)


def _unsettled(carry: tuple, context: tuple) -> jax.Array:
    trial, (_, _, tolerance) = carry[0], context
    floor = _NOISE * epsilon(trial.z) * trial.size
    return jnp.max(jnp.abs(trial.residual), initial=0) > tolerance + floor


def _advance(carry: tuple, context: tuple) -> tuple:
    """A Newton step with a ridge, which grows while steps overshoot the dual's top."""
    (old, damping, steps), (rows, problem, _) = carry, context
    miss = jnp.linalg.norm(old.residual / old.size)
    step = old.size * _newton(
        rows, old, old.residual / old.size, damping * miss, tol=1e-2, maxiter=_MAX_CG
    )
    new = _try(rows, problem, old.multipliers + step)
    before, after = (dot(t.residual / old.size, step / old.size) for t in (old, new))
    better = (after > -before / 2) | (jnp.linalg.norm(new.residual / old.size) < miss / 2)
    return select(better, new, old), jnp.where(better, damping / 4, 16 * damping), steps + 1


def _search(rows: LinearRows, problem: Problem, start: jax.Array, tolerance: Data) -> tuple:
    carry = _try(rows, problem, start), jnp.ones_like(tolerance) / 4, jnp.ones((), jnp.int32)
    context = rows, problem, tolerance
    exact = rows.unaided(problem.limits.upper)
    if rows.count and not exact:
        carry = loop(_unsettled, _advance, _MAX_DECOMPOSITIONS, carry, context)
    trial, _, steps = carry
    settled = exact | ~_unsettled(carry, context)
    return Solution(trial.z, trial.spectrum.values, trial.multipliers, settled, steps), trial


@jax.custom_jvp
def meet(rows: LinearRows, problem: Problem, start: jax.Array, tolerance: Data) -> Solution:
    """The barrier's answer to Y on the rows, from the multipliers `start`."""
    return _search(rows, problem, start, tolerance)[0]


@meet.defjvp
def _meet_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    """By the implicit function theorem, since an eigenvector has no derivative at a tie."""
    (rows, problem, *_), change = primals, tangents[1]
    solution, trial = _search(*jax.lax.stop_gradient(primals))
    push = change.y + drift(trial.spectrum, problem.limits, change.limits)
    slack = jax.jvp(lambda p: _slack_variables(rows, p, trial.multipliers), (problem,), (change,))
    side = rows.apply(derivative(trial.spectrum, push, rows.hermitian)) + slack[1]
    eps = epsilon(trial.z)
    multipliers = _newton(rows, trial, side, eps, tol=eps**0.75, maxiter=10 * _MAX_CG)
    moved = derivative(trial.spectrum, push - rows.adjoint(multipliers), rows.hermitian)
    still = jax.tree.map(jax.custom_derivatives.zero_from_primal, solution)
    return solution, still._replace(z=moved, multipliers=multipliers)
