"""Sets as people state them: singular, rounded, switched off, or spelled in more than one way."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jbarons
from tests.support import follow, play, repeat, slow_except, status, wide

BALLS = {
    "ball": lambda radius: jbarons.ball((2, 2), radius),
    "l1_ball": lambda radius: jbarons.l1_ball((2, 2), radius),
    "spectral_ball": lambda radius: jbarons.spectral_ball((2, 2), radius),
    "ball in a box": lambda r: jbarons.intersect(jbarons.ball((2, 2), r), jbarons.box(-9, 9)),
}


@pytest.mark.parametrize("name", BALLS)
def test_an_infinite_radius_is_no_limit(name):
    make, target = BALLS[name], jnp.array([[3.0, -2.0], [0.5, 1e-3]])
    assert make(np.inf).contains(target) and make(1.0).replace(b_ub=[np.inf]).contains(target)

    def step(carry, radius):
        x, state = carry
        opt = jbarons.constrain(optax.sgd(0.3), make(radius))
        updates, state = opt.update(x - target, state, x)
        return (x + updates, state), (x + updates, jbarons.diagnostics(state).status)

    start = jnp.zeros((2, 2))
    state = jbarons.constrain(optax.sgd(0.3), make(1.0)).init(start)
    radii = jnp.repeat(jnp.array([np.inf, 1, np.inf]), 100)
    points, statuses = jax.lax.scan(step, (start, state), radii)[1]
    assert_allclose(points[np.array([99, 299])], [target, target], atol=1e-3)
    assert make(1.0).contains(points[100:200]).all() and not statuses.any()


def test_an_infinite_radius_leaves_the_rest_of_an_intersection():
    domain = jbarons.intersect(jbarons.simplex(3), jbarons.ball(3, np.inf))
    points, state = follow(domain, domain.center, repeat([2, 1, 3], 300))
    assert_allclose(points[-1], [0, 1, 0], atol=0.01)
    assert status(state) == jbarons.Status.OK


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", ["cash", "few days", "diagonal", "zero"])
def test_a_singular_ellipsoid_is_a_cylinder(kind, dtype):
    rng = np.random.default_rng(0)
    returns = rng.normal(size=(3 if kind == "few days" else 30, 4)) * [1, 1e-3, 2, kind != "cash"]
    others = {"diagonal": np.diag([1, 0, 4, 0]), "zero": np.zeros((4, 4))}
    matrix, center = others.get(kind, np.cov(returns.T)).astype(dtype), rng.normal(size=4)
    domain = jbarons.ellipsoid(matrix, center)
    offsets = rng.normal(size=(200, 4)) * [1, 1e3, 1, 1] / 2
    inside = np.einsum("ni,ij,nj->n", offsets, matrix, offsets) < 1
    assert inside.any() and (domain.contains(center + offsets) == inside).all()
    assert not domain.bounded or (kind, dtype) == ("few days", np.float32)


def test_the_best_weights_under_a_risk_limit_with_cash():
    risk = jbarons.ellipsoid(np.array([[4.0, 1, 0], [1, 9, 0], [0, 0, 0]]) * 4)
    domain = jbarons.intersect(jbarons.simplex(3), risk)
    points, state = follow(domain, domain.center, repeat([-1, -2, 0], 1000))
    direction = np.linalg.solve([[16, 4], [4, 36]], [1, 2])
    assert_allclose(points[-1, :2], direction / np.sqrt(direction @ [1, 2]), atol=2e-3)
    assert status(state) == jbarons.Status.OK


def test_a_traced_diagonal_may_have_zeros_and_no_matrix_may_be_indefinite():
    def last(diagonal):
        opt = jbarons.constrain(optax.sgd(0.3), jbarons.ellipsoid(diagonal))
        return play(opt, jnp.zeros(2), lambda x, _: x - 5, 200)[0][-1]

    assert_allclose(jax.jit(last)(jnp.array([4.0, 0])), [0.5, 5], atol=0.01)
    for matrix in ([[1, 2], [2, 1]], [1, -1e-9], [[0, 1], [1, 0]]):
        with pytest.raises(ValueError, match="not positive semidefinite"):
            jbarons.ellipsoid(matrix)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("equalities", slow_except([1, 2], {1}))
@pytest.mark.slow
def test_a_row_that_repeats_the_equalities_but_for_rounding_is_redundant(equalities, dtype):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        A, weights = rng.uniform(0.1, 1, (equalities, 5)), rng.uniform(0.2, 3, (1, equalities))
        b, cost = 0.3 * A.sum(axis=1), rng.normal(size=5)
        typed = [part.round(8).astype(dtype) for part in (weights @ A, weights @ b, A, b)]
        with pytest.warns(UserWarning, match=r"Rows \[0\] of A_ub.*redundant"):
            domain = jbarons.polytope(*typed, bounds=(0, 1))
        assert domain.dim == 5 - equalities
        points, state = follow(domain, domain.center, repeat(cost, 500))
        best = optimize.linprog(cost, A_eq=A, b_eq=b, bounds=(0, 1)).fun
        assert wide(points[-1]) @ cost == pytest.approx(best, abs=0.01)
        assert status(state) == jbarons.Status.OK
    # The row still stands when the equalities move past it.
    moved = domain.replace(b_eq=1.1 * b)
    assert status(follow(moved, domain.center, repeat(cost, 1))[1]) == jbarons.Status.EMPTY_SET


def test_a_row_that_differs_from_an_equality_by_more_than_rounding_is_kept():
    domain = jbarons.polytope([[1, 1.00001]], [1.000005], [[1, 1]], [1], (0, 1))
    assert domain.contains([[0.6, 0.4], [0.4, 0.6]]).tolist() == [True, False]
    with pytest.raises(ValueError, match="empty"):
        jbarons.polytope([[1, 1]], [1e7 - 1], [[1, 1]], [1e7], (0, None))


def test_bounds_that_read_two_ways_keep_their_meaning_and_warn():
    box, polytope = jbarons.box([0, 0], 9), jbarons.polytope([[1, 1]], [50], bounds=(0, 9))
    by_sides, by_pairs = [0.5, 1.5], [0.5, 2.5]
    for domain, inside in (box, [True, True]), (polytope, [False, True]):
        with pytest.warns(UserWarning, match="ambiguous"):
            moved = domain.replace(bounds=((0, 1), (2, 3)))
        assert moved.contains([by_sides, by_pairs]).tolist() == inside
        assert domain.replace(bounds=([0, 1], [2, 3])).contains(by_sides)
        assert not domain.replace(bounds=[(0, 1), (2, 3)]).contains(by_sides)
        assert domain.replace(bounds=((0, 1), (1, 3))).contains(by_pairs)


@pytest.mark.parametrize("shape", [(), (2,), (2, 3)])
def test_a_box_takes_one_pair_of_bounds_in_any_form(shape):
    box = jbarons.box(np.zeros(shape), 1)
    for bounds in ([0, 4], np.array([0, 4]), [(0, 4)], optimize.Bounds(0, 4)):
        assert_allclose(box.replace(bounds=bounds).center, np.full(shape, 2))
    for spell in (lambda top: [0, top], lambda top: jnp.array([0, top])):
        assert_allclose(jax.jit(lambda top, s=spell: box.replace(bounds=s(top)).center)(4.0), 2)
    assert (jax.jit(lambda top: box.replace(bounds=[None, top]).center)(-4.0) < -4).all()
    with pytest.raises(ValueError, match="bounds"):
        box.replace(bounds=[0, 1, 2])


@pytest.mark.parametrize("wrap", [jbarons.barons, lambda d: jbarons.constrain(optax.sgd(1), d)])
def test_prices_refuse_the_state_of_another_set(wrap):
    rows = [jbarons.polytope(np.ones((n, 2)), 1 + np.arange(n), bounds=(0, 1)) for n in (1, 2)]
    sets = [jbarons.ball(2), *rows]
    for own in sets:
        state = wrap(own).init(own.center)
        for other in (domain for domain in sets if domain is not own):
            with pytest.raises(ValueError, match="state was made for another"):
                jbarons.prices(state, other)
