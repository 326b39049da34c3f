"""Input checks, user barriers and intersections."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbarons
from tests.support import follow, repeat


def disc(x):
    return -jnp.log(1 - x @ x)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jbarons.box(1, 0), "empty"),
        (lambda: jbarons.box([0, 0], [1, 1, 1]), "broadcast"),
        (lambda: jbarons.box(0, np.nan), "NaN"),
        (lambda: jbarons.simplex(0), "positive integer"),
        (lambda: jbarons.simplex(10**9), "size limit"),
        (lambda: jbarons.ball(2, -1), "positive"),
        (lambda: jbarons.ball(2, center=[1, 2, 3]), "shape"),
        (lambda: jbarons.ellipsoid([[1, 2], [2, 1]]), "positive semidefinite"),
        (lambda: jbarons.ellipsoid([1, -1]), "positive semidefinite"),
        (lambda: jbarons.ellipsoid([[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: jbarons.second_order_cone(np.eye(2), [0, 0], [0, 0], -1), "empty"),
        (lambda: jbarons.second_order_cone(np.eye(2), [0], [0, 0], 1), "shapes"),
        (lambda: jbarons.linear_matrix_inequality(-np.eye(2), [np.diag([1, -1])]), "empty"),
        (lambda: jbarons.flows([(0, 1)], [1, -2]), "sum to 0"),
        (lambda: jbarons.flows([(0, 1)], [1, -1], 0.5), "capacities"),
        (lambda: jbarons.flows([(0, 2)], [1, -1]), "node numbers"),
        (lambda: jbarons.per_row(jbarons.spectraplex(2)), "vectors"),
        (lambda: jbarons.from_barrier(disc, [1.0, 1.0], nu=1), "outside"),
        (lambda: jbarons.from_barrier(lambda x: -disc(x), [0.1, 0], nu=1), "positive definite"),
        (lambda: jbarons.from_barrier(lambda x: disc(x[:1]), [0, 0], nu=1), "positive definite"),
        (lambda: jbarons.from_barrier(lambda x: -jnp.log(x), [1, 1], nu=2), "one number"),
        (lambda: jbarons.from_barrier(disc, [0, 0], nu=0), "positive"),
        (lambda: jbarons.intersect(jbarons.ball(2), jbarons.box(1, 2)), "empty"),
        (lambda: jbarons.intersect(jbarons.ball(2), jbarons.ball(2, center=[2, 0])), "interior"),
        (lambda: jbarons.intersect(jbarons.ball(2), jbarons.ball(3)), "shapes"),
        (lambda: jbarons.intersect(), "one or more"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_sets_with_like_fields_never_share_a_compiled_program():
    makers = jbarons.ball, jbarons.l1_ball, jbarons.spectral_ball
    ball, l1, spectral = (jax.tree.structure(make((2, 2))._solver) for make in makers)
    assert ball != l1 and l1 != spectral and spectral != ball


@pytest.mark.slow
def test_the_barrier_check_finds_both_constants():
    def triangle(x):
        return -jnp.sum(jnp.log(x)) - jnp.log(1 - jnp.sum(x))

    good = jbarons.check_barrier(jbarons.from_barrier(triangle, [0.1, 0.1], nu=3))
    assert good.ok and good.concordance == pytest.approx(1, abs=0.01)
    weak = jbarons.check_barrier(jbarons.from_barrier(lambda x: disc(x) / 9, [0.0, 0.0], nu=1))
    assert not weak.ok and weak.concordance == pytest.approx(3, abs=0.03)
    heavy = jbarons.from_barrier(lambda x: 4 * disc(x), [0.0, 0.0], nu=1)
    assert not jbarons.check_barrier(heavy).ok
    assert jbarons.from_barrier(lambda x: 4 * disc(x), [0.0]).nu == pytest.approx(4, rel=0.01)


def test_a_thin_lens_is_found():
    lens = jbarons.intersect(jbarons.ball(3), jbarons.ball(3, center=[1.999, 0, 0]))
    np.testing.assert_allclose(lens.center, [0.9995, 0, 0], atol=1e-6)


def test_unbounded_sets_can_meet_in_a_bounded_one():
    cone = jbarons.second_order_cone(np.eye(2, 3), [0, 0], [0, 0, 1], 0)
    capped = jbarons.intersect(cone, jbarons.polytope([[0, 0, 1]], [1]))
    assert not cone.bounded and capped.bounded
    end = follow(capped, capped.center, repeat([3, 4, 0], 1000))[0][-1]
    np.testing.assert_allclose(end, [-0.6, -0.8, 1], atol=5e-3)


def test_a_spectraplex_takes_linear_constraints():
    domain = jbarons.intersect(jbarons.spectraplex(2), jbarons.polytope(np.eye(1, 4), [0.2]))
    end = follow(domain, domain.center, repeat([[0, -1], [-1, 0]], 1000))[0][-1]
    np.testing.assert_allclose(end, [[0.2, 0.4], [0.4, 0.8]], atol=5e-3)


def test_edges_that_no_flow_can_use_are_fixed():
    domain = jbarons.flows([(0, 1), (0, 1), (0, 2), (1, 3)], [1, 0, 0, -1])
    assert domain.dim == 1
    end = follow(domain, domain.center, repeat([1, 2, -5, 7], 3000))[0][-1]
    np.testing.assert_allclose(end, [1, 0, 0, 1], atol=5e-3)
