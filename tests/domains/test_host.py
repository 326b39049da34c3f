"""A sparse polytope judges points in NumPy."""

from fractions import Fraction

import jax
import numpy as np

import jbarons
from benchmarks.sparse_sets import plan
from jbarons._barriers.sparse.form import Sparse
from jbarons._compat import enable_x64
from jbarons._numerics.arrays import cast
from jbarons._sets import judge

DOMAIN = plan(60, 5).build()


def test_it_agrees_with_the_device_and_compiles_nothing(caplog):
    barrier = cast(jax.device_get(DOMAIN._barrier), np.float64)
    noise = np.random.default_rng(0).normal(size=DOMAIN.shape)
    points = barrier.center + np.array([[0], [1e-9], [10], [np.nan]]) * noise
    with jax.log_compiles():
        assert DOMAIN.contains(points).tolist() == [True, False, False, False]
    assert isinstance(barrier.form, Sparse) and "Compiling" not in caplog.text
    with enable_x64(True):
        for method, found in (
            (barrier.violation, judge.violation(barrier, points[1:3])),
            (barrier.relative_residual, judge.residual(barrier, points[1:3], relative=True)),
        ):
            np.testing.assert_allclose(found, jax.jit(jax.vmap(method))(points[1:3]), 1e-9)


def test_an_error_of_less_than_a_rounding_is_measured():
    barrier = cast(jax.device_get(DOMAIN._barrier), np.float64)
    (matrix, side), x = barrier.form.equalities.on_host(barrier.center.size), barrier.center
    errors = [-Fraction(b) for b in side]
    for (row, column), entry in matrix.todok().items():
        errors[row] += Fraction(entry) * Fraction(x[column])
    np.testing.assert_allclose(DOMAIN.residual(x), float(max(map(abs, errors))), 1e-6)


def test_set_up_leaves_sides_that_agree_exactly_as_they_are():
    domain = jbarons.doubly_stochastic(40)
    matrix, side = domain._barrier.form.equalities.on_host(40 * 40)
    np.testing.assert_array_equal(40 * side, matrix.sum(axis=1))
    assert domain.contains(domain._barrier.center.reshape(40, 40))
