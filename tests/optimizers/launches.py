"""Checks what a round launches. It is a script, because the suite changes XLA's flags."""

import jax.numpy as jnp
import numpy as np
import optax

import jbarons
from benchmarks.kernels import compiled_round, count
from tests.support import unit_rows

if __name__ == "__main__":
    dense = jbarons.polytope(unit_rows(500, 100), np.ones(500))
    found = count(compiled_round(jbarons.barons(dense), dense.center))
    assert found.branches == 1 and found.fusions <= 60, found

    small = jbarons.polytope(unit_rows(60, 20), np.ones(60))
    five = [small, jbarons.simplex(3), jbarons.box([0], [1]), jbarons.l1_ball(3)]
    params = [*(domain.center for domain in five), jnp.zeros((4, 3))]
    five.append(jbarons.per_row(jbarons.ball(3)))
    found = count(compiled_round(jbarons.constrain(optax.adam(0.1), five), params))
    assert found.branches == 1, found
    assert count(compiled_round(jbarons.barons(jbarons.box(0, 1)), jnp.zeros(9))).branches == 0
