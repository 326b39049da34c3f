"""Algorithm 1 of the paper, to the letter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jbarons._barriers.barrier import Barrier, Point
from jbarons._barriers.forms import Factor
from jbarons._compat import while_loop
from jbarons._numerics.arrays import Data, dot, epsilon, norm, pytree, reciprocal, select
from jbarons._numerics.lanes import lazy_cond
from jbarons._numerics.sums import Sum
from jbarons._optimizers.matching import domain_leaves
from jbarons._optimizers.transformation import transformation
from jbarons._rules.hyperparameters import Hyper, ridge_of
from jbarons._rules.rule import Memory, Proposal, Report, Round, report
from jbarons._solvers import landing
from jbarons._solvers.landing import Segments
from jbarons._solvers.newton import round as newton
from jbarons._solvers.newton.derivative import constant
from jbarons._solvers.newton.solver import Newton
from jbarons._solvers.potential import Potential
from jbarons._solvers.solver import Outcome, Solver
from jbarons._solvers.status import Status, status_if

Oracle = Callable[[jax.Array], jax.Array]


def algorithm1(
    domain: Any,
    eta: optax.ScalarOrSchedule,
    *,
    newton_steps: int = 8,
    landmark_radius: float | None = None,
    radius: float | None = None,
    gradient_oracle: Oracle | None = None,
    hessian_oracle: Oracle | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The paper's Algorithm 1: a fixed η, undamped Newton steps and the paper's landmark test.

    It starts at the minimiser of Φ, whatever the parameters are: without `radius`, that is
    ``domain.center``. A step that would leave the set is cut short, and from then on the status is
    `STEP_TOO_LARGE`. It keeps no regret certificate, and cannot be differentiated.

    Args:
        domain: As for `barons`.
        eta: The step size η. `theorem2` and `theorem3` give the paper's choices.
        newton_steps: The steps taken in each round, which is the paper's m_Newton − 1.
        landmark_radius: The Hessian is refreshed once ‖w − u‖_H exceeds it. The default is 1/(41M).
        radius: R. It adds Theorem 3's ν‖w‖²/(2R²) to the barrier, which an unbounded set needs.
        gradient_oracle: Maps a flat w to the barrier's gradient, to within ε in the local dual
            norm. The default is the exact one.
        hessian_oracle: Maps a flat w to the barrier's Hessian as a matrix, to within a factor
            1 ± α. Neither oracle includes the quadratic term.

    Example:
        >>> domain = jbarons.box([0.0], [1.0])
        >>> opt, params = jbarons.algorithm1(domain, eta=0.01), domain.center
        >>> updates, state = opt.update(jnp.ones(1), opt.init(params), params)
        >>> round(float(updates[0]), 5)  # −η over the Hessian, 8
        -0.00125
    """
    for _, part in domain_leaves(domain):
        if not (part and part.bounded) and radius is None:
            raise ValueError(
                f"{part or 'A free leaf'} is unbounded: pass radius=, a rough distance to the "
                "solution, or add constraints that bound the set"
            )
    return transformation(
        domain,
        Algorithm1(gradient_oracle, hessian_oracle),
        lambda solver: Landing(solver.barrier()),
        eta=eta,
        newton_steps=newton_steps,
        landmark_radius=landmark_radius,
        radius=radius,
    )


@pytree
class Landing(Newton):
    """The rule takes its own Newton steps. This only lands the parameters on its point."""

    def init(self) -> Any:
        return ()

    def resume(self, x: jax.Array) -> Any:
        return ()

    def solve(
        self, state: Any, potential: Potential, moving: Data, params: Data, segments: Segments
    ) -> tuple[Any, Outcome]:
        barrier, x, params = self.barrier(), potential.origin, jax.lax.stop_gradient(params)

        def retreat(carry: tuple) -> tuple:
            return landing.retreat(barrier, params, x, barrier.center, carry[1], segments)

        update, miss, inside = while_loop(
            lambda carry: ~carry[0].inside & (carry[1] < landing.EXHAUSTED),
            retreat,
            retreat((None, jnp.zeros_like(x, shape=()))),
        )[0]
        zero, no, status = 0 * x[0], jnp.zeros((), bool), status_if(~inside, Status.UNRESOLVED)
        return (), Outcome(
            x, 0 * x, update, miss, zero + jnp.inf, zero, ~no, no, no, no, 0 * status, no, status
        )


class Algorithm1State(NamedTuple):
    """One learner.

    Attributes:
        point: w.
        landmark: The factored Hessian H at u.
        travel: w − u, whitened, so that its length is ‖w − u‖_H.
        tilt: s, the sum of η·g.
        cut: Whether any step has been cut short.
    """

    point: Point
    landmark: Factor
    travel: jax.Array
    tilt: Sum
    cut: jax.Array


class Algorithm1(NamedTuple):
    """The rule behind `algorithm1`."""

    gradient_oracle: Oracle | None
    hessian_oracle: Oracle | None

    def propose(self, round: Round, memory: Memory) -> tuple[Memory, Proposal, tuple]:
        barrier, state = constant(round.solver.barrier(), "The set of algorithm1"), memory.learner
        hyper, gradient = constant((round.hyper, round.gradient), "An update of algorithm1")
        active, held = round.active, state.landmark if self.hessian_oracle is None else None
        ridge = ridge_of(round.solver, hyper)
        tilt = state.tilt.add(hyper["eta"] * barrier.tangent(gradient, held))
        overflow = ~jnp.all(jnp.isfinite(tilt.value))
        tilt = select(active & ~overflow, tilt, state.tilt)

        def newton_step(carry: tuple) -> tuple:
            taken, point, travel, cut = carry
            slope = point.gradient + ridge * point.x + tilt.value
            whitened, direction = self._solve(barrier, state.landmark, -slope)
            # The guard, which is not in the paper: within its theory the length is always 1.
            limit = barrier.longest_step(point.x, direction)
            length = jnp.where(limit > 1, 1, limit / 2)
            trial = self._evaluate(
                barrier, barrier.restore(point.x + length * direction, held), point
            )
            inside = (barrier.rounding(trial.x) < 1) & jnp.all(jnp.isfinite(trial.gradient))
            point, travel = select(inside, (trial, travel + length * whitened), (point, travel))
            return taken + 1, point, travel, cut | ~inside | (length < 1)

        steps = jnp.where(active, hyper["newton_steps"], 0).astype(jnp.int32)
        first = (0 * steps, state.point, state.travel, overflow)
        _, point, travel, cut = while_loop(lambda carry: carry[0] < steps, newton_step, first)

        far = norm(travel) > hyper.get("landmark_radius", 1 / (41 * barrier.concordance))
        landmark, travel = lazy_cond(
            far | cut, self._refresh, (state.landmark, travel), (barrier, point, ridge)
        )
        state = Algorithm1State(point, landmark, travel, tilt, state.cut | cut)
        return (
            Memory((), state),
            Proposal(Potential(0 * point.x, point.x, ridge), active),
            (steps, far | cut),
        )

    def observe(
        self, round: Round, memory: Memory, notes: tuple, outcome: Outcome
    ) -> tuple[Memory, Report]:
        status = jnp.maximum(outcome.status, status_if(memory.learner.cut, Status.STEP_TOO_LARGE))
        return memory, report(outcome)._replace(steps=notes[0], refreshed=notes[1], status=status)

    def dual(self, solver: Solver, memory: Memory) -> tuple[jax.Array, jax.Array]:
        raise ValueError("algorithm1 keeps no prices: use barons or constrain")

    def init(self, solver: Solver, hyper: Hyper) -> Memory:
        barrier, ridge = (
            solver.barrier(),
            ridge_of(solver, constant(hyper, "The start of algorithm1")),
        )
        x, zeros = jnp.asarray(barrier.center), jnp.zeros_like(barrier.center)
        if "radius" in hyper:
            potential = Potential(zeros, zeros, zeros + jnp.sqrt(ridge))
            tolerance = jnp.asarray(100 * epsilon(x), x.dtype)
            x = newton.center(barrier, potential, x, barrier.central_landmark(), tolerance).x
        point = self._evaluate(barrier, x, Point(x, x, jnp.asarray(barrier.weights)))
        landmark, _ = self._refresh((barrier.central_landmark(), zeros), (barrier, point, ridge))
        travel = self._solve(barrier, landmark, zeros)[0]
        state = Algorithm1State(point, landmark, travel, Sum.like(zeros), jnp.zeros((), bool))
        return Memory((), state)

    def _evaluate(self, barrier: Barrier, x: jax.Array, near: Point) -> Point:
        if self.gradient_oracle is None:
            return barrier.evaluate(x, near.weights, 100 * epsilon(x))
        point = barrier.evaluate(x, near.weights)
        return point._replace(gradient=_ask(self.gradient_oracle, x, x.shape, "gradient_oracle"))

    def _solve(
        self, barrier: Barrier, landmark: Factor, covector: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """H⁻¹·covector, whitened and as it is."""
        if self.hessian_oracle is None:
            whitened = barrier.whiten(landmark, covector)
            return whitened, barrier.unwhiten(landmark, whitened)
        whitened = dot(covector, landmark[0])
        return whitened, dot(landmark[0], whitened)

    def _refresh(
        self, value: tuple[Factor, jax.Array], context: tuple[Barrier, Point, jax.Array]
    ) -> tuple[Factor, jax.Array]:
        (old, travel), (barrier, point, ridge) = value, context
        x = point.x
        if self.hessian_oracle is None:
            stiffness = jnp.full_like(x, jnp.sqrt(ridge))
            return barrier.exact_landmark(point, stiffness, old), jnp.zeros_like(travel)
        identity = jnp.eye(x.size, dtype=x.dtype)
        hessian = _ask(self.hessian_oracle, x, identity.shape, "hessian_oracle") + ridge * identity
        # Any definite matrix will do across the equalities, since steps are projected along them.
        along = jax.vmap(barrier.tangent)(identity)
        across = reciprocal(barrier.resolution)[:, None] * (identity - along)
        lower = jnp.linalg.cholesky(dot(dot(along.T, hessian), along) + dot(across.T, across))
        root = jax.scipy.linalg.solve_triangular(lower, along.T, lower=True).T
        return (root,), jnp.zeros_like(travel)


def _ask(oracle: Oracle, x: jax.Array, shape: tuple[int, ...], name: str) -> jax.Array:
    answer = jnp.asarray(oracle(x)).astype(x.dtype)
    if answer.shape != shape:
        raise ValueError(f"{name} must return shape {shape} for a flat point, got {answer.shape}")
    return answer
