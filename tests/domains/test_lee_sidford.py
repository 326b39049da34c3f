import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbarons
from jbarons._compat import enable_x64
from jbarons._numerics.arrays import cast
from jbarons._optimizers.barons import learner
from tests.support import drifting, follow, play, repeat, total_loss, unit_rows, wide


def crowded_cube(barrier, **options):
    return jbarons.polytope(
        np.tile([-1.0, 0, 0], (1000, 1)), np.zeros(1000), bounds=(0, 1), barrier=barrier, **options
    )


@pytest.mark.parametrize("p", [3.0, 8.0])
def test_gradient_and_hessian_match_autodiff(p):
    A, gamma = unit_rows(12, 3), 1 - 2 / p

    def reference(x):
        B = A / (1 - A @ x)[:, None]

        def sweep(_, v):
            C = v[:, None] ** (gamma / 2) * B
            return jnp.sum(C * jnp.linalg.solve(C.T @ C, C.T).T, axis=1)

        v = jax.lax.fori_loop(0, 150, sweep, jnp.ones(12))
        return (jnp.linalg.slogdet(B.T @ (v[:, None] ** gamma * B))[1] - gamma * v.sum()) / 2

    domain = jbarons.polytope(A, np.ones(12), barrier="lee_sidford", p=p)
    with enable_x64(True):
        barrier, x = cast(domain._barrier, np.float64), jnp.array([0.3, -0.2, 0.4])
        point = jax.jit(barrier.evaluate)(x, barrier.weights, 1e-12)
        (root,) = jax.jit(barrier.exact_landmark)(point, jnp.zeros(3))
        gradient = jax.jit(jax.grad(reference))
        np.testing.assert_allclose(point.gradient, gradient(x), rtol=1e-8)
        np.testing.assert_allclose(gradient(domain.center), 0, atol=1e-7)
        hessian = jax.jit(jax.hessian(reference))(x)
        np.testing.assert_allclose(np.linalg.inv(root @ root.T), hessian, rtol=1e-7)
        assert float(point.weights.sum()) == pytest.approx(3)


@pytest.mark.slow
def test_a_repeated_facet_costs_under_half_the_log_barriers_regret():
    assert crowded_cube("lee_sidford", p=8).center[0] == pytest.approx(0.68, abs=0.005)
    gradients = drifting(2000, 3, drift=0) + np.array([0.1, 0.05, -0.05])
    regrets = []
    for domain in crowded_cube("log"), crowded_cube("lee_sidford"):
        opt = learner(domain, damped=False)  # The barrier alone: a quadratic term hides its faults.
        points = play(opt, domain.center, lambda _, t: jnp.asarray(gradients)[t], 2000)[0]
        best = np.minimum(gradients.sum(axis=0), 0).sum()
        regrets.append(total_loss(domain.center, points, gradients) - best)
    assert 0 < regrets[1] < regrets[0] / 2


def test_ten_thousand_rows_need_no_square_matrix():
    A = unit_rows(10**4, 5)
    domain = jbarons.polytope(A, np.ones(10**4), barrier="lee_sidford")
    gradients = repeat(np.eye(5)[0], 60)
    compiled = follow.lower(domain, domain.center, gradients).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 10**7
    points = wide(compiled(domain, domain.center, gradients)[0])
    assert np.all(points @ A.T < 1) and points[-1, 0] < -0.9


@pytest.mark.parametrize("make", [jbarons.barons, lambda d: jbarons.algorithm1(d, 0.02)])
@pytest.mark.slow
def test_both_optimizers_run_under_vmap_in_float32(make):
    A = unit_rows(30, 3)
    domain = jbarons.polytope(A, np.ones(30), barrier="lee_sidford")
    costs = jnp.eye(2, 3)
    run = jax.jit(jax.vmap(lambda c: play(make(domain), domain.center, lambda *_: c, 400)))
    points, state = run(costs)
    assert np.all(wide(points) @ A.T < 1)
    assert np.all(np.sum(points[:, -1] * costs, axis=1) < -0.6)
    assert not jbarons.diagnostics(state).status.any()


def test_a_polytope_with_a_line_is_refused():
    with pytest.raises(ValueError, match="whole line"):
        jbarons.polytope([[1, 1], [-1, -1]], [1, 1], barrier="lee_sidford")
