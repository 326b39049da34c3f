"""Derivatives of whole runs of Newton's method: those of each round's minimiser."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.linalg import null_space
from scipy.optimize import nnls

import jbarons
from benchmarks.sparse_sets import plan
from jbarons._compat import enable_x64
from jbarons._solvers.newton.solver import Method, Newton
from tests.support import play, unit_rows

SIZE = 6
A, ONES = unit_rows(24, SIZE), np.ones(SIZE)
SETS = {
    "dense": lambda: jbarons.polytope(A, np.full(24, 0.4), [ONES], [0.2], (-1, None)),
    "curved": lambda: jbarons.intersect(
        jbarons.simplex(SIZE), jbarons.ball(SIZE, 0.55), jbarons.l1_ball(SIZE, 0.7, center=ONES / 6)
    ),
    "cone": lambda: jbarons.second_order_cone(A, np.zeros(24), ONES / 9, 1),
    "sparse": plan(60, 5).build,
}
MAKERS = {
    "barons": jbarons.barons,
    "constrain": lambda domain, rate: jbarons.constrain(optax.adam(0.05 * rate), domain),
}


def final(make, domain, theta):
    """The end of a run of exact rounds, by its target, rate, start, sides, swing and equalities."""
    barrier, index = domain._barrier, jnp.arange(domain.center.size)

    def opt(t):
        sides = barrier.sides * (theta[3] + theta[4] * jnp.sin(t / 3))
        moved = barrier.moved(sides, barrier.form.side * theta[5], None, None)
        exact = Newton(moved, Method(fresh=True, tolerance=1e-6))
        return make(dataclasses.replace(domain, _solver=exact), theta[1])

    def step(carry, t):
        x, state = carry
        gradient = x - domain.center - theta[0] * jnp.cos(2.0 * index) + 0.3 * jnp.sin(t + index)
        updates, state = opt(t).update(gradient, state, x)
        return (x + updates, state), None

    start = domain.center + theta[2] * jnp.sin(3.0 * index)
    (x, _), _ = jax.lax.scan(step, (start, opt(0.0).init(start)), jnp.arange(30.0))
    return x @ jnp.cos(1.0 + index)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "maker", "mode"),
    [
        ("dense", "barons", jax.grad),
        ("curved", "constrain", jax.jacfwd),
        ("cone", "constrain", jax.jacfwd),
        ("sparse", "constrain", jax.jacfwd),
    ],
)
def test_with_exact_rounds_they_match_central_differences(name, maker, mode):
    with enable_x64(True):
        domain = SETS[name]()
        value = jax.jit(lambda theta: final(MAKERS[maker], domain, theta))
        # The first start is inside, and the second outside.
        points = jnp.array([[0.8, 1.1, 0.02, 1.05, 0.05, 1.1], [0.5, 0.9, 2.0, 1.0, 0.0, 1.0]])
        derivative = jax.jit(mode(value))
        for theta in points:
            # A long difference may span a kink of the rule, and a short one shows rounding.
            found, errors = derivative(theta), []
            for h in 1e-4, 1e-6, 1e-8:
                slopes = np.array([value(theta + e) - value(theta - e) for e in h * jnp.eye(6)])
                errors.append(np.linalg.norm(2 * h * found - slopes) / np.linalg.norm(slopes))
            assert min(errors) < 1e-3


def slopes(opt, rounds):
    """The Jacobians of a run's end by its target, and those of the target's projection."""
    end = jax.jit(jax.jacfwd(lambda y: play(opt, 0 * y, lambda x, _: x - y, rounds)[0][-1]))
    for target in 1.5 * unit_rows(5, SIZE, 5)[1:]:  # The first all but touches one more facet.
        # The projection's multipliers, by Lawson and Hanson's least-distance programming.
        multipliers = nnls(np.vstack([A.T, A @ target - 0.4]), np.eye(SIZE + 1)[-1])[0]
        free = null_space(A[multipliers > 0])
        yield end(jnp.asarray(target)), free @ free.T


def test_a_run_that_has_arrived_has_the_slope_of_the_projection():
    opt = jbarons.constrain(optax.sgd(0.5), jbarons.polytope(A, np.full(24, 0.4)))
    for found, expected in slopes(opt, 100):
        np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="Its steps grow to the edge of stability: see docs/jax.md")
def test_a_short_run_of_barons_has_a_slope_of_the_projections_size():
    for found, _ in slopes(jbarons.barons(jbarons.polytope(A, np.full(24, 0.4))), 30):
        assert 0.1 < np.linalg.norm(found, 2) < 3
