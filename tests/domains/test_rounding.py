"""Sets whose data or points span more than float32 has digits for."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jbarons
from jbarons._compat import enable_x64
from jbarons._numerics.sums import power_of_two
from tests import support
from tests.support import repeat, unit_rows, wide

follow = support.optimised(support.follow)


def transport(kind, supplies, demands):
    """The plans as `kind` states them, and the matrix of their marginals."""
    m, n = len(supplies), len(demands)
    rows, columns = np.indices((m, n)).reshape(2, -1)
    matrix = 1.0 * np.vstack([rows == np.arange(m)[:, None], columns == np.arange(n)[:, None]])
    if kind == "flows":
        return jbarons.flows(np.c_[rows, m + columns], np.append(supplies, -demands)), matrix
    return jbarons.polytope(None, None, matrix, np.append(supplies, demands), (0, None)), matrix


def test_powers_of_two_are_exact_in_float64():
    powers = np.ldexp(1.0, np.arange(-1020, 1020))
    with enable_x64(True):
        for factor in 1, 1.5, np.nextafter(2, 0):
            np.testing.assert_array_equal(power_of_two(jnp.asarray(factor * powers)), powers)


@pytest.mark.parametrize("kind", ["polytope", "flows"])
@pytest.mark.parametrize("shape", [(3, 4), (40, 70)])
@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_marginals_agree_to_the_rounding_of_their_dtype(kind, shape, dtype):
    rng = np.random.default_rng(1)
    a, b = (v / v.sum() for v in (rng.exponential(size=n).astype(dtype) for n in shape))
    domain, matrix = transport(kind, a, b)
    assert domain.dim == (shape[0] - 1) * (shape[1] - 1)
    eps = np.finfo(dtype).eps
    np.testing.assert_allclose(matrix @ domain._barrier.center, wide([*a, *b]), rtol=16 * eps)
    with pytest.raises(ValueError, match=r"empty.*(A_eq|supply sums)"):
        transport(kind, a, b * dtype(1 + max(30 * eps, 1e-6)))


@pytest.mark.parametrize("kind", ["polytope", "flows"])
@pytest.mark.parametrize("small", [2, 29])
@pytest.mark.slow
def test_each_equality_holds_to_the_rounding_of_its_own_terms(kind, small):
    supplies = np.append(1e6, np.ones(small))
    domain, matrix = transport(kind, supplies, supplies[::-1])
    cost = np.arange(matrix.shape[1]) ** 2
    points = follow(domain, domain.center, repeat(cost, 300))[0]
    sums = np.append(supplies, supplies[::-1])
    np.testing.assert_allclose(wide(points) @ matrix.T / sums, 1, rtol=2e-6)
    assert domain.contains(points).all()
    off = np.array(domain.center)
    off[-2] += 1e-4
    assert not domain.contains(off)


@pytest.mark.parametrize("bounds", [(0, 1e8), (-1e8, 1e8), (-1e15, 1e15)])
@pytest.mark.parametrize("equalities", [0, 2])
@pytest.mark.slow
def test_loose_bounds_cost_no_digits(bounds, equalities):
    A, E, cost = unit_rows(40, 8), unit_rows(2, 8, 1)[:equalities], unit_rows(1, 8, 2)[0]
    arguments = A, np.ones(40), E, E @ np.full(8, 0.1), bounds
    domain, best = jbarons.polytope(*arguments), optimize.linprog(cost, *arguments).fun
    points = follow(domain, domain.center, repeat(cost, 1000))[0]
    assert domain.contains(points).all()
    assert np.abs(wide(points) @ E.T - arguments[3]).max(initial=0) < 1e-6
    assert 0 < cost @ wide(points[-1]) - best < 5e-3 * (cost @ domain.center - best)


@pytest.mark.parametrize(
    ("ball", "row", "side", "dim"),
    [
        (jbarons.l1_ball(5, 1.0), [1, 1, 1, 1, 1], 1, 4),
        (jbarons.l1_ball(5, 2.0), [3, -3, 3, 1, 0], 6, 2),
        (jbarons.l1_ball(5, 1.0, center=np.ones(5)), [-1, 1, 1, 1, 1], 4, 4),
        (jbarons.l1_ball(5, 1.5), [1, 1, 1, 1, 1], 1, 4),
    ],
)
@pytest.mark.slow
def test_an_l1_ball_meets_a_plane_in_a_face_or_a_slice(ball, row, side, dim):
    domain = jbarons.intersect(ball, jbarons.polytope(A_eq=[row], b_eq=[side]))
    assert domain.dim == dim
    cost, center = np.array([3.0, 1, -2, 5, 4]), wide(ball.center)
    points = follow(domain, domain.center, repeat(cost, 1000))[0]
    assert domain.contains(points).all()
    radius, split = -ball.violation(center), np.hstack([np.eye(5), -np.eye(5)])
    best = optimize.linprog(
        cost @ split, np.ones((1, 10)), [radius], [row @ split], [side - row @ center]
    )
    np.testing.assert_allclose(points[-1], center + split @ best.x, atol=1e-2)
