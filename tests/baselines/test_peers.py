"""The benchmark's DAQP and OSQP loops agree with each other and with qpax."""

import numpy as np
import pytest
from scipy import sparse

import jbarons
from benchmarks.peers import Constraints, daqp_ogd, osqp_ogd
from jbarons._compat import enable_x64
from jbarons.baselines import projected_ogd

A = np.random.default_rng(0).normal(size=(30, 6)) / 2


@pytest.mark.parametrize(
    "constraints",
    [
        Constraints(A, np.ones(30)),  # On one round here, qpax's explicit backend cycles.
        Constraints(sparse.csr_array(A), np.ones(30), np.ones((1, 6)), [0], -0.4),
    ],
)
def test_three_solvers_take_one_path(constraints, play, drifting):
    gradients, rates = drifting(100, 6), 0.3 / np.sqrt(np.arange(1, 101))
    exact = daqp_ogd(constraints, gradients, rates, np.zeros(6))
    rough = osqp_ogd(constraints, gradients, rates, np.zeros(6))
    assert exact.failures == rough.failures == 0
    np.testing.assert_allclose(rough.iterates, exact.iterates, atol=5e-3)
    np.testing.assert_allclose(exact.losses, np.einsum("td,td->t", gradients, exact.iterates))

    bounds = np.column_stack(np.broadcast_arrays(*constraints[4:]))
    domain = jbarons.polytope(*constraints[:4], bounds)
    assert abs(domain.violation(exact.iterates).max()) < 1e-6
    with enable_x64(True):
        points = play(projected_ogd(domain, 1.0), np.zeros(6), rates[:, None] * gradients)
    np.testing.assert_allclose(points[:-1], exact.iterates, atol=1e-4)


def test_bounds_hold_where_the_solver_is_skipped(drifting):
    constraints = Constraints(A, np.ones(30), lower=-0.1, upper=[0.1, 1, 1, 1, np.inf, np.inf])
    exact, rough = (
        method(constraints, drifting(200, 6), 0.02, np.zeros(6)).iterates
        for method in (daqp_ogd, osqp_ogd)
    )
    np.testing.assert_allclose(rough, exact, atol=5e-3)
    assert exact.min() == pytest.approx(-0.1, abs=1e-6)
    assert exact[:, 0].max() <= 0.1 + 1e-6
