"""What one constraint must supply. A barrier is a sum of such terms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jbarons._compat import vary_like
from jbarons._numerics.arrays import Data, dot, inner_products, sum_error, transposed
from jbarons._numerics.reductions import largest

NEIGHBOURHOOD = 0.9  # The largest Newton decrement of a centred point. The gap needs it under 1.


class Root(NamedTuple):
    """A Hessian as diag(diagonal)² + rowsᵀ·rows. Either part may be absent.

    Roots have the square root of the Hessian's condition number, which float32 needs.
    """

    diagonal: jax.Array | None = None
    rows: jax.Array | None = None

    def gram(self, basis: jax.Array) -> jax.Array:
        """basisᵀ·H·basis."""
        vectors = transposed(basis)
        parts = [] if self.diagonal is None else [vectors * self.diagonal]
        parts += [] if self.rows is None else [dot(vectors, self.rows.T)]
        return sum(map(inner_products, parts))  # type: ignore[return-value]


class Iterate(NamedTuple):
    """A term's own variables in Newton's method.

    Attributes:
        slack: A slack variable, which is always inside. In general it is a copy of the point.
        excess: What the slack variable stands for, less itself. While it is 0, the point is inside.
        dual: The multipliers, or in general the gradient at the copy.
        mark: What the term must remember of the landmark.
        margin: How wrong rounding can make the slacks, as estimated at the landmark.
        side: The numbers that `excess` was found for, if it is dear to find.
        weights: The Lee–Sidford barrier's.
    """

    slack: jax.Array
    excess: jax.Array
    dual: jax.Array
    mark: Data = None
    margin: Data = None
    side: Data = None
    weights: Data = None


class Step(NamedTuple):
    """A step from `start` to `end`, which is `length` times the Newton `direction`.

    Attributes:
        length: At most 1. None stands for a step that has not yet left its start.
        noise: How much of a Newton decrement to put down to rounding.
    """

    start: jax.Array
    direction: jax.Array
    length: Data = None
    end: Data = None
    noise: Data = None


class Reading(NamedTuple):
    """What a step shows of one term. The first two are summed, and of the next the largest counts.

    Attributes:
        gap: Its part of the duality gap, or inf if the step proves none.
        products: Its slacks times their multipliers, which add up to ν on the central path.
        deviation: From the central path: at most 1 if the point is centred.
        lag: The same, if it only counts how far the point is behind in leaving a facet.
        rounding: The share of the slack variable that rounding could be, or inf while the slack
            variable differs from what it stands for.
        staleness: The factor by which its local norm may differ from the landmark's.
        residue: The part of its force that `gap` leaves out.
    """

    gap: Data
    products: Data
    deviation: Data
    lag: Data
    rounding: Data
    staleness: Data
    residue: Data = 0.0


class Term:
    """A self-concordant barrier of one constraint on a flat vector x.

    `weights` are the Lee–Sidford barrier's; other terms ignore them. A new term needs the methods
    down to `margin`. Those from `start` on are its part in a Newton step: here a primal one, which
    `Inequalities` improves on.
    """

    primal_dual: Any = (
        False  # Whether it keeps multipliers, which let one step follow a large change.
    )
    linear = False  # Whether it is the log barrier of linear inequalities.
    concordance: Any = 1.0  # The self-concordance constant M.
    weighted = False  # Whether it has weights. Its gradient then costs more than a factorisation.

    @property
    def nu(self) -> Data:
        """The barrier parameter ν."""
        raise NotImplementedError

    def inner_point(self, size: int) -> Data:
        """Some point inside, on the host. The search for an intersection's interior starts here."""
        raise NotImplementedError

    def value(self, x: jax.Array, weights: Any) -> jax.Array:
        """The barrier's value."""
        raise NotImplementedError

    def gradient(self, x: jax.Array, weights: Any) -> jax.Array:
        """The barrier's gradient."""
        raise NotImplementedError

    def root(self, x: jax.Array, weights: Any) -> Root:
        """The Hessian, or a lower bound on it that is within a constant factor."""
        raise NotImplementedError

    def slack(self, x: jax.Array) -> jax.Array:
        """Numbers that are all positive exactly where x is inside."""
        raise NotImplementedError

    def margin(self, error: jax.Array) -> jax.Array:
        """How wrong `slack` can be, rounding included, if x is wrong by `error` an entry."""
        raise NotImplementedError

    def longest_step(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        """The t at which x + t·direction leaves, or a little less; inf if it never does."""

        def bisect(_: jax.Array, ends: jax.Array) -> jax.Array:
            middle = ends.mean()
            inside = jnp.all(self.slack(x + 2**middle * direction) > 0)
            return jnp.where(inside, ends.at[0].set(middle), ends.at[1].set(middle))

        # Newton steps are at most a few units long, so log₂ t is sought in [−60, 4].
        ends = vary_like(jnp.array([-60, 4], x.dtype), (self, x, direction))
        return 2 ** jax.lax.fori_loop(0, 11, bisect, ends)[0]

    def rounding(self, x: jax.Array, margin: jax.Array) -> jax.Array:
        """The share of each slack that rounding could be. Below 1, x is surely inside."""
        slack = self.slack(x)
        return jnp.where(slack > 0, margin / slack, jnp.inf)

    def gram(self, x: jax.Array, weights: Any, basis: jax.Array) -> jax.Array:
        """basisᵀ·H·basis for the H of `root`."""
        return self.root(x, weights).gram(basis)

    def exact_gram(self, x: jax.Array, weights: Any, basis: jax.Array) -> jax.Array:
        """basisᵀ·∇²Φ·basis."""
        return self.gram(x, weights, basis)

    def reweigh(self, x: jax.Array, weights: Any, tolerance: float) -> Any:
        """The weights at x, found from those of a point nearby."""
        return weights

    @property
    def side(self) -> Data:
        """The right-hand sides of its rows, or its radius, as a vector. None if it has neither."""
        return None

    def moved(self, side: Data, lower: Data, upper: Data) -> "Term":
        """The term with another `side`, or if it is the bounds' with other bounds."""
        return self

    def priced(self, x: jax.Array, multipliers: jax.Array) -> dict[str, jax.Array]:
        """How the least loss changes with those numbers, under the names that `Prices` has."""
        return {}

    def start(self, x: jax.Array, weights: Any, error: Data = None) -> Iterate:
        """The iterate at x. If x's rounding `error` is given, x may break an inequality."""
        return Iterate(x, jnp.zeros_like(x), self.gradient(x, weights))

    def recall(self, x: jax.Array, own: Iterate) -> Iterate:
        """The iterate with its excess in this round's set. The last round ended at x."""
        return own._replace(excess=x - own.slack)

    def shift(self, own: Iterate) -> jax.Array:
        """The excess as a share of the slack, or 1 where only the two being equal can be told."""
        return (own.excess != 0).astype(own.excess.dtype)

    def rescale(self, own: Iterate, factor: jax.Array) -> Iterate:
        """The iterate for a potential that is `factor` times as strong."""
        return own

    def errors(self, error: jax.Array) -> jax.Array:
        """The iterate's `margin`."""
        return self.margin(error)

    def marked(self, x: jax.Array, own: Iterate, error: jax.Array) -> Iterate:
        """The iterate with a landmark here, for points that are wrong by `error` an entry."""
        return own._replace(mark=self.mark(x, own), margin=self.errors(error))

    def mark(self, x: jax.Array, own: Iterate) -> tuple:
        """What later steps must know of a landmark here."""
        return own.slack, own.dual

    def curvature(self, x: jax.Array, own: Iterate) -> Root:
        """The Hessian that a landmark takes."""
        return self.root(own.slack, None)

    def curvature_gram(self, x: jax.Array, own: Iterate, basis: jax.Array) -> jax.Array:
        """basisᵀ·H·basis for the H of `curvature`."""
        return self.gram(own.slack, None, basis)

    def staleness(self, own: Iterate) -> jax.Array:
        """With κ the largest of these, the Hessian is at least 1/κ² of the landmark's."""
        # Along a path, local norms change by at most exp(its length). By Cauchy–Schwarz the
        # segment's squared length is at most ⟨∇Φ(x) − ∇Φ(u), x − u⟩.
        return jnp.exp(jnp.sqrt(jnp.abs(dot(own.dual - own.mark[1], own.slack - own.mark[0]))))

    def force(self, x: jax.Array, own: Iterate, direction: Data = None) -> jax.Array:
        """The gradient after a full step, by the landmark's Hessian. None is no direction."""
        return self.multipliers(own, self.change(x, own, direction))

    def change(self, x: jax.Array, own: Iterate, direction: Data) -> jax.Array:
        """What a full step adds to the slack variable."""
        return own.excess if direction is None else own.excess + direction

    def multipliers(self, own: Iterate, change: jax.Array) -> Data:
        """Those of its inequalities that make up `force`; or if it has none, the force."""
        return own.dual + self._hessian_times(own.mark[0], change)

    def reach(self, own: Iterate, change: jax.Array) -> jax.Array:
        """The largest entry is 1/t, for the length t at which the slack variable would leave."""
        return 1 / self.longest_step(own.slack, change)

    def model(self, own: Iterate, change: jax.Array, step: Step) -> jax.Array:
        """Numbers that add up to the second derivative along the step, as the landmark has it."""
        return change * self._hessian_times(own.mark[0], change)

    def bend(self, own: Iterate, change: jax.Array, step: Step) -> jax.Array:
        """Numbers that add up to the true second derivative, as a mean over the step's length."""
        if step.length is None:
            return change * self._hessian_times(own.slack, change)
        gradient = self.gradient(own.slack + step.length * change, None)
        return change * (gradient - own.dual) / step.length

    def advance(self, own: Iterate, change: jax.Array, step: Step) -> tuple[Iterate, Reading]:
        """The iterate after a step. The slack variable takes its true value if that is not bad."""
        planned, pending = own.slack + step.length * change, jnp.any(own.excess != 0)
        near = jnp.min(self.slack(step.end)) > jnp.abs(jnp.min(self.slack(planned))) / 2
        point = jnp.where(near, step.end, planned)
        new = own._replace(slack=point, excess=step.end - point, dual=self.gradient(point, None))
        # The Newton system's dual point is feasible if its decrement λ is under 1.
        decrement = jnp.sqrt(jnp.abs(jnp.sum(self.model(own, change, step))))
        decrement = jnp.where(pending, jnp.inf, jnp.max(self.staleness(own)) * decrement)
        reach = decrement * (decrement + self.nu**0.5)
        deviation = (decrement - step.noise) / NEIGHBOURHOOD
        return new, Reading(
            gap=jnp.where(decrement < 1, self.nu + reach / (1 - decrement) + reach, jnp.inf),
            products=self.nu + jnp.zeros_like(decrement),
            deviation=deviation,
            lag=deviation,
            rounding=jnp.where(near, self.rounding(point, own.margin), jnp.inf),
            staleness=self.staleness(new),
        )

    def _hessian_times(self, x: jax.Array, vector: jax.Array) -> jax.Array:
        product = jax.jvp(lambda y: self.gradient(y, None), (x,), (vector,))[1]
        return jnp.where(jnp.isnan(product) & ~jnp.any(vector), 0, product)


def image_error(matrix: Data, offset: Data, error: jax.Array, run: float = jnp.inf) -> jax.Array:
    """The error of matrix·x + offset, if x is wrong by `error` and sums run over `run` terms."""
    spread = jnp.sum(jnp.abs(matrix) * error, axis=1)
    terms = jnp.sum(matrix != 0, axis=1, dtype=error.dtype)
    own = jnp.finfo(error.dtype).eps * jnp.where(jnp.isfinite(offset), jnp.abs(offset), 0)
    return sum_error(jnp.minimum(terms, run)) * spread + own


def mismatch(now: jax.Array, then: jax.Array) -> jax.Array:
    """The factor by which the root of a curvature has changed since the landmark.

    A rise makes steps overshoot, which magnifies rounding errors from round to round. A fall only
    makes them short, so it counts a quarter.
    """
    return jnp.where(now == then, 1, jnp.maximum(now / then, then / (4 * now)))


def first_crossing(rates: jax.Array) -> jax.Array:
    """The t at which the first of the numbers 1 − t·rates reaches 0."""
    fastest = largest(rates)
    return jnp.where(fastest > 0, 1 / fastest, jnp.inf)
