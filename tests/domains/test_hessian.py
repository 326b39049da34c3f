"""`jax.hessian(domain.barrier)`, against central differences of the barrier's values."""

import jax
import numpy as np
import pytest

import jbarons
from jbarons._compat import enable_x64
from tests.optimizers.forms import PENCIL, ROWS
from tests.support import slow_except

SETS = {
    "ball": lambda: jbarons.ball(3, 0.8),
    "ellipsoid": lambda: jbarons.ellipsoid(2 * np.eye(3) + 0.5),
    "cone": lambda: jbarons.second_order_cone(np.eye(3), np.zeros(3), np.zeros(3), 0.7),
    "matrix_inequality": lambda: jbarons.linear_matrix_inequality(np.eye(2), PENCIL),
    "lee_sidford": lambda: jbarons.polytope(ROWS, np.ones(8), barrier="lee_sidford"),
    "l1_ball": lambda: jbarons.l1_ball(3),
}


@pytest.mark.parametrize("name", slow_except(SETS, {"ball", "matrix_inequality"}))
def test_it_is_right_at_the_origin_and_elsewhere(name):
    with enable_x64(True):
        domain, steps = SETS[name](), 1e-3 * np.eye(3)
        plus, minus = steps + steps[:, None], steps - steps[:, None]
        for x in np.zeros(3), np.array([0.1, -0.2, 0.15]):
            corners = domain.barrier(x + np.stack([plus, -plus, minus, -minus]))
            expected = np.tensordot([1, 1, -1, -1], corners, 1) / 4e-6
            np.testing.assert_allclose(jax.hessian(domain.barrier)(x), expected, 1e-3, 1e-3)
